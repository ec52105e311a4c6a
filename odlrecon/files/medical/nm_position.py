"""How the frames of a DICOM NM file lie in the patient."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from odlrecon.files.medical.camera import UNKNOWN_POSITION
from odlrecon.files.medical.dicom_files import path_of
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.places import LEFT_FRONT_HEAD, Place
from odlrecon.operators.support.types import Array

if TYPE_CHECKING:
    from pydicom import Dataset

_USUAL = (1, 0, 0, 0, 0, -1)  # seen from the front, with the head up


def _heads(file: Dataset) -> list[Dataset]:
    return list(file.get("DetectorInformationSequence") or [file])


def _cosines(head: Dataset) -> Array:
    """The directions along a row and down a column of the head's first frame."""
    return np.array(head.get("ImageOrientationPatient") or _USUAL, float).reshape(2, 3)


def frame_layout(file: Dataset, start: float) -> tuple[bool, bool]:
    """Whether the columns, and the rows, are stored in reverse. ``start`` is counted from the front.

    Writers give the usual orientation whatever the start angle. So it says only that the head is up.
    """
    across, down = _cosines(_heads(file)[0])
    if abs(across[2]) > 0.5:
        raise InputError(
            f"The frames of {path_of(file)} lie on their side, with a row along the patient. "
            "Export them upright."
        )
    is_upside_down = bool(down[2] > 0.5)
    if np.allclose([*across, *down], _USUAL, atol=1e-3) or abs(down[2]) < 0.5:
        return False, False
    angle = math.radians(start)
    agreement = across @ [math.cos(angle), -math.sin(angle), 0]
    # If the two do not tell, frames that are upside down were turned, not mirrored.
    return (bool(agreement < 0) if abs(agreement) > 0.7 else is_upside_down), is_upside_down


def axis_offset(file: Dataset, head: int) -> float:
    """From the middle of a row to the rotation axis, in mm (DICOM PS3.3, C.8.4.11.1.5)."""
    heads = _heads(file)
    if head >= len(heads) or "COR" in np.atleast_1d(file.get("CorrectedImage") or ""):
        return 0.0
    return float(heads[head].get("CenterOfRotationOffset") or 0)


def axis_place(file: Dataset) -> Place:
    """Where the rotation axis lies, at the middle of the detector.

    A projection has no one plane, and vendors differ in what its Image Position means. The reading
    on which two heads agree is taken. Otherwise the likeliest comes first, and the others are kept,
    to be tried against a CT. PyTomography's reader shows GE's and Siemens' habits. For any other
    file, the likeliest reading is the one nearest the patient's origin.
    """
    heads = _heads(file)
    if not file.get("PixelSpacing") or not heads[0].get("ImagePositionPatient"):
        return UNKNOWN_POSITION
    readings = _readings(file, 0)
    likely = sorted(readings, key=lambda name: np.hypot(*readings[name][:2]))
    if "SIEMENS" in str(file.get("Manufacturer")).upper():
        likely.sort(key=lambda name: name != "corner")
    likely.sort(key=lambda name: name != "table")
    positions = [head.get("ImagePositionPatient") for head in heads[:2]]
    if len(positions) == 2 and all(positions) and positions[0] != positions[1]:
        second = _readings(file, 1)
        agreed = [n for n in likely if n in second and math.dist(readings[n], second[n]) < 2]
        likely = agreed[:1] or likely
    return Place(
        LEFT_FRONT_HEAD, readings[likely[0]], rivals=tuple(readings[n] for n in likely[1:])
    )


def _readings(file: Dataset, index: int) -> dict[str, Array]:
    """The position of the axis, for each meaning of one head's Image Position."""
    head = _heads(file)[index]
    orbit = file.RotationInformationSequence[0]
    across, down = _cosines(head)
    height, width = map(float, file.PixelSpacing)
    half = (file.Columns - 1) / 2 * width
    first = np.array(head.ImagePositionPatient, float)
    first[2] += (1 if down[2] > 0.5 else -1) * (file.Rows - 1) / 2 * height
    on_axis = first + (half + axis_offset(file, index)) * across
    readings = {
        "axis": on_axis,  # the first pixel, in the plane through the axis
        "corner": first + np.array([half, half, 0]),  # the first voxel of the volume to be
    }
    if radii := head.get("RadialPosition") or orbit.get("RadialPosition"):
        towards_camera = np.cross(down, across)
        readings["face"] = on_axis - float(np.ravel(radii)[0]) * towards_camera
    if first[1] == 0 and abs(first[0]) < half / 4:  # the middle of the table's top
        readings["table"] = first - np.array([0, float(orbit.get("TableHeight") or 0), 0])
    return readings
