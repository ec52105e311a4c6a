"""What a reader finds in a file, before any guess or correction."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from odlrecon.files.settings import Settings
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import require_memory, whole

MM_PER_UNIT = {"nm": 1e-6, "mm": 1.0, "cm": 10.0, "m": 1e3, "meter": 1e3}
MM_PER_UNIT |= dict.fromkeys(
    ["um", "µm", "μm", "\\u00B5m", "micron", "microns", "micrometer"], 1e-3
)

_ROLES = {
    "dark": r"(^|_)(dark(s|fields?)?|df|di|dc)(_|$)",
    "flat": r"(^|_)((flat|white|bright)(s|fields?)?|open_?beam|ff|ob|io|ref)(_|$)",
    "angles": r"(^|_)(angles?|thetas?)(_(deg|rad|list)[a-z]*)?$",
}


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
    rows : slice
        Which of the detector's ``all_rows`` were read.
    settings : dict
        Options of `load` that the file states, in the same units.
    """

    format: str
    data: Array
    bare: bool = False
    flat: Array | None = None
    dark: Array | None = None
    rows: slice = field(default_factory=lambda: slice(0, 1))
    all_rows: int = 1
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


def read_frames(format: str, frames: Any, settings: Settings, *, bare: bool = False) -> Recording:
    """The chosen rows of a lazy ``(view, row, column)`` array. A 2-D array is read whole, as it is."""
    shape = tuple(frames.shape)
    if len(shape) not in (2, 3) or 0 in shape or frames.dtype.kind not in "biuf":
        raise InputError(
            f"The data are {frames.dtype.name} of shape {shape}. A scan is an array of real "
            "numbers: (view, column), or a stack of frames."
        )
    count = shape[1] if len(shape) == 3 else 1
    rows = row_slice(settings.get("rows"), count)
    return Recording(format, _read(frames, rows), bare=bare, rows=rows, all_rows=count)


def mean_frame(frames: Any, recording: Recording, name: str) -> Array:
    """The mean of some flat or dark frames, or the only one, for the rows that were read."""
    columns = recording.data.shape[1]
    expected = (recording.all_rows, columns) if recording.data.ndim == 3 else (columns,)
    if tuple(frames.shape[-len(expected) :]) != expected or len(frames.shape) > len(expected) + 1:
        raise InputError(
            f"The {name} frames have shape {frames.shape}, but each view has {expected}."
        )
    if len(frames.shape) == len(expected):
        frames = np.asarray(frames[()])[None]
    return _read(frames, recording.rows).mean(axis=0, dtype=np.float64)


def _read(frames: Any, rows: slice) -> Array:
    if len(frames.shape) == 2:
        require_room(frames.shape)
        return np.array(frames[()])
    require_room((frames.shape[0], rows.stop - rows.start, frames.shape[2]))
    return np.array(frames[:, rows]).swapaxes(1, 2)


class Transposed:
    """A lazy array with its axes in another order. It takes slices only."""

    def __init__(self, array: Any, axes: tuple[int, ...]) -> None:
        self._array, self._axes = array, axes
        self.shape, self.dtype = tuple(array.shape[axis] for axis in axes), array.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        index += (slice(None),) * (len(self._axes) - len(index))
        return np.asarray(self._array[tuple(index[n] for n in np.argsort(self._axes))]).transpose(
            self._axes
        )


def role_of(name: str) -> str | None:
    """Whether a file's or an array's name marks it as "flat", "dark" or "angles"."""
    words = "_".join(re.findall("[a-z]+", name.lower().replace("i0", "io")))
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, words)), None)


def require_room(shape: tuple[int, ...]) -> None:
    require_memory(
        24 * math.prod(shape), f"Loading data of shape {shape}", "Read fewer rows (--rows)."
    )
