"""Reading images."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import odl
from numpy.typing import DTypeLike
from odl.core.discr.discr_space import DiscretizedSpaceElement

from odlrecon.display.orientation import from_upright
from odlrecon.files.laboratory.bare_arrays import grey_png, open_npy
from odlrecon.files.laboratory.tiff import open_tiff
from odlrecon.files.medical.dicom_images import is_dicom, read_dicom_image
from odlrecon.files.recording import MM_PER_UNIT, existing, reading, require_room
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Element, FilePath
from odlrecon.operators.tomography.geometry import image_space


class Image(DiscretizedSpaceElement):
    """An ODL element that ``np.asarray`` accepts. ``has_spacing`` says if its pixel size is known."""

    has_spacing = True

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.data, dtype=dtype, copy=copy)


def load_image(path: FilePath) -> Element:
    """Read an image from a file.

    It reads DICOM and every format that `save` writes. The values of a DICOM CT image are in HU,
    and the padding around its field of view is set to −1000.

    Parameters
    ----------
    path : str or Path
        A .npy, TIFF, NIfTI, PNG or DICOM file, or a folder that holds one DICOM series.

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
    centre = None
    spacing: Sequence[float] | None = None
    if name.endswith(".npy"):
        with reading(path, "a NumPy array"):
            array = open_npy(path)
            require_room(array.shape)
    elif name.endswith((".tif", ".tiff")):
        array, spacing = _read_tiff(path)
    elif name.endswith((".nii", ".nii.gz")):
        array, spacing, centre = _read_nifti(path)
    elif name.endswith(".png"):
        array = from_upright(grey_png(path))
    elif path.is_dir() or name.endswith(".dcm") or is_dicom(path):
        array, spacing = read_dicom_image(path)
    else:
        raise InputError(f"{path} is not a .npy, TIFF, NIfTI, PNG or DICOM image.")

    if array.ndim not in (2, 3) or array.size == 0:
        raise InputError(f"{path} has shape {array.shape}, but an image is 2-D or 3-D.")
    array = as_array(array, str(path), dtype=None if array.dtype.kind == "f" else np.float32)
    space = image_space(array.shape, 1.0 if spacing is None else spacing, dtype=array.dtype)
    if centre is not None and np.any(np.abs(centre) > 1e-3 * space.cell_sides):
        corners = space.min_pt + centre, space.max_pt + centre
        space = odl.uniform_discr(*corners, array.shape, dtype=array.dtype.name)
    image = Image(space, space.tspace.element(array.copy()))
    image.has_spacing = spacing is not None
    return image


def _read_tiff(path: Path) -> tuple[Array, list[float] | None]:
    """The image, and its pixel size in mm if the file gives one."""
    with open_tiff(path) as file:
        series = file.series[0]
        require_room(series.shape)
        metadata = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
        array = series.asarray()
        if len(file.series) > 1 and len({page.shape for page in file.pages}) == 1:
            array = np.array([page.asarray() for page in file.pages])  # written page by page
        if metadata.get("unit", "pixel") == "pixel":
            return from_upright(array), None
        across = [1 / value for value in file.pages.first.resolution]
        spacing = np.array([*across, metadata.get("spacing", 1.0)][: array.ndim])
        spacing *= MM_PER_UNIT.get(metadata["unit"], 1)
        return from_upright(array), spacing.tolist()


def _read_nifti(path: Path) -> tuple[Array, list[float], Array]:
    """The image, its pixel size and its centre in mm.

    The axes are turned to the nearest of right, anterior and superior.
    """
    import nibabel

    with reading(path, "NIfTI"):
        image: Any = nibabel.load(path)
        require_room(image.shape)
        unit = MM_PER_UNIT.get(image.header.get_xyzt_units()[0], 1)
        if image.ndim >= 3:
            image = nibabel.as_closest_canonical(nibabel.squeeze_image(image))
        array = np.asarray(image.dataobj).copy()
        middle = (np.array([*array.shape, 1][:3]) - 1) / 2
        centre = nibabel.affines.apply_affine(image.affine, middle)[: array.ndim]
        spacing = unit * nibabel.affines.voxel_sizes(image.affine)[: array.ndim]
        return array, spacing.tolist(), unit * centre
