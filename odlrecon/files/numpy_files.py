"""Open NumPy's files safely. Pickled objects are refused."""

from __future__ import annotations

import math
import warnings
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from odlrecon.files.recording import require_room
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, FilePath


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
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of Python 2's headers
        return np.load(path, mmap_mode="r", allow_pickle=False)


def _npy_header(file: IO[bytes], where: FilePath) -> tuple[tuple[int, ...], np.dtype]:
    is_old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        shape, _, dtype = read(file)
    if dtype.hasobject:
        raise InputError(
            f"{where} holds pickled objects, which are never loaded. Save plain numbers."
        )
    return shape, dtype


def open_npz(path: Path) -> dict[str, Array]:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                shape, _ = _npy_header(member, f"{name} in {path}")
                require_room(shape)
                member.seek(0)
                array = np.lib.format.read_array(member, allow_pickle=False)
            arrays[name.removesuffix(".npy")] = array
    return arrays
