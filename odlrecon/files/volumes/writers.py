"""Make an empty image file, and fill in its slices.

Filling in changes nothing but the slices' own bytes. So a process that is killed cannot damage the
slices that were written before.
"""

from __future__ import annotations

import math
import os
import sys
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from odlrecon.display.orientation import upright
from odlrecon.files.output import flush
from odlrecon.files.volumes import hdf5, nifti, ome_zarr, tiff
from odlrecon.operators.support.types import Array, Space

_BLOCK = 1 << 18  # bytes that are read at a time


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
    **dict.fromkeys([".tif", ".tiff"], _Raw(tiff.create_tiff, upright)),
    **dict.fromkeys(hdf5.SUFFIXES, _Raw(hdf5.create_hdf5, upright)),
}
SLICED_SUFFIXES = (*_RAW, ome_zarr.SUFFIX)
BIGTIFF = ".btf"  # a TIFF that is a BigTIFF at any size
_RAW[BIGTIFF] = _Raw(partial(tiff.create_tiff, big=True), upright)


class _Span(NamedTuple):
    """Some bytes of a file. Without ``stop`` they run to its end."""

    path: Path
    start: int = 0
    stop: int = sys.maxsize

    def blocks(self) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            file.seek(self.start)
            while block := file.read(min(_BLOCK, self.stop - file.tell())):
                yield block


class ImageFile(NamedTuple):
    """A file for an image of this shape. Unless it is a Zarr folder, the slices begin at ``offset``."""

    path: Path
    suffix: str
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int = 0

    @classmethod
    def create(
        cls, path: Path, suffix: str, shape: tuple[int, ...], dtype: np.dtype, space: Space | None
    ) -> ImageFile:
        """Make the empty file. Without a space, the pixel size is unknown."""
        if suffix == ome_zarr.SUFFIX:
            ome_zarr.create_zarr(path, shape, dtype, space)
            return cls(path, suffix, shape, dtype)
        offset = _RAW[suffix].create(path, shape, dtype, space)
        os.truncate(path, max(offset + math.prod(shape) * dtype.itemsize, path.stat().st_size))
        return cls(path, suffix, shape, dtype, offset)

    def write(self, first: int, values: Array) -> None:
        """Write ``(x, y[, z])`` from the slice ``first`` on."""
        values = values.astype(self.dtype, copy=False)
        if self.suffix == ome_zarr.SUFFIX:
            ome_zarr.write_zarr(self.path, first, values)
            return
        with self.path.open("r+b") as file:
            file.seek(self._start_of(first))
            for plane in np.moveaxis(np.atleast_3d(values), 2, 0):
                file.write(np.ascontiguousarray(_RAW[self.suffix].arranged(plane)).data)

    def flush(self, slices: range | None) -> None:
        """Wait until these slices of a volume are on the disk. None stands for the headers."""
        names = [span.path.relative_to(self.path.parent) for span in self._spans(slices)]
        flush(*{self.path.parent / each for name in names for each in (name, *name.parents)})

    def checksum(self, slices: range | None) -> int | None:
        """That of these slices of a volume, or of its headers. It is None if they cannot be read."""
        checksum = 0
        try:
            for span in self._spans(slices):
                for block in span.blocks():
                    checksum = zlib.crc32(block, checksum)
        except OSError:
            return None
        return checksum

    def take_headers(self, empty: ImageFile) -> None:
        """Replace all but the slices with the bytes of a new file for the same volume."""
        for span in empty._spans(None):
            path = self.path / span.path.relative_to(empty.path)
            path.parent.mkdir(exist_ok=True)
            path.touch()
            with path.open("r+b") as file:
                file.seek(span.start)
                file.writelines(span.blocks())
                file.truncate(span.path.stat().st_size)

    def _spans(self, slices: range | None) -> list[_Span]:
        if self.suffix == ome_zarr.SUFFIX:
            return [_Span(path) for path in ome_zarr.zarr_files(self.path, self.shape, slices)]
        if slices is None:  # TIFF and HDF5 also have headers after the slices
            end = self._start_of(self.shape[2])
            return [_Span(self.path, 0, self.offset), _Span(self.path, end)]
        return [_Span(self.path, self._start_of(slices.start), self._start_of(slices.stop))]

    def _start_of(self, number: int) -> int:
        return self.offset + number * self.shape[0] * self.shape[1] * self.dtype.itemsize
