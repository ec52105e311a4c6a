"""Open NumPy's files safely. Pickled objects are refused."""

from __future__ import annotations

import math
import struct
import warnings
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from odlrecon.files.stored.adapters import Frames, Transposed
from odlrecon.files.stored.raw_array import RawArray
from odlrecon.operators.support.errors import InputError

_ZIP_LENGTHS = 26  # where a member's header gives the lengths of its name and of its extra field


def open_npy(path: Path) -> Frames:
    """The array, which stays in its file."""
    with path.open("rb") as file:
        return _array_in(file, path, path.stat().st_size)


def open_npz(path: Path) -> dict[str, Frames]:
    arrays = {}
    with zipfile.ZipFile(path) as archive, path.open("rb") as file:
        for entry in archive.infolist():
            name = entry.filename.removesuffix(".npy")
            with archive.open(entry) as member:  # at its end, the checksum is tested
                while member.read(1 << 20):
                    pass
            if entry.compress_type == zipfile.ZIP_STORED:
                file.seek(entry.header_offset + _ZIP_LENGTHS)
                start = sum(struct.unpack("<HH", file.read(4))) + file.tell()
                file.seek(start)
                arrays[name] = _array_in(file, path, start + entry.file_size)
            else:
                with archive.open(entry) as member:
                    arrays[name] = _array_in(member, path, entry.file_size, entry.filename)
    return arrays


def _array_in(file: IO[bytes], path: Path, end: int, member: str | None = None) -> Frames:
    """The array whose header comes next in the file. Its bytes must stop before ``end``."""
    is_old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of Python 2's headers
        shape, is_fortran, dtype = read(file)
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled objects, which are never loaded. Save plain numbers."
        )
    needed = math.prod(shape) * dtype.itemsize
    found = end - file.tell()
    if found < needed:
        raise InputError(
            f"The header of {path} describes {needed} bytes, for shape {shape}, but {found} follow "
            "it."
        )
    array = RawArray(
        path.absolute(), file.tell(), shape[::-1] if is_fortran else shape, dtype, member
    )
    return Transposed(array, range(len(shape))[::-1]) if is_fortran else array
