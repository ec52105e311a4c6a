"""TIFF images, with y upwards, a page for each slice, and the voxel size as ImageJ writes it."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from odlrecon.display.orientation import upright
from odlrecon.files.recording import StoredImage, mm_per, require_room
from odlrecon.files.stored.adapters import Frames, FromUpright
from odlrecon.files.stored.tiff_pages import Pages, open_tiff
from odlrecon.files.volumes.text_places import place_as_text, place_from_text
from odlrecon.operators.support.types import Array, Space

_DOTS_FOR_PRINT = (0, 1, 72, 96, 150, 300, 600)  # programs write these for any picture
_LARGEST_CLASSIC = 4e9  # bytes


def write_tiff(path: Path, array: Array, space: Space | None) -> None:
    is_big = array.nbytes > _LARGEST_CLASSIC
    _write(path, array.ndim, array.dtype, space, data=upright(array), bigtiff=is_big)


def create_bigtiff(path: Path, shape: tuple[int, ...], dtype: np.dtype, space: Space | None) -> int:
    options = {"shape": shape[::-1], "dtype": dtype, "bigtiff": True, "returnoffset": True}
    return _write(path, len(shape), dtype, space, **options)[0]


def _write(path: Path, ndim: int, kind: np.dtype, space: Space | None, **options: Any) -> Any:
    import tifffile

    metadata: dict[str, str | float] = {"axes": "ZYX"[-ndim:]}
    resolution = None
    if space is not None:
        spacing = space.cell_sides
        resolution = (1 / spacing[0], 1 / spacing[1])
        metadata |= {"unit": "mm", "spacing": float(spacing[-1]), **place_as_text(space)}
    with warnings.catch_warnings():
        # Plain ImageJ opens no BigTIFF. Fiji does, and reads the voxel size from these fields.
        warnings.filterwarnings("ignore", ".*nonconformant BigTIFF")
        return tifffile.imwrite(
            path,
            imagej=kind == np.float32,  # ImageJ has no float64
            photometric="minisblack",
            resolution=resolution,
            resolutionunit="NONE",
            metadata=metadata,
            **options,
        )


def read_tiff_image(path: Path) -> StoredImage:
    with open_tiff(path) as file:
        series = file.series[0]
        metadata = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
        is_stack = series.ndim < 4 and len({page.shape for page in file.pages[:2]}) == 1
        if is_stack and (series.ndim == 3 or len(file.series) > 1):
            array: Frames = Pages([path])
        else:
            require_room(series.shape)
            array = series.asarray()
        page = file.pages.first
        unit = mm_per(str(metadata.get("unit", "")))
        if "unit" not in metadata and page.resolution[0] not in _DOTS_FOR_PRINT:
            unit = {2: 25.4, 3: 10.0}.get(page.resolutionunit)
        if unit is None:
            return StoredImage(FromUpright(array))
        across = [1 / value for value in page.resolution]
        depth = metadata.get("spacing", 1.0 if metadata.get("unit") else across[0])
        spacing = [unit * size for size in (*across, depth)][: len(array.shape)]
        return StoredImage(FromUpright(array), spacing, place=place_from_text(metadata))
