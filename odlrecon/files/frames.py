"""Take a stored array as the views of a scan, whatever the order of its axes."""

from __future__ import annotations

import itertools
import math
import os
import re
from collections.abc import Sequence

import numpy as np

from odlrecon.files.recording import Recording
from odlrecon.files.settings import Settings
from odlrecon.files.stored.adapters import Averaged, Cells, Frames, Selected, Transposed
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.validation import finite, whole
from odlrecon.preprocessing.geometry.axis_order import Known, find_order
from odlrecon.preprocessing.geometry.readings_of_axes import Order

_NAMES = {
    "view": ("v", "view", "angle", "theta", "projection"),
    "row": ("r", "row", "y", "slice"),
    "column": ("c", "column", "col", "x", "detector"),
}
_SAMPLE = {2: 256, 3: 80}  # entries along an axis, for finding the order
_SMALL = 700_000  # entries
_LOOK_VALUES = 30_000_000  # a look at a larger scan reads only a part of it
_LOOK_VIEWS = 400


def read_frames(
    format: str, frames: Frames, settings: Settings, *, every_view: bool = False
) -> Recording:
    """Read the chosen rows of frames whose axes the file names: ``(view[, row], column)``."""
    _require_scan(frames)
    order = _given_order(len(frames.shape), settings) or tuple(range(len(frames.shape)))
    if _given_order(len(frames.shape), settings):
        _note_order(order, settings, "given")
    return _read_in_order(format, frames, order, settings, every_view)


def read_bare(
    format: str, array: Frames, settings: Settings, usual: str, views: int | None = None
) -> Recording:
    """Read an array whose axes have no names. In 3-D, they are ``usual`` unless the data object.

    ``views`` is their number, if the file tells it.
    """
    _require_scan(array)
    ndim = len(array.shape)
    order = _given_order(ndim, settings)
    how = "given"
    if order is None:
        listed = settings.listed_angles
        default = _parsed(usual, 3) if ndim == 3 else (0, 1)
        order, how = _found_order(
            array, default, views if listed is None else len(listed), settings
        )
    _note_order(order, settings, how)
    return _read_in_order(format, array, order, settings, every_view=False)


def _require_scan(frames: Frames) -> None:
    shape = tuple(frames.shape)
    if len(shape) not in (2, 3) or 0 in shape or frames.dtype.kind not in "biuf":
        raise InputError(
            f"The data are {frames.dtype.name} of shape {shape}. A scan is an array of real "
            "numbers: (view, column), or a stack of frames."
        )


def _given_order(ndim: int, settings: Settings) -> tuple[int, ...] | None:
    if "axes" in settings.given:
        return _parsed(settings.given["axes"], ndim)
    if ndim == 2 and "transposed" in settings.given:
        return (1, 0) if settings.given["transposed"] else (0, 1)
    return None


def _parsed(axes: str | Sequence[str], ndim: int) -> tuple[int, ...]:
    """The stored axis of the view, the row if there is one, and the column."""
    text = axes if isinstance(axes, str) else " ".join(map(str, np.ravel(axes)))
    words = re.findall("[a-z]+", text.lower())
    if len(words) == 1 and len(words[0]) == ndim:
        words = list(words[0])
    found = [name for word in words for name in _NAMES if word.removesuffix("s") in _NAMES[name]]
    wanted = [name for name in _NAMES if name != "row" or ndim == 3]
    if sorted(found) != sorted(wanted) or len(words) != ndim:
        raise InputError(
            f"axes (--axes) must name the {ndim} axes of the stored array in their order, as in "
            f"{','.join(wanted)}, not {axes!r}."
        )
    return tuple(map(found.index, wanted))


def _in_words(order: Order) -> list[str]:
    names = [name for name in _NAMES if name != "row" or len(order) == 3]
    return [names[n] for n in np.argsort(order)]


def _note_order(order: Order, settings: Settings, how: str) -> None:
    text = ", ".join(_in_words(order))
    settings.notes["axes"] = f"({text}) ({how}{'' if how == 'given' else '; --axes overrides'})"


