"""HDF5 images: the dataset "image", with the axes ``([slice,] row, column)`` as in a TIFF file."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import numpy as np

from odlrecon.files.recording import StoredImage
from odlrecon.files.stored.adapters import FromUpright
from odlrecon.files.stored.hdf5_array import datasets_in, opened_hdf5
from odlrecon.files.volumes.text_places import place_as_text, place_from_text
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Space

SUFFIXES = (".h5", ".hdf5")

_NAME = "image"
_SIZES = "element_size_um"  # the attribute that Fiji and ilastik read: z, y, x, also for a slice
_ORIGIN = "origin_mm"  # the lowest coordinates of a pixel's centre: [z,] y, x


class _Writes(io.RawIOBase):
    """Stands in for a file, and notes what is written where. HDF5 may crash after a failed write."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = 0
        self._position = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        self.pieces.append((self._position, bytes(data)))
        self.size = max(self.size, self.seek(len(data), io.SEEK_CUR))
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size


def create_hdf5(path: Path, shape: tuple[int, ...], dtype: np.dtype, space: Space | None) -> int:
    import h5py

    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    writes = _Writes()
    with h5py.File(writes, "w") as file:
        dataset = file.create_dataset(_NAME, shape[::-1], dtype, dcpl=layout, fill_time="never")
        dataset.attrs["axes"] = ":".join("zyx"[-len(shape) :])
        if space is not None:
            sides = space.cell_sides
            dataset.attrs[_SIZES] = 1000 * sides[[2 if space.ndim == 3 else 0, 1, 0]]
            dataset.attrs[_ORIGIN] = space.grid.min_pt[::-1]
            dataset.attrs.update(place_as_text(space))
        offset = dataset.id.get_offset()
    with path.open("wb") as stored:
        for position, data in writes.pieces:
            stored.seek(position)
            stored.write(data)
        stored.truncate(writes.size)
    return offset


def read_hdf5_image(path: Path) -> StoredImage:
    with opened_hdf5(path) as file:
        arrays = {name: a for name, a in datasets_in(file).items() if len(a.shape) in (2, 3)}
        names = [_NAME] if _NAME in arrays else list(arrays)
        if len(names) != 1:
            raise InputError(
                f"It is unclear which of {names} in {path} is the image. Name it {_NAME}."
            )
        attributes = file[names[0]].attrs
        values = FromUpright(arrays[names[0]])
        ndim = len(values.shape)
        if _SIZES not in attributes:
            return StoredImage(values)
        sizes = np.array(attributes[_SIZES], float).ravel()[::-1] / 1000
        # One number is for every axis. With two, the slices are taken to be as thick as x is wide.
        spacing = np.resize(sizes, ndim)
        centre = None
        if _ORIGIN in attributes:
            centre = attributes[_ORIGIN][::-1] + (np.array(values.shape) - 1) / 2 * spacing
        return StoredImage(values, spacing.tolist(), centre, place_from_text(attributes, centre))
