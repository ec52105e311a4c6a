"""What a reader finds in a file, before any guess or correction."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from odlrecon.files.stored.adapters import Frames
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.places import Place
from odlrecon.operators.support.types import Array, FilePath
from odlrecon.operators.support.validation import require_memory

_MM_PER_UNIT = {
    **{"nm": 1e-6, "nanometer": 1e-6, "angstrom": 1e-7, "å": 1e-7, "inch": 25.4, "in": 25.4},
    **dict.fromkeys(["um", "µm", "μm", "\\u00b5m", "micron", "micrometer"], 1e-3),
    **{"mm": 1.0, "millimeter": 1.0, "cm": 10.0, "centimeter": 10.0, "m": 1e3, "meter": 1e3},
}

_ROLES = {
    "dark": r"(^|_)(dark(s|fields?)?|df|di|dc)(_|$)",
    "flat": r"(^|_)((flat|white|bright|blank)(s|fields?)?|open_?beam|ff|ob|io|ref)(_|$)",
    "angles": r"(^|_)(angles?|thetas?)(_?(deg|rad|list)[a-z]*)?$",
}


_BYTES_PER_VALUE = 24  # the memory that loading needs, with its working copies


@dataclass
class Recording:
    """The contents of a scan file.

    Attributes
    ----------
    format : str
        The name of the file's format.
    data : Frames
        The stored values, with the axes ``(view, column[, row])``. They may still be in the file.
    flat, dark : Frames or None
        The mean frames ``(column[, row])`` with no object, and with no beam. They may also have a
        frame for each view.
    shape : tuple of int
        That of all the data in the file, with the same axes.
    view_step : int
        One view in so many was read.
    other_order : array or None
        Another order in which the views may have been taken.
    usual_angles : array or None
        What the format implies if the file has no angles.
    stored_order : tuple of int
        The axes of the stored array that count the views, the rows if any, and the columns.
    rows : slice
        The detector rows that were read.
    all_rows : int
        The number of rows of the whole detector.
    bins : (int, int)
        How many stored columns, and rows, are averaged in each cell of ``data``.
    stated_axis, stated_tilt : float
        The column and the tilt of the rotation axis in a header. Clear data overrule them.
    axis_is_assumed : bool
        Whether ``stated_axis`` is only the format's custom, and the file does not give it.
    beam_row : float or None
        The stored row that the central ray meets, if it is not the middle one.
    direction_is_usual : bool
        Whether the sense of the angles is only the format's custom. Clear data overrule it.
    is_upside_down : bool
        Whether the first row is the top of the object.
    is_normalised : bool
        Whether the reader has applied the flats and darks itself.
    settings : dict
        Options of `load` that the file states, in the same units.
    scatter : array or None
        The scattered counts in ``data``, as other energy windows show them.
    place : Place or None
        Where the rotation axis, at the middle of the rows that were read, lies in the patient.
    files : list of Path
        The files of the frames, and their header.
    source : Path or None
        The DICOM file of the projections, by which their CT is found.
    """

    format: str
    data: Frames
    flat: Frames | None = None
    dark: Frames | None = None
    shape: tuple[int, ...] = ()
    view_step: int = 1
    other_order: Array | None = None
    usual_angles: Array | None = None
    stored_order: tuple[int, ...] = (0, 1, 2)
    rows: slice = field(default_factory=lambda: slice(0, 1))
    all_rows: int = 1
    bins: tuple[int, int] = (1, 1)
    stated_axis: float | None = None
    stated_tilt: float = 0
    axis_is_assumed: bool = False
    beam_row: float | None = None
    direction_is_usual: bool = False
    is_upside_down: bool = False
    is_normalised: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    scatter: Array | None = None
    place: Place | None = None
    files: list[Path] = field(default_factory=list)
    source: Path | None = None

    def in_memory(self) -> Recording:
        """The same, with all its arrays read."""
        require_room(self.data.shape)
        flat, dark = (None if each is None else each[()] for each in (self.flat, self.dark))
        return replace(self, data=self.data[()], flat=flat, dark=dark)


class StoredImage(NamedTuple):
    """The contents of an image file. Lengths are in mm, and None stands for unknown."""

    values: Frames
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
    except PermissionError as error:
        raise InputError(f"{path} cannot be opened: {error}. Check its permissions.") from error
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


def mm_per(unit: str) -> float | None:
    """The length of a unit in any of its usual spellings, or None if it is no length."""
    name = unit.strip().lower().replace("metre", "meter")
    return _MM_PER_UNIT.get(name) or _MM_PER_UNIT.get(re.sub("(?<=[a-z]{4})e?s$", "", name))


def role_of(name: str) -> str | None:
    """Whether a file's or an array's name marks it as "flat", "dark" or "angles"."""
    words = "_".join(re.findall("[a-z]+", name.lower().replace("i0", "io")))
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, words)), None)


def require_room(shape: tuple[int, ...]) -> None:
    """Refuse data that are too large for the memory."""
    size = _BYTES_PER_VALUE * math.prod(shape)
    cure = "Read fewer rows (--rows), or bin them (--bin). The command reconstructs slab by slab."
    require_memory(size, f"Loading data of shape {shape}", cure)
