"""NIfTI images, whose x, y and z point to the patient's right, front and head."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from odlrecon.files.recording import StoredImage, mm_per, reading, require_room
from odlrecon.operators.support.places import Place, place_of
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.tomography.geometry import image_space

_TO_DICOM = np.diag([-1.0, -1.0, 1.0])  # and back

# The header's description says so if the affine claims more than is known.
_NO_PLACE = "odlrecon: not placed in a patient"
_NO_POSITION = "odlrecon: the directions are known, but not the position"


def read_nifti(path: Path) -> StoredImage:
    """The image, with its axes turned to the nearest of right, front and head."""
    import nibabel

    with reading(path, "NIfTI"):
        file: Any = nibabel.load(path)
        require_room(file.shape)
        image = file
        if image.ndim >= 3:
            image = nibabel.as_closest_canonical(nibabel.squeeze_image(image))
        array = np.asarray(image.dataobj).copy()
        affine = (mm_per(file.header.get_xyzt_units()[0]) or 1) * image.affine[:3]
        middle = affine @ [*(np.array([*array.shape, 1][:3]) - 1) / 2, 1]
        spacing = np.linalg.norm(affine[:, :3], axis=0)
        centre = middle[: array.ndim]

        description = file.header["descrip"].item().decode(errors="replace")
        codes = int(file.header["sform_code"]), int(file.header["qform_code"])
        place = None
        if any(codes) and description != _NO_PLACE:
            axes = _TO_DICOM @ affine[:, :3] / spacing
            origin = _TO_DICOM @ middle - axes[:, : len(centre)] @ centre
            # Format version 1 wrote such a header for any array, whichever way it lay.
            doubtful = (
                (codes, description, file.header.get_xyzt_units())
                == ((2, 0), "", ("mm", "unknown"))
                and np.allclose(file.affine[:3, :3], np.diag(spacing))
                and np.allclose(middle[:2], 0, atol=1e-2 * spacing[0])
            )
            place = Place(axes, origin, anchored=description != _NO_POSITION, doubtful=doubtful)
        return StoredImage(array, spacing[: array.ndim].tolist(), centre, place)


def write_nifti(path: Path, array: Array, space: Space | None) -> None:
    _image(array, space).to_filename(path)


def create_nifti(path: Path, shape: tuple[int, ...], dtype: np.dtype, space: Space | None) -> int:
    header = _image(np.broadcast_to(dtype.type(0), shape), space).header
    with path.open("wb") as file:
        header.write_to(file)
        return file.tell()


def _image(array: Array, space: Space | None) -> Any:
    import nibabel

    space = image_space(array.shape) if space is None else space
    place = place_of(space)
    affine = np.eye(4)
    axes = np.arange(array.ndim)
    affine[axes, axes] = space.cell_sides
    affine[axes, 3] = space.grid.min_pt
    if place is not None:
        affine[:3] = _TO_DICOM @ place.axes @ affine[:3]
        affine[:3, 3] += _TO_DICOM @ place.origin
    image: Any = nibabel.Nifti1Image(array, affine)
    image.header.set_xyzt_units("mm")
    if place is None:
        image.header["descrip"] = _NO_PLACE
    elif not place.doubtful:
        image.header["descrip"] = "" if place.anchored else _NO_POSITION
        image.set_sform(affine, code="scanner")
        if np.allclose(place.axes.T @ place.axes, np.eye(3), atol=1e-4):  # a qform has no shear
            image.set_qform(affine, code="scanner")
    return image
