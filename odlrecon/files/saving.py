"""Writing images."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import odl

from odlrecon.display.grey_windows import grey_window
from odlrecon.display.orientation import upright
from odlrecon.files.output import replacing, writable
from odlrecon.files.volumes.nifti import write_nifti
from odlrecon.files.volumes.origins import centred_on
from odlrecon.files.volumes.writers import ImageFile
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.places import grid_of, place_of, with_place
from odlrecon.operators.support.types import Array, ArrayLike, FilePath, Space
from odlrecon.operators.tomography.geometry import image_space
from odlrecon.operators.tomography.resampling import lies_on

SUFFIXES = (".npy", ".tif", ".tiff", ".nii", ".nii.gz", ".h5", ".hdf5", ".zarr", ".png")


def save(
    path: FilePath,
    image: ArrayLike,
    *,
    overwrite: bool = False,
    spacing: float | Sequence[float] | None = None,
    window: tuple[float, float] | str | None = None,
    like: Space | ArrayLike | None = None,
) -> Path:
    """Write an image, in the format that the suffix names.

    - ``.npy`` holds the array with its axes ``(x, y[, z])``, and nothing of its grid.
    - TIFF holds the values with x to the right, y upwards and one page per slice. It holds the
      pixel size, the origin and the place in the patient too, if they are known.
    - HDF5 and OME-Zarr hold the same as TIFF. The HDF5 dataset is named "image".
    - NIfTI holds the same. An image without a place is written as if its x, y and z pointed to the
      right, the front and the head.
    - PNG is an 8-bit picture. For a volume it shows the middle slice.

    An older file is replaced only when the new one is complete and on the disk.

    Parameters
    ----------
    path : str or Path
        The file to write. It ends in .npy, .tif, .tiff, .nii, .nii.gz, .h5, .hdf5, .zarr or .png.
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
    like : ODL space, Result or ODL element, optional
        Lends its grid and its place in the patient to an array of the same shape.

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
    space = _grid_for(image, like, spacing, array.shape)
    with replacing(path) as temporary:
        if suffix == ".npy":
            with temporary.open("wb") as file:
                header = np.lib.format.header_data_from_array_1_0(array)
                np.lib.format.write_array_header_1_0(file, header)
                file.write(array.data)  # np.save would not say why a write failed
        elif suffix == ".png":
            _write_png(temporary, array, window)
        elif suffix.startswith(".nii"):
            write_nifti(temporary, array, space)
        else:
            ImageFile.create(temporary, suffix, array.shape, array.dtype, space).write(0, array)
    return path


def _grid_for(
    image: ArrayLike,
    like: Space | ArrayLike | None,
    spacing: float | Sequence[float] | None,
    shape: tuple[int, ...],
) -> Space | None:
    """The grid to write, or None if not even the pixel size is known."""
    owner = image if like is None else like
    space = owner if isinstance(owner, odl.DiscretizedSpace) else grid_of(owner)
    if like is not None:
        if not hasattr(space, "cell_sides"):
            raise InputError("like must know its grid. Give a result, a loaded image or a space.")
        own = place_of(grid_of(image))
        lies_elsewhere = (
            own is not None and not lies_on(image, space) and place_of(space) is not None
        )
        if space.shape != shape or lies_elsewhere:
            raise InputError(
                f"The image has another {'place' if space.shape == shape else 'shape'} than like. "
                "Save resample(image, like) instead."
            )
    if spacing is not None:
        grid = image_space(shape, spacing)
        if not hasattr(space, "cell_sides"):
            return grid
        # Zero stays at the same pixel, and the centre at the same point of the patient.
        middle = space.partition.mid_pt
        grid = centred_on(grid, middle * grid.cell_sides / space.cell_sides)
        place = place_of(space)
        shift = middle - grid.partition.mid_pt
        return with_place(grid, place and replace(place, origin=place.point(shift)))
    return space if hasattr(space, "cell_sides") and getattr(owner, "has_spacing", True) else None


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
    path.write_bytes(
        iio.imwrite("<bytes>", np.round(255 * grey).astype(np.uint8), extension=".png")
    )
