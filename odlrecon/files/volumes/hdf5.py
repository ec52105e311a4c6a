"""HDF5 images: the dataset "image", with the axes ``([slice,] row, column)`` as in a TIFF file."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from odlrecon.files.laboratory.hdf5 import datasets_in
from odlrecon.files.recording import StoredImage
from odlrecon.files.stored.adapters import FromUpright
from odlrecon.files.stored.hdf5_array import opened_hdf5
from odlrecon.files.volumes.text_places import place_as_text, place_from_text
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Space

SUFFIXES = (".h5", ".hdf5")

_NAME = "image"
_SIZES = "element_size_um"  # the attribute that Fiji and ilastik read


def create_hdf5(path: Path, shape: tuple[int, ...], dtype: np.dtype, space: Space | None) -> int:
    import h5py

    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset(_NAME, shape[::-1], dtype, dcpl=layout, fill_time="never")
        dataset.attrs["axes"] = ":".join("zyx"[-len(shape) :])
        if space is not None:
            dataset.attrs[_SIZES] = 1000 * space.cell_sides[::-1]
            dataset.attrs.update(place_as_text(space))
        return dataset.id.get_offset()


def read_hdf5_image(path: Path) -> StoredImage:
    with opened_hdf5(path) as file:
        arrays = {name: a for name, a in datasets_in(file).items() if len(a.shape) in (2, 3)}
        names = [_NAME] if _NAME in arrays else list(arrays)
        if len(names) != 1:
            raise InputError(
                f"It is unclear which of {names} in {path} is the image. Name it {_NAME}."
            )
        attributes = file[names[0]].attrs
        sizes = attributes.get(_SIZES)
        values = arrays[names[0]]
        spacing = None if sizes is None else (sizes[::-1][: len(values.shape)] / 1000).tolist()
        return StoredImage(FromUpright(values), spacing, place=place_from_text(attributes))
