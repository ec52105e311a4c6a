"""Reading images."""

from __future__ import annotations

import numpy as np

from odlrecon.files.laboratory.bare_arrays import grey_picture
from odlrecon.files.medical.dicom_files import is_dicom
from odlrecon.files.medical.dicom_images import read_dicom_image
from odlrecon.files.numpy_files import open_npy
from odlrecon.files.recording import StoredImage, existing, reading
from odlrecon.files.stored.adapters import FromUpright, size_in_bytes
from odlrecon.files.volumes import hdf5, ome_zarr
from odlrecon.files.volumes.nifti import read_nifti
from odlrecon.files.volumes.origins import centred_on
from odlrecon.files.volumes.tiff import read_tiff_image
from odlrecon.operators.algebra.elements import OnGrid
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.places import with_place
from odlrecon.operators.support.types import Element, FilePath
from odlrecon.operators.support.validation import require_memory
from odlrecon.operators.tomography.geometry import image_space


class Image(OnGrid):
    """An image from a file. ``has_spacing`` says if its pixel size is known."""

    has_spacing = True
    credit = ""  # for a public image


def load_image(path: FilePath) -> Element:
    """Read an image from a file.

    It reads DICOM and every format that `save` writes. The values of a DICOM CT image are in HU,
    and the padding around its field of view is set to −1000.

    A DICOM image has the axes (left, front, head), however its slices were cut. Slices from a tilted
    gantry are resampled. A NIfTI image has the axes (right, front, head). Both know their place in
    the patient, which `resample`, `save` and `show` use.

    Parameters
    ----------
    path : str or Path
        A .npy, TIFF, NIfTI, HDF5, OME-Zarr, PNG or DICOM file, or a folder that holds one series of
        DICOM images.

    Returns
    -------
    Element
        The image as an ODL element with the axes ``(x, y[, z])``. Its ``.space`` has the pixel
        size in mm, and the origin. If the file gives no pixel size, the size is 1. If it gives no
        origin, the grid is centred on zero.

    Examples
    --------
    >>> image = orc.load_image(orc.save("ones.tif", orc.image_space((4, 3), 0.5).one()))
    >>> image.shape, image.space.cell_sides.tolist()
    ((4, 3), [0.5, 0.5])
    """
    return image_from(stored_image(path), str(path))


def stored_image(path: FilePath) -> StoredImage:
    """What an image file holds. Where the format allows it, the values stay in the file."""
    path = existing(path)
    name = path.name.lower()
    if name.endswith(".npy"):
        with reading(path, "a NumPy array"):
            return StoredImage(open_npy(path))
    if name.endswith((".tif", ".tiff")):
        return read_tiff_image(path)
    if name.endswith((".nii", ".nii.gz")):
        return read_nifti(path)
    if name.endswith(hdf5.SUFFIXES):
        return hdf5.read_hdf5_image(path)
    if name.endswith(ome_zarr.SUFFIX) or ome_zarr.is_zarr(path):
        return ome_zarr.read_zarr(path)
    if name.endswith(".png"):
        return StoredImage(FromUpright(grey_picture(path)))
    if path.is_dir() or name.endswith(".dcm") or is_dicom(path):
        return read_dicom_image(path)
    raise InputError(f"{path} is not a .npy, TIFF, NIfTI, HDF5, OME-Zarr, PNG or DICOM image.")


def image_from(stored: StoredImage, name: str) -> Image:
    values, spacing, centre, place = stored
    if len(values.shape) not in (2, 3) or 0 in values.shape:
        raise InputError(f"{name} has shape {values.shape}, but an image is 2-D or 3-D.")
    require_memory(
        3 * size_in_bytes(values), f"Loading {name}", "Open a part with its own library."
    )
    array = values[()]
    array = as_array(array, name, dtype=None if array.dtype.kind == "f" else np.float32)
    space = image_space(array.shape, 1.0 if spacing is None else spacing, dtype=array.dtype)
    space = centred_on(space, centre)
    image = Image(with_place(space, place), space.tspace.element(array.copy()))
    image.has_spacing = spacing is not None
    return image
