"""Writing images."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from odlrecon.display.grey_windows import grey_window
from odlrecon.display.orientation import upright
from odlrecon.files.output import replacing, writable
from odlrecon.operators.support.arrays import as_array, space_of
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, ArrayLike, FilePath, Space
from odlrecon.operators.tomography.geometry import image_space

SUFFIXES = (".npy", ".tif", ".tiff", ".nii", ".nii.gz", ".png")


def save(
    path: FilePath,
    image: ArrayLike,
    *,
    overwrite: bool = False,
    spacing: float | Sequence[float] | None = None,
    window: tuple[float, float] | str | None = None,
) -> Path:
    """Write an image, in the format that the suffix names.

    - ``.npy`` holds the array with its axes ``(x, y[, z])``.
    - TIFF holds the values with x to the right, y upwards and one page per slice. It holds the
      pixel size too, if that is known.
    - NIfTI holds the values, the pixel size and the grid's position. Its x, y and z point to the
      right, anterior and superior.
    - PNG is an 8-bit picture. For a volume it shows the middle slice.

    Parameters
    ----------
    path : str or Path
        The file to write. It ends in .npy, .tif, .tiff, .nii, .nii.gz or .png.
    image : array-like
        A 2-D or 3-D image with the axes ``(x, y[, z])``, such as a `Result`.
    overwrite : bool, default False
        Whether an existing file may be replaced.
    spacing : float or sequence of float, optional
        The pixel size in mm. The default is that of a result or an ODL element. A plain array has
        no pixel size of its own.
    window : (low, high) or str, optional
        The values that a PNG shows as black and as white. For an image in HU it may be "brain",
        "soft tissue", "lung" or "bone". The default leaves out the most extreme 0.1 % of the
        values at each end.

    Returns
    -------
    Path
        The file that was written.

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


def image_path(path: FilePath, *, overwrite: bool) -> tuple[Path, str]:
    """A path that an image can be saved to, and its suffix."""
    name = Path(path).name.lower()
    suffix = next((suffix for suffix in SUFFIXES if name.endswith(suffix)), None)
    if suffix is None:
        raise InputError(f"The name {path} must end in one of {' '.join(SUFFIXES)}.")
    return writable(path, overwrite=overwrite), suffix


def _write_png(path: Path, array: Array, window: tuple[float, float] | str | None) -> None:
    import imageio.v3 as iio

    plane = array if array.ndim == 2 else array[..., array.shape[2] // 2]
    low, high = grey_window([plane], window)
    grey = np.clip((upright(plane) - low) / (high - low), 0, 1)
    iio.imwrite(path, np.round(255 * grey).astype(np.uint8), extension=".png")


def _write_nifti(path: Path, array: Array, space: Space) -> None:
    import nibabel

    affine = np.eye(4)
    axes = np.arange(array.ndim)
    affine[axes, axes] = space.cell_sides
    affine[axes, 3] = space.grid.min_pt
    image = nibabel.Nifti1Image(array, affine)
    image.header.set_xyzt_units("mm")
    nibabel.save(image, path)


def _write_tiff(path: Path, array: Array, spacing: Array | None) -> None:
    import tifffile

    metadata: dict[str, str | float] = {"axes": "ZYX"[-array.ndim :]}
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
