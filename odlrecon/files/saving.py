"""Writing images."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from odlrecon.display.grey_windows import grey_window
from odlrecon.display.orientation import upright
from odlrecon.files.output import replacing, writable
from odlrecon.operators.support.arrays import as_array, space_of
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.geometry import image_space

SUFFIXES = (".npy", ".tif", ".tiff", ".nii", ".nii.gz", ".png")


def save(
    path: Any, image: Any, *, overwrite: bool = False, spacing: Any = None, window: Any = None
) -> Path:
    """Write an image, in the format that the suffix names.

    ``.npy`` keeps the axes ``(x, y[, z])``. TIFF holds the values with x to the right, y upwards
    and one page per slice, and the pixel size if the image is a result or an ODL element. NIfTI
    holds the grid's position too, with x, y and z as right, anterior and superior. PNG is
    an 8-bit picture, of the middle slice of a volume.

    Parameters
    ----------
    overwrite : bool
        Whether an existing file may be replaced.
    spacing : float or sequence of float, optional
        The pixel size in mm, for a plain array.
    window : (low, high), optional
        The values shown as black and white in a PNG.

    Examples
    --------
    >>> orc.save("disc.tif", orc.phantoms.disc(8).image(orc.image_space((32, 32)))).name
    'disc.tif'
    """
    path, suffix = image_path(path, overwrite=overwrite)
    array = as_array(image, "image")
    if array.ndim not in (2, 3) or array.size == 0:
        raise InputError(f"image must be 2-D or 3-D, not of shape {array.shape}.")
    if spacing is not None:
        space = image_space(array.shape, spacing)
    elif hasattr(space_of(image), "cell_sides") and getattr(image, "has_spacing", True):
        space = space_of(image)
    else:
        space = None
    with replacing(path) as temporary:
        if suffix == ".npy":
            with temporary.open("wb") as file:
                np.save(file, array)
        elif suffix == ".png":
            _write_png(temporary, array, window)
        elif suffix.startswith(".nii"):
            _write_nifti(temporary, array, image_space(array.shape) if space is None else space)
        else:
            _write_tiff(temporary, array, None if space is None else space.cell_sides)
    return path


def image_path(path: Any, *, overwrite: bool) -> tuple[Path, str]:
    """A path that an image can be saved to, and its suffix."""
    name = Path(path).name.lower()
    suffix = next((suffix for suffix in SUFFIXES if name.endswith(suffix)), None)
    if suffix is None:
        raise InputError(f"The name {path} must end in one of {' '.join(SUFFIXES)}.")
    return writable(path, overwrite=overwrite), suffix


def _write_png(path: Path, array: Array, window: Any) -> None:
    import imageio.v3 as iio

    plane = array if array.ndim == 2 else array[..., array.shape[2] // 2]
    low, high = grey_window([plane], window)
    grey = np.clip((upright(plane) - low) / (high - low), 0, 1)
    iio.imwrite(path, np.round(255 * grey).astype(np.uint8), extension=".png")


def _write_nifti(path: Path, array: Array, space: Any) -> None:
    import nibabel

    affine, axes = np.eye(4), np.arange(array.ndim)
    affine[axes, axes], affine[axes, 3] = space.cell_sides, space.grid.min_pt
    image = nibabel.Nifti1Image(array, affine)
    image.header.set_xyzt_units("mm")
    nibabel.save(image, path)


def _write_tiff(path: Path, array: Array, spacing: Any) -> None:
    import tifffile

    metadata: dict[str, Any] = {"axes": "ZYX"[-array.ndim :]}
    resolution = None
    if spacing is not None:
        resolution = (1 / spacing[0], 1 / spacing[1])
        metadata |= {"unit": "mm", "spacing": float(spacing[-1])}
    tifffile.imwrite(
        path,
        upright(array),
        imagej=array.dtype == np.float32,  # ImageJ has no float64
        photometric="minisblack",
        resolution=resolution,
        resolutionunit="NONE",
        metadata=metadata,
    )
