"""Reading images."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import odl

from odlrecon.display.orientation import from_upright
from odlrecon.files.laboratory.bare_arrays import grey_picture
from odlrecon.files.medical.dicom_files import is_dicom
from odlrecon.files.medical.dicom_images import read_dicom_image
from odlrecon.files.nifti import read_nifti
from odlrecon.files.numpy_files import open_npy
from odlrecon.files.recording import StoredImage, existing, mm_per, reading, require_room
from odlrecon.files.stored.tiff_pages import open_tiff
from odlrecon.operators.algebra.elements import OnGrid
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.places import Place, with_place
from odlrecon.operators.support.types import Element, FilePath
from odlrecon.operators.tomography.geometry import image_space

_DOTS_FOR_PRINT = (0, 1, 72, 96, 150, 300, 600)  # programs write these for any picture


class Image(OnGrid):
    """An image from a file. ``has_spacing`` says if its pixel size is known."""

    has_spacing = True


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
        A .npy, TIFF, NIfTI, PNG or DICOM file, or a folder that holds one series of DICOM images.

    Returns
    -------
    Element
        The image as an ODL element with the axes ``(x, y[, z])``. Its ``.space`` has the pixel
        size in mm. If the file gives no pixel size, the size is 1.

    Examples
    --------
    >>> image = orc.load_image(orc.save("ones.tif", orc.image_space((4, 3), 0.5).one()))
    >>> image.shape, image.space.cell_sides.tolist()
    ((4, 3), [0.5, 0.5])
    """
    path = existing(path)
    name = path.name.lower()
    if name.endswith(".npy"):
        with reading(path, "a NumPy array"):
            stored = StoredImage(open_npy(path)[()])
    elif name.endswith((".tif", ".tiff")):
        stored = _read_tiff(path)
    elif name.endswith((".nii", ".nii.gz")):
        stored = read_nifti(path)
    elif name.endswith(".png"):
        stored = StoredImage(from_upright(grey_picture(path)))
    elif path.is_dir() or name.endswith(".dcm") or is_dicom(path):
        stored = read_dicom_image(path)
    else:
        raise InputError(f"{path} is not a .npy, TIFF, NIfTI, PNG or DICOM image.")
    return image_from(stored, str(path))


def image_from(stored: StoredImage, name: str) -> Image:
    array, spacing, centre, place = stored
    if array.ndim not in (2, 3) or array.size == 0:
        raise InputError(f"{name} has shape {array.shape}, but an image is 2-D or 3-D.")
    array = as_array(array, name, dtype=None if array.dtype.kind == "f" else np.float32)
    space = image_space(array.shape, 1.0 if spacing is None else spacing, dtype=array.dtype)
    if centre is not None and np.any(np.abs(centre) > 1e-3 * space.cell_sides):
        corners = space.min_pt + centre, space.max_pt + centre
        space = odl.uniform_discr(*corners, array.shape, dtype=array.dtype.name)
    image = Image(with_place(space, place), space.tspace.element(array.copy()))
    image.has_spacing = spacing is not None
    return image


def _read_tiff(path: Path) -> StoredImage:
    with open_tiff(path) as file:
        series = file.series[0]
        require_room(series.shape)
        metadata = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
        array = series.asarray()
        if len(file.series) > 1 and len({page.shape for page in file.pages}) == 1:
            array = np.array([page.asarray() for page in file.pages])  # written page by page
        page = file.pages.first
        unit = mm_per(str(metadata.get("unit", "")))
        if "unit" not in metadata and page.resolution[0] not in _DOTS_FOR_PRINT:
            unit = {2: 25.4, 3: 10.0}.get(page.resolutionunit)
        if unit is None:
            return StoredImage(from_upright(array))
        across = [1 / value for value in page.resolution]
        spacing = np.array(
            [*across, metadata.get("spacing", 1.0 if metadata.get("unit") else across[0])][
                : array.ndim
            ]
        )
        spacing *= unit
        place = None
        if "patient_affine" in metadata:
            affine = np.array(metadata["patient_affine"].split(), float).reshape(3, 4)
            anchored = metadata.get("patient_position") != "unknown"
            place = Place(affine[:, :3], affine[:, 3], anchored=anchored)
        return StoredImage(from_upright(array), spacing.tolist(), place=place)
