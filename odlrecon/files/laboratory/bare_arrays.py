"""Files that hold arrays and little about the scan: .npy, .npz and PNG.

A 3-D array has the library's own axes, ``(view, column, row)``.
"""

from __future__ import annotations

import math
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from odlrecon.files.angle_lists import in_radians
from odlrecon.files.recording import (
    Frames,
    Recording,
    Transposed,
    mean_frame,
    read_frames,
    reading,
    require_room,
    role_of,
)
from odlrecon.files.settings import Settings
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, FilePath


def read_npy(path: Path, settings: Settings) -> Recording:
    with reading(path, "a NumPy array"):
        return read_named("NumPy array", {"data": open_npy(path)}, settings)


def open_npy(path: Path) -> Array:
    """Map the array into memory. Pickled objects are refused."""
    with path.open("rb") as file:
        shape, dtype = _npy_header(file, path)
        needed = math.prod(shape) * dtype.itemsize
        found = path.stat().st_size - file.tell()
    if found < needed:
        raise InputError(
            f"The header of {path} describes {needed} bytes, for shape {shape}, but {found} follow "
            "it."
        )
    return np.load(path, mmap_mode="r", allow_pickle=False)


def _npy_header(file: IO[bytes], where: FilePath) -> tuple[tuple[int, ...], np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        raise InputError(
            f"{where} holds pickled objects, which are never loaded. Save plain numbers."
        )
    return shape, dtype


def read_npz(path: Path, settings: Settings) -> Recording:
    arrays = {}
    with reading(path, "a NumPy archive"), zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                shape, _ = _npy_header(member, f"{name} in {path}")
                require_room(shape)
                member.seek(0)
                array = np.lib.format.read_array(member, allow_pickle=False)
            arrays[name.removesuffix(".npy")] = array
        return read_named("NumPy archive", arrays, settings)


def read_named(format: str, arrays: Mapping[str, Any], settings: Settings) -> Recording:
    """The data, and any flats, darks and angles, told apart by their names."""
    arrays = {
        name: a for name, a in arrays.items() if hasattr(a, "shape") and not name.startswith("__")
    }
    roles = {name: role_of(name) for name in arrays}
    names = [name for name, array in arrays.items() if len(array.shape) > 1 and roles[name] is None]
    if not names and len(arrays) == 1:
        names = list(arrays)
    likely = [name for name in names if re.search("sino|data|proj|count", name.lower())]
    names = likely or names
    if len(names) != 1:
        raise InputError(f"It is unclear which of {list(arrays)} is the scan. Name it 'sinogram'.")

    recording = read_frames(format, _as_frames(arrays[names[0]]), settings, bare=True)
    for name, role in roles.items():
        if role == "angles" and not settings.gives_angles:
            units = next((unit for unit in ("deg", "rad") if unit in name.lower()), "")
            recording.settings["angles"] = in_radians(arrays[name][()], units, name)
        elif role in ("flat", "dark"):
            array = arrays[name]
            is_one_frame = len(array.shape) < recording.data.ndim
            frames = array[()].T if is_one_frame else _as_frames(array)
            setattr(recording, role, mean_frame(frames, recording, role))
    return recording


def _as_frames(array: Frames) -> Frames:
    """Turn the axes ``(view, column, row)`` into ``(view, row, column)``."""
    return Transposed(array, (0, 2, 1)) if len(array.shape) == 3 else array


def read_png(path: Path, settings: Settings) -> Recording:
    return read_frames("PNG", grey_png(path), settings, bare=True)


def grey_png(path: Path) -> Array:
    """The grey values of a PNG, with the axes ``(row, column)``."""
    import imageio.v3 as iio

    with reading(path, "PNG"), path.open("rb") as file:
        picture = iio.imread(file, plugin="pillow", index=0)
    if picture.ndim == 3:
        if picture.shape[2] >= 3 and np.ptp(picture[..., :3], axis=2).any():
            raise InputError(f"{path} is in colour, so it holds no values. Export it as grey.")
        picture = picture[..., 0]
    return picture
