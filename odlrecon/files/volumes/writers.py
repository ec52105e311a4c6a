"""Make an empty image file, and fill in its slices.

Filling in changes nothing but the slices' own bytes. So a process that is killed cannot damage the
slices that were written before.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from odlrecon.display.orientation import upright
from odlrecon.files.volumes import hdf5, nifti, ome_zarr, tiff
from odlrecon.operators.support.types import Array, Space


class EmptyImage(NamedTuple):
    """What a file is made for. Without a space, the pixel size is unknown."""

    shape: tuple[int, ...]
    dtype: np.dtype
    space: Space | None


class _Raw(NamedTuple):
    """A format whose slices follow each other, from the byte that ``create`` returns."""

    create: Callable[[Path, tuple[int, ...], np.dtype, Space | None], int]
    arranged: Callable[[Array], Array]  # a slice (x, y) in the order of the file


def _create_npy(path: Path, shape: tuple[int, ...], dtype: np.dtype, space: Space | None) -> int:
    with path.open("wb") as file:
        header = {"descr": dtype.str, "fortran_order": True, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        return file.tell()


_RAW = {
    ".npy": _Raw(_create_npy, np.transpose),
    ".nii": _Raw(nifti.create_nifti, np.transpose),
    **dict.fromkeys([".tif", ".tiff"], _Raw(tiff.create_bigtiff, upright)),
    **dict.fromkeys(hdf5.SUFFIXES, _Raw(hdf5.create_hdf5, upright)),
}
SLICED_SUFFIXES = (*_RAW, ome_zarr.SUFFIX)


def create(path: Path, suffix: str, image: EmptyImage) -> int:
    """Make the file. The number that this returns is for `write_slices`."""
    if suffix == ome_zarr.SUFFIX:
        ome_zarr.create_zarr(path, *image)
        return 0
    offset = _RAW[suffix].create(path, *image)
    end = offset + math.prod(image.shape) * image.dtype.itemsize
    os.truncate(path, max(end, path.stat().st_size))
    return offset


def write_slices(path: Path, suffix: str, offset: int, first: int, values: Array) -> None:
    """Write ``(x, y[, z])`` from the slice ``first`` on."""
    if suffix == ome_zarr.SUFFIX:
        ome_zarr.write_zarr(path, first, values)
        return
    slices = np.moveaxis(np.atleast_3d(values), 2, 0)
    with path.open("r+b") as file:
        file.seek(offset + first * slices[0].nbytes)
        for plane in slices:
            file.write(np.ascontiguousarray(_RAW[suffix].arranged(plane)).data)
        file.flush()
        os.fsync(file.fileno())
