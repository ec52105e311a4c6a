"""OME-Zarr 0.4 images of one resolution, with the axes ``([slice,] row, column)``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from odlrecon.display.orientation import upright
from odlrecon.files.recording import StoredImage, mm_per, reading
from odlrecon.files.stored.adapters import FromUpright
from odlrecon.files.volumes.text_places import place_as_text, place_from_text
from odlrecon.operators.support.types import Array, Space

SUFFIX = ".zarr"

_LEVEL = "0"
_TILE = 1024  # pixels along a chunk's side. A chunk lies in one slice, so slabs share none.


def create_zarr(path: Path, shape: tuple[int, ...], dtype: np.dtype, space: Space | None) -> None:
    import zarr

    unit = {} if space is None else {"unit": "millimeter"}
    scale = np.ones(len(shape)) if space is None else space.cell_sides[::-1]
    transforms = [{"type": "scale", "scale": scale.tolist()}]
    group = zarr.open_group(path, mode="w", zarr_format=2)
    group.attrs["multiscales"] = [
        {
            "version": "0.4",
            "name": "image",
            "axes": [{"name": name, "type": "space", **unit} for name in "zyx"[-len(shape) :]],
            "datasets": [{"path": _LEVEL, "coordinateTransformations": transforms}],
        }
    ]
    group.attrs.update(place_as_text(space))
    group.create_array(
        _LEVEL,
        shape=shape[::-1],
        dtype=dtype,
        chunks=(1, min(shape[1], _TILE), min(shape[0], _TILE))[-len(shape) :],
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )


def write_zarr(path: Path, first: int, values: Array) -> None:
    import zarr

    array = zarr.open_array(path / _LEVEL, mode="r+")
    if values.ndim == 2:
        array[...] = upright(values)
        return
    for number, plane in enumerate(upright(values), start=first):
        array[number] = plane


def read_zarr(path: Path) -> StoredImage:
    import zarr

    with reading(path, "OME-Zarr"):
        group: Any = zarr.open_group(path.absolute(), mode="r")
        image = group.attrs.get("ome", group.attrs)["multiscales"][0]
        finest = image["datasets"][0]
        units = [mm_per(axis.get("unit", "")) for axis in image["axes"]]
        scale = finest["coordinateTransformations"][0]["scale"]
        sizes = [unit * size for unit, size in zip(units, scale, strict=True) if unit][::-1]
        spacing = sizes if len(sizes) == len(scale) else None
        values = FromUpright(group[finest["path"]])
        return StoredImage(values, spacing, place=place_from_text(group.attrs))


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zgroup", "zarr.json"))
