"""PNG and JPEG files, and the rule by which a colour photograph becomes grey."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from odlrecon.files.recording import reading
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg")
GREY_RULE = "grey = 0.299 red + 0.587 green + 0.114 blue; no gamma is undone"

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601, which JPEG itself uses
_COLOUR_MAPS = ("viridis", "plasma", "inferno", "magma", "cividis", "turbo", "jet", "hot")
_ORIENTATION = 274  # the EXIF tag. Its values above 4 swap the rows and the columns.
_PNG_DEPTH = 24  # the byte of a PNG file that gives the bits in each sample


class Picture:
    """One PNG or JPEG as grey `Frames` ``(1, row, column)``, turned as a viewer shows it."""

    def __init__(self, path: Path) -> None:
        from PIL import Image

        self._path = path
        with reading(path, "a picture"), path.open("rb") as file:
            depth = file.read(_PNG_DEPTH + 1)[-1:]
            image = Image.open(file)
            is_png = image.format == "PNG"
            is_turned = not is_png and image.getexif().get(_ORIENTATION, 1) > 4
        self.shape = (1, *(image.size if is_turned else image.size[::-1]))
        self.dtype = np.dtype(np.uint16 if is_png and depth == bytes([16]) else np.uint8)

    def samples(self) -> Array:
        """The values ``(row, column[, channel])``."""
        from PIL import Image, ImageOps

        with reading(self._path, "a picture"):
            if self.dtype == np.uint16:  # Pillow would keep only 8 bits of each colour
                from imagecodecs import png_decode

                return png_decode(self._path.read_bytes())
            with Image.open(self._path) as image:
                upright = image if image.format == "PNG" else ImageOps.exif_transpose(image)
                return np.asarray(
                    upright if image.mode in ("L", "RGB") else upright.convert("RGBA")
                )

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        return to_grey(self.samples()[index[1:]])[None][index[:1]]


def to_grey(samples: Array) -> Array:
    """The brightness of ``(row, column[, channel])``, in the same dtype. Opacity is ignored."""
    if samples.ndim == 2:
        return samples
    if samples.shape[2] < 3:
        return samples[..., 0]
    grey = samples[..., :3] @ _LUMA
    return (grey if samples.dtype.kind == "f" else grey.round()).astype(samples.dtype)


def is_in_colour(samples: Array, tint: int = 0) -> bool:
    """Whether the channels of any pixel differ by more than ``tint``."""
    has_channels = samples.ndim == 3 and samples.shape[2] >= 3
    return has_channels and bool(np.ptp(samples[..., :3], axis=2).max() > tint)


def refuse_colour_map(samples: Array, path: Path) -> None:
    """Refuse a picture whose colours run along a well-known colour map. It is no photograph."""
    from matplotlib import colormaps

    pixels = samples[..., :3].reshape(-1, 3)
    colours = np.unique(pixels[:: 1 + len(pixels) // 1000], axis=0).astype(np.float32)
    for name in _COLOUR_MAPS:
        table = colormaps[name](np.arange(256), bytes=True)[:, :3]
        gaps = np.abs(colours[:, None] - table).max(axis=2)
        places = gaps.argmin(axis=1)[gaps.min(axis=1) < 12]  # JPEG moves colours a little
        if len(places) > 0.8 * len(colours) and np.ptp(places) > 128:
            raise InputError(
                f"{path} is drawn with the colour map {name}, so it holds no values. Export it as grey."
            )