def _found_order(
    array: Frames, usual: Order, views: int | None, settings: Settings
) -> tuple[Order, str]:
    shape = array.shape
    others = [order for order in itertools.permutations(range(len(shape))) if order != usual]
    orders = [usual, *others]
    orders = [order for order in orders if shape[order[0]] == views] or orders
    if len(orders) == 1:
        return orders[0], "found from the number of angles"
    if not isinstance(flat := settings.given.get("flat", 0), str | os.PathLike):
        orders = [order for order in orders if _fits(np.shape(flat), shape, order[0])] or orders
    if len(orders) == 1:
        return orders[0], "found from the shape of the flats"
    # A small array is read whole, since skipping entries loses mass from thin details.
    is_small = math.prod(shape) <= _SMALL
    steps = [1 if is_small and len(shape) == 3 else 1 + n // _SAMPLE[len(shape)] for n in shape]
    sample = array[tuple(slice(None, None, step) for step in steps)]
    known = Known(
        is_emission=bool(settings.get("emission")),
        is_intensity=settings.get("intensity", True if "flat" in settings.given else None),
        is_divergent=settings.get("source_origin") is not None,
        arc=finite(settings.given["arc"], "arc") if "arc" in settings.given else None,
    )
    with np.errstate(all="ignore"):
        found = find_order(np.asarray(sample), steps, orders, known)
    if found.rival is not None:
        taken, other = (",".join(_in_words(order)) for order in (found.order, found.rival))
        warn(
            f"The data do not decide the order of their axes. It is taken to be {taken}, but "
            f"{other} fits too. Give --axes."
        )
    return found.order, "found from the data" if found.is_decided else "assumed"


def _fits(flats: tuple[int, ...], shape: tuple[int, ...], view_axis: int) -> bool:
    """Whether flats that are stored as the data are have their frames' shape."""
    frame = np.delete(shape, view_axis)
    own = np.delete(flats, view_axis) if len(flats) == len(shape) else flats
    return sorted(own) == sorted(frame)


def _read_in_order(
    format: str, stored: Frames, order: tuple[int, ...], settings: Settings, every_view: bool
) -> Recording:
    frames = Transposed(stored, order)
    views, *rest = frames.shape
    count = rest[0] if len(rest) == 2 else 1
    rows = row_slice(settings.get("rows"), count)
    factor = whole(settings.get("bin", 1), "bin (--bin)")
    if factor > rest[-1]:
        raise InputError(f"bin (--bin) is {factor}, but there are only {rest[-1]} columns.")
    height = min(factor, rows.stop - rows.start)
    rows = slice(rows.start, rows.stop - (rows.stop - rows.start) % height)
    step = 1
    if settings.only_a_look and views * rest[-1] * (rows.stop - rows.start) > _LOOK_VALUES:
        middle = (rows.start + rows.stop) // 2
        rows = slice(middle, middle + 1)
        height = 1
        step = 1 if every_view else 1 + views // _LOOK_VIEWS
        settings.notes["checked on"] = f"row {middle}, and one view in {step}"
    return Recording(
        format,
        _views(frames, rows, (factor, height), step),
        bins=(factor, height),
        shape=(views, *rest[::-1]),
        view_step=step,
        stored_order=order,
        rows=rows,
        all_rows=count,
    )


def row_slice(rows: int | slice | None, count: int) -> slice:
    """The detector rows to read, from None, an index or a slice with no step."""
    if isinstance(rows, int | np.integer) and -count <= rows < count:
        row = int(rows) % count
        return slice(row, row + 1)
    if rows is None or isinstance(rows, slice):
        start, stop, step = (rows or slice(None)).indices(count)
        if step == 1 and start < stop:
            return slice(start, stop)
    raise InputError(f"rows (--rows) must be a row or a range of the {count} rows, not {rows!r}.")


def mean_frame(frames: Frames, recording: Recording, name: str) -> Frames:
    """The mean of flat or dark frames ``([frame,] [row,] column)``, for the rows that were read."""
    expected = recording.shape[:0:-1]
    if tuple(frames.shape[-len(expected) :]) != expected or len(frames.shape) > len(expected) + 1:
        raise InputError(
            f"The {name} frames have shape {frames.shape}, but each view has {expected}."
        )
    if len(frames.shape) == len(expected):
        frames = np.asarray(frames[()])[None]
    return Averaged(_views(frames, recording.rows, recording.bins))


def reference_frames(array: Frames, recording: Recording, name: str) -> Frames:
    """Flats or darks that are stored as the data are. With a frame for each view, they are kept."""
    if math.prod(array.shape) == 1:
        return np.asarray(array[()], np.float64).reshape(())
    order = recording.stored_order
    frame_shape = recording.shape[:0:-1]
    if array.shape in [(*frame_shape, 1), (1, *frame_shape)] and len(order) == 2:
        array = np.ravel(array[()])
    if len(array.shape) == len(order):
        frames = Transposed(array, order)
        if frames.shape == (recording.shape[0], *frame_shape):
            return _views(frames, recording.rows, recording.bins, recording.view_step)
        if frames.shape[1:] == frame_shape:
            return mean_frame(frames, recording, name)
    elif len(array.shape) == 2 and array.shape == frame_shape[::-1]:
        is_turned = order[1] > order[2] or array.shape != frame_shape
        array = Transposed(array, (1, 0) if is_turned else (0, 1))
    return mean_frame(array, recording, name)


def _views(frames: Frames, rows: slice, bins: tuple[int, int], step: int = 1) -> Frames:
    cells = Cells(frames, rows, bins)
    return cells if step == 1 else Selected(cells, np.arange(0, cells.shape[0], step))
