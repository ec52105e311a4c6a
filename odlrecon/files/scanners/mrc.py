"""An aligned MRC tilt series, with the angles of its .tlt or .rawtlt file."""

from __future__ import annotations

import re
import warnings
from pathlib import Path

import numpy as np

from odlrecon.files.angle_lists import read_angles
from odlrecon.files.frames import read_frames
from odlrecon.files.recording import Recording, reading
from odlrecon.files.scanners.headers import beside
from odlrecon.files.settings import Settings
from odlrecon.files.stored.raw_array import RawArray
from odlrecon.operators.support.types import Array

SUFFIXES = (".mrc", ".mrcs", ".st", ".ali")
_MM_PER_ANGSTROM = 1e-7
_IMOD_STAMP = 1146047817
_IMOD_FIELDS = 152  # the byte at which the stamp and the flags begin


def angle_file(path: Path) -> Path | None:
    """The refined angles if there are any, and else those of the microscope."""
    stems = path.stem, re.sub("_(pre)?ali$", "", path.stem), path.name
    return beside(path, *(stem + suffix for suffix in (".tlt", ".rawtlt") for stem in stems))


def read_mrc(path: Path, settings: Settings) -> Recording:
    import mrcfile

    # mrcfile warns of every field that an old or a bare header leaves empty.
    quiet = warnings.catch_warnings(action="ignore", category=RuntimeWarning)
    with reading(path, "MRC"), quiet, mrcfile.mmap(path, mode="r", permissive=True) as file:
        if file.data is None:
            raise ValueError("its header does not fit its data")
        dtype = file.data.dtype
        if dtype == np.int8:
            is_signed, how = _is_signed(file.header, file.data[len(file.data) // 2])
            dtype = np.dtype(np.int8 if is_signed else np.uint8)
            settings.notes["bytes"] = f"{'signed' if is_signed else 'unsigned'} ({how})"
        frames = RawArray(path.absolute(), file.data.offset, file.data.shape, dtype)
        recording = read_frames("MRC tilt series", frames, settings)
        cell = tuple(_MM_PER_ANGSTROM * float(file.voxel_size[axis]) for axis in "xy")
        # Unsigned counts are often stored as signed ones, 32768 lower.
        if file.data.dtype.name == "int16" and file.data[len(file.data) // 2].max() < 0:
            recording.dark = np.array(-32768.0)
            recording.settings["intensity"] = True
    if all(0 < size < np.inf for size in cell):
        recording.settings["det_spacing"] = cell
    if not settings.gives_angles and (table := angle_file(path)):
        # In IMOD a positive tilt turns the specimen counter-clockwise about y, which is our z.
        recording.settings["angles"] = -read_angles(table)
    recording.stated_axis = (recording.shape[1] - 1) / 2
    recording.axis_is_assumed = True
    return recording


def _is_signed(header: np.recarray, view: Array) -> tuple[bool, str]:
    """Whether the bytes of mode 0 are signed, and what says so. The order of the tests is IMOD's."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_FIELDS)
    if stamp == _IMOD_STAMP:
        return bool(flags & 1), "read from IMOD's flags"
    low, high = float(header.dmin), float(header.dmax)
    if low <= high and (low < 0 or high > 127):
        return -low > high - 128, "read from the header's range"
    if 20140 <= header.nversion < 21000:
        return True, "read from the header's version"
    # The wrong reading jumps by 256 wherever the values cross its end.
    signed, unsigned = (np.abs(np.diff(view.view(kind).astype(int))).sum() for kind in ("i1", "u1"))
    return bool(signed <= unsigned), "assumed" if signed == unsigned else "found from the data"
