"""Files that hold an array and nothing about the scan: .npy, TIFF and PNG."""

from pathlib import Path

import numpy as np

from odlrecon.files.recording import Recording, read_frames, reading
from odlrecon.files.settings import Settings
from odlrecon.operators.arrays import Array
from odlrecon.operators.errors import InputError


def read_npy(path: Path, settings: Settings) -> Recording:
    """A 3-D array has the library's own axes, ``(view, column, row)``."""
    with reading(path, "a NumPy array"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        frames = array.swapaxes(1, 2) if array.ndim == 3 else array
        return Recording(
            "NumPy array", np.array(read_frames(frames, settings.get("rows"))), bare=True
        )


def read_tiff(path: Path, settings: Settings) -> Recording:
    import tifffile

    with reading(path, "TIFF"):
        return Recording(
            "TIFF", read_frames(tifffile.imread(path), settings.get("rows")), bare=True
        )


def read_png(path: Path, settings: Settings) -> Recording:
    return Recording("PNG", read_frames(grey_png(path), settings.get("rows")), bare=True)


def grey_png(path: Path) -> Array:
    import imageio.v3 as iio

    with reading(path, "PNG"):
        picture = iio.imread(path, plugin="pillow", index=0)
    if picture.ndim == 3:
        if picture.shape[2] >= 3 and np.ptp(picture[..., :3], axis=2).any():
            raise InputError(f"{path} is in colour, so it holds no values. Export it as grey.")
        picture = picture[..., 0]
    return picture
