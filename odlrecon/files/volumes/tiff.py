"""TIFF images, with y upwards, a page for each slice, and the grid as ImageJ writes it.

Lengths are in cm. That and the inch are the only units of TIFF's own tags, which SimpleITK reads.
ImageJ takes the numbers from the same tags, but their unit from the description.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from odlrecon.files.recording import StoredImage, mm_per, require_room
from odlrecon.files.stored.adapters import Frames, FromUpright
from odlrecon.files.stored.tiff_pages import Pages, open_tiff
from odlrecon.files.volumes.origins import centre_from, first_pixel
from odlrecon.files.volumes.text_places import place_as_text, place_from_text
from odlrecon.operators.support.types import Array, Space

_DOTS_FOR_PRINT = (0, 1, 72, 96, 150, 300, 600)  # programs write these for any picture
_LARGEST_CLASSIC = 4e9  # bytes
_PAGE_HEADER = 1000  # bytes, at most
_ORIGINS = ("xorigin", "yorigin", "zorigin")  # the column, row and slice at which a coordinate is 0
_MM_PER_CM = 10


def create_tiff(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, space: Space | None, *, big: bool = False
) -> int:
    import tifffile

    pages = shape[2] if len(shape) == 3 else 1
    big |= pages * (shape[0] * shape[1] * dtype.itemsize + _PAGE_HEADER) > _LARGEST_CLASSIC
    fields: dict[str, Any] = {"ImageJ": "1.11a", "images": pages}
    if len(shape) == 3:
        fields["slices"] = pages
    resolution = None
    if space is not None:
        sizes = space.cell_sides / _MM_PER_CM
        resolution = 1 / sizes[:2]
        origin = -first_pixel(space) / space.cell_sides
        origin[1] = origin[1] or 1e-12  # to ImageJ, zero stands for the bottom row
        fields |= {"unit": "cm", "inverty": "true", "spacing": sizes[-1]}
        if big or dtype != np.float32:
            # Fiji opens these with Bio-Formats, which takes "spacing=" to be in µm whatever the
            # unit. It skips a later "spacing =", which is the one that ImageJ and tifffile keep.
            fields |= {"spacing": 1e4 * sizes[-1], "spacing ": sizes[-1]}
        fields |= dict(zip(_ORIGINS, origin, strict=False)) | place_as_text(space)
    offset, _ = tifffile.imwrite(
        path,
        shape=shape[::-1],
        dtype=dtype,
        bigtiff=big,
        photometric="minisblack",
        extrasamples=(),  # so that a width of 1 is not taken for the samples of a pixel
        resolution=resolution,
        resolutionunit="NONE" if space is None else "CENTIMETER",
        description="".join(f"{name}={value}\n" for name, value in fields.items()),
        metadata=None,
        returnoffset=True,
    )
    return offset


def read_tiff_image(path: Path) -> StoredImage:
    with open_tiff(path) as file:
        series = file.series[0]
        metadata = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
        is_stack = series.ndim < 4 and len({page.shape for page in file.pages[:2]}) == 1
        is_one_slice = metadata.get("slices") == 1
        if is_stack and (series.ndim == 3 or len(file.series) > 1 or is_one_slice):
            array: Frames = Pages([path])
        else:
            require_room(series.shape)
            array = series.asarray()
        values = FromUpright(array)
        page = file.pages.first
        unit = mm_per(str(metadata.get("unit", "")))
        if "unit" not in metadata and page.resolution[0] not in _DOTS_FOR_PRINT:
            unit = {2: 25.4, 3: 10.0}.get(page.resolutionunit)
        if unit is None or len(values.shape) > 3:
            return StoredImage(values)
        across = [1 / value for value in page.resolution]
        if (metadata.get("unit"), page.resolutionunit) == ("um", 3):  # as ImageJ reads these two
            across = [1e4 * size for size in across]
        depth = metadata.get("spacing", 1.0 if metadata.get("unit") else across[0])
        spacing = unit * np.array([*across, depth])[: len(values.shape)]
        centre = _centre(metadata, values.shape, spacing)
        return StoredImage(values, spacing.tolist(), centre, place_from_text(metadata, centre))


def _centre(metadata: dict[str, Any], shape: tuple[int, ...], spacing: Array) -> Array | None:
    if not metadata.keys() & _ORIGINS:
        return None
    origin = np.array([metadata.get(name, 0) for name in _ORIGINS[: len(shape)]], float)
    if metadata.get("inverty") and origin[1] == 0:
        origin[1] = shape[1] - 1
    return centre_from(-origin * spacing, shape, spacing)
