"""An aligned MRC tilt series, with the angles of its .tlt or .rawtlt file."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from odlrecon.files.angle_lists import read_angles
from odlrecon.files.frames import read_frames
from odlrecon.files.recording import Recording, reading
from odlrecon.files.scanners.headers import beside
from odlrecon.files.settings import Settings
from odlrecon.files.stored.raw_array import RawArray

SUFFIXES = (".mrc", ".mrcs", ".st", ".ali")
_MM_PER_ANGSTROM = 1e-7


def angle_file(path: Path) -> Path | None:
    """The refined angles if there are any, and else those of the microscope."""
    stems = path.stem, re.sub("_(pre)?ali$", "", path.stem), path.name
    return beside(path, *(stem + suffix for suffix in (".tlt", ".rawtlt") for stem in stems))


def read_mrc(path: Path, settings: Settings) -> Recording:
    import mrcfile

    with reading(path, "MRC"), mrcfile.mmap(path, mode="r", permissive=True) as file:
        if file.data is None:
            raise ValueError("its header does not fit its data")
        frames = RawArray(path.absolute(), file.data.offset, file.data.shape, file.data.dtype)
        recording = read_frames("MRC tilt series", frames, settings)
        cell = tuple(_MM_PER_ANGSTROM * float(file.voxel_size[axis]) for axis in "xy")
        # Unsigned counts are often stored as signed ones, 32768 lower.
        if file.data.dtype.name == "int16" and file.data[len(file.data) // 2].max() < 0:
            recording.dark = np.array(-32768.0)
            recording.settings["intensity"] = True
    if min(cell) > 0:
        recording.settings["det_spacing"] = cell
    if not settings.gives_angles and (table := angle_file(path)):
        # In IMOD a positive tilt turns the specimen counter-clockwise about y, which is our z.
        recording.settings["angles"] = -read_angles(table)
    recording.stated_axis = (recording.shape[1] - 1) / 2
    return recording
