"""What a reader finds in a file, before any guess or correction."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from odlrecon.files.settings import Settings
from odlrecon.operators.arrays import Array
from odlrecon.operators.errors import InputError, require_memory, whole


@dataclass
class Recording:
    """The contents of a scan file.

    Attributes
    ----------
    format : str
    data : array
        ``(view, column[, row])``, unless ``bare``.
    bare : bool
        The file does not say which axis is the view.
    flat, dark : array or None
        Mean frames ``(column[, row])``.
    settings : dict
        Options of `load` that the file states, in the same units.
    """

    format: str
    data: Array
    bare: bool = False
    flat: Array | None = None
    dark: Array | None = None
    settings: dict[str, Any] = field(default_factory=dict)


@contextmanager
def reading(path: Path, format: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split()) or type(error).__name__
        raise InputError(
            f"{path} cannot be read as {format}: {reason}. Is it damaged, cut short, or misnamed?"
        ) from error


def existing(path: Any) -> Path:
    try:
        path = Path(path).expanduser()
    except TypeError:
        raise InputError(f"path must name a file, not be a {type(path).__name__}.") from None
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the name and the working directory.")
    return path


def row_slice(rows: Any, count: int) -> slice:
    """The detector rows to read, from None, an index or a slice with no step."""
    if isinstance(rows, int | np.integer) and -count <= rows < count:
        return slice(int(rows) % count, int(rows) % count + 1)
    if rows is None or isinstance(rows, slice):
        start, stop, step = (rows or slice(None)).indices(count)
        if step == 1 and start < stop:
            return slice(start, stop)
    raise InputError(f"rows (--rows) must be a row or a range of the {count} rows, not {rows!r}.")


def window_index(settings: Settings, names: list[str]) -> int:
    """Which energy window to read, counted from 0. The option counts from 1, as the files do."""
    window = whole(settings.get("energy_window", 1), "energy_window (--energy-window)")
    if window > len(names):
        raise InputError(f"There is no energy window {window}. The file has {', '.join(names)}.")
    if len(names) > 1:
        settings.note("energy_window", f"{window} of {', '.join(names)}")
    return window - 1


def read_frames(frames: Any, rows: Any) -> Array:
    """Some rows of a lazy ``(view, row, column)`` array, as ``(view, column, row)``.

    A 2-D array is read whole, as it is.
    """
    shape = tuple(frames.shape)
    if len(shape) not in (2, 3) or 0 in shape or frames.dtype.kind not in "biuf":
        raise InputError(
            f"The data are {frames.dtype.name} of shape {shape}. A scan is an array of real "
            "numbers: (view, column), or a stack of (row, column) frames."
        )
    if len(shape) == 2:
        row_slice(rows, 1)
        require_room(shape)
        return np.asarray(frames[()])
    chosen = row_slice(rows, shape[1])
    require_room((shape[0], chosen.stop - chosen.start, shape[2]))
    return np.asarray(frames[:, chosen]).swapaxes(1, 2)


def require_room(shape: tuple[int, ...]) -> None:
    require_memory(
        24 * math.prod(shape), f"Loading data of shape {shape}", "Read fewer rows (--rows)."
    )
