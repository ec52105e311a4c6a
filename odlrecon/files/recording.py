"""What a reader finds in a file, before any guess or correction."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from odlrecon.files.settings import Settings
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.places import Place
from odlrecon.operators.support.types import Array, FilePath
from odlrecon.operators.support.validation import require_memory

MM_PER_UNIT = {"nm": 1e-6, "mm": 1.0, "cm": 10.0, "m": 1e3, "meter": 1e3}
MM_PER_UNIT |= dict.fromkeys(
    ["um", "µm", "μm", "\\u00B5m", "micron", "microns", "micrometer"], 1e-3
)

_ROLES = {
    "dark": r"(^|_)(dark(s|fields?)?|df|di|dc)(_|$)",
    "flat": r"(^|_)((flat|white|bright)(s|fields?)?|open_?beam|ff|ob|io|ref)(_|$)",
    "angles": r"(^|_)(angles?|thetas?)(_(deg|rad|list)[a-z]*)?$",
}


_BYTES_PER_VALUE = 24  # the memory that loading needs, with its working copies


class Frames(Protocol):
    """An array, or an object that reads from its file only the part that is indexed."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: Any, /) -> Array: ...


@dataclass
class Recording:
    """The contents of a scan file.

    Attributes
    ----------
    format : str
        The name of the file's format.
    data : array
        The stored values. Their axes are ``(view, column[, row])``, unless ``bare`` is true.
    bare : bool
        True if the file does not say which axis is the view.
    flat, dark : array or None
        The mean frames ``(column[, row])`` with no object, and with no beam.
    rows : slice
        The detector rows that were read.
    all_rows : int
        The number of rows of the whole detector.
    settings : dict
        Options of `load` that the file states, in the same units.
    scatter : array or None
        The scattered counts in ``data``, as other energy windows show them.
    place : Place or None
        Where the rotation axis, at the middle of the rows that were read, lies in the patient.
    source : Path or None
        The DICOM file of the projections, by which their CT is found.
    """

    format: str
    data: Array
    bare: bool = False
    flat: Array | None = None
    dark: Array | None = None
    rows: slice = field(default_factory=lambda: slice(0, 1))
    all_rows: int = 1
    settings: dict[str, Any] = field(default_factory=dict)
    scatter: Array | None = None
    place: Place | None = None
    source: Path | None = None


class StoredImage(NamedTuple):
    """The contents of an image file. Lengths are in mm, and None stands for unknown."""

    values: Array
    spacing: Sequence[float] | None = None
    centre: Array | None = None  # of the grid, in its own coordinates
    place: Place | None = None


@contextmanager
def reading(path: Path, format: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one `InputError`."""
    try:
        yield
    except (InputError, Warning):  # a warning may have been made an error
        raise
    except Exception as error:
        reason = " ".join(str(error).split()) or type(error).__name__
        raise InputError(
            f"{path} cannot be read as {format}: {reason}. Is it damaged, cut short, or misnamed?"
        ) from error


def existing(path: FilePath) -> Path:
    """The path, or an error if nothing is there."""
    try:
        path = Path(path).expanduser()
    except TypeError:
        raise InputError(f"path must name a file, not be a {type(path).__name__}.") from None
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the name and the working directory.")
    return path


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


def read_frames(
    format: str, frames: Frames, settings: Settings, *, bare: bool = False
) -> Recording:
    """Read the chosen rows of ``(view, row, column)`` frames. A 2-D array is read whole."""
    shape = tuple(frames.shape)
    if len(shape) not in (2, 3) or 0 in shape or frames.dtype.kind not in "biuf":
        raise InputError(
            f"The data are {frames.dtype.name} of shape {shape}. A scan is an array of real "
            "numbers: (view, column), or a stack of frames."
        )
    count = shape[1] if len(shape) == 3 else 1
    rows = row_slice(settings.get("rows"), count)
    return Recording(format, _read(frames, rows), bare=bare, rows=rows, all_rows=count)


def mean_frame(frames: Frames, recording: Recording, name: str) -> Array:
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


def _read(frames: Frames, rows: slice) -> Array:
    """These rows of the frames in memory, with the axes ``(view, column[, row])``."""
    if len(frames.shape) == 2:
        require_room(frames.shape)
        return np.array(frames[()])
    require_room((frames.shape[0], rows.stop - rows.start, frames.shape[2]))
    return np.array(frames[:, rows]).swapaxes(1, 2)


class Transposed:
    """`Frames` with their axes in another order. An index must be a tuple of slices."""

    def __init__(self, array: Frames, axes: tuple[int, ...]) -> None:
        self._array = array
        self._axes = axes
        self.shape = tuple(array.shape[axis] for axis in axes)
        self.dtype = array.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        index += (slice(None),) * (len(self._axes) - len(index))
        stored_index = tuple(index[n] for n in np.argsort(self._axes))
        return np.asarray(self._array[stored_index]).transpose(self._axes)


def role_of(name: str) -> str | None:
    """Whether a file's or an array's name marks it as "flat", "dark" or "angles"."""
    words = "_".join(re.findall("[a-z]+", name.lower().replace("i0", "io")))
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, words)), None)


def require_room(shape: tuple[int, ...]) -> None:
    """Refuse data that are too large for the memory."""
    size = _BYTES_PER_VALUE * math.prod(shape)
    require_memory(size, f"Loading data of shape {shape}", "Read fewer rows (--rows).")
