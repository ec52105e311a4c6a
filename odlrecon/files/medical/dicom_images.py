"""DICOM images: one slice, a series in a folder, or a volume in one file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from odlrecon.display.orientation import from_upright
from odlrecon.files.medical.dicom_files import (
    IMAGE,
    describe,
    dicom_files,
    frame_count,
    image_series,
    open_dicom,
    path_of,
    require_contents,
)
from odlrecon.files.medical.dicom_pixels import frames_of
from odlrecon.files.recording import StoredImage, reading, require_room
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.places import LEFT_FRONT_HEAD, Place, Turn, with_place
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.geometry import image_space
from odlrecon.operators.tomography.resampling import resampled

if TYPE_CHECKING:
    from pydicom import Dataset

_AIR = -1000.0  # HU
_PADDING = -1200  # HU; a value this low is padding, which files often do not declare
_NOTABLE_SHEAR = 0.1  # pixels, from the first slice to the last

# Where an enhanced multi-frame file keeps what a plain slice has at its top level.
_GROUPS = {
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    "PixelSpacing": "PixelMeasuresSequence",
    "RescaleSlope": "PixelValueTransformationSequence",
}


def read_dicom_image(path: Path) -> StoredImage:
    """A file, or the only series in a folder. Its own files come before those in its subfolders."""
    files = [open_dicom(path)] if path.is_file() else dicom_files(path)
    if not files:
        raise InputError(f"{path} holds no DICOM image.")
    series = image_series([f for f in files if path_of(f).parent == path]) or image_series(files)
    if not series:
        require_contents(next((f for f in files if "PixelData" in f), files[0]), IMAGE)
    if len(series) > 1:
        raise InputError(
            f"{path} holds {len(series)} DICOM series ({'; '.join(map(describe, series))}). Put "
            "each in its own folder, and name that folder."
        )
    return read_series(series[0])


def read_series(files: Sequence[Dataset]) -> StoredImage:
    """The values (HU for CT), with the axes turned to the nearest of left, front and head."""
    first = files[0]
    name = path_of(first) if len(files) == 1 else path_of(first).parent
    with reading(name, "DICOM"):
        frames = [(file, index) for file in files for index in range(frame_count(file))]
        require_room((len(frames), first.Rows, first.Columns))
        sizes = _stated(first, 0, "PixelSpacing")
        if not sizes:
            warn(f"{name} gives no pixel size, so 1 is used.")
        height, width = map(float, sizes or (1, 1))
        cosines = [_stated(*frame, "ImageOrientationPatient") for frame in frames]
        if len(frames) == 1 and not cosines[0]:
            return StoredImage(from_upright(_values(first)[0]), [width, height])
        is_nm_volume = first.get("Modality") == "NM" and len(files) == 1
        if not cosines[0] and is_nm_volume:
            warn(f"{name} does not say how its slices lie, so they are taken as transverse.")
            cosines = [[1, 0, 0, 0, 1, 0]]
        if not all(cosines) or np.ptp(np.array(cosines, float), axis=0).max() > 1e-3:
            raise InputError(
                f"The pictures in {name} are not parallel slices with a known orientation. Leave "
                "out any scout view."
            )
        across, down = np.array(cosines[0], float).reshape(2, 3)
        normal = np.cross(across, down)
        positions, anchored = _positions(frames, normal)
        order = np.argsort(positions @ normal)
        step = _even_step(positions[order], normal, [frames[n][0] for n in order])
        volume = np.concatenate([_values(file) for file in files])[order].T

    steps = np.column_stack([width * across, height * down, step])
    middle = positions[order[0]] + steps @ (np.array(volume.shape) - 1) / 2
    if not anchored:
        middle = np.zeros(3)
    outside = _AIR if first.get("Modality") == "CT" else 0
    return _in_patient_order(volume, steps, Place(np.eye(3), middle, anchored=anchored), outside)


def _in_patient_order(volume: Array, steps: Array, middle: Place, outside: float) -> StoredImage:
    """Turn a volume whose three indices advance by the columns of ``steps``."""
    turn = Turn.between(steps / np.linalg.norm(steps, axis=0), LEFT_FRONT_HEAD)
    slices = volume.shape[2]
    normal = np.cross(*steps.T[:2])
    drift = (slices - 1) * np.linalg.norm(np.cross(steps[:, 2], normal / np.linalg.norm(normal)))
    volume = turn.applied(volume)
    steps = steps[:, turn.order] * turn.signs
    spacing = np.linalg.norm(steps, axis=0)
    axes = steps / spacing
    if slices == 1:
        last = turn.order.index(2)
        kept = [axis for axis in range(3) if axis != last]
        place = replace(middle, axes=axes[:, [*kept, last]])
        return StoredImage(volume.take(0, last), spacing[kept].tolist(), place=place)
    if drift < _NOTABLE_SHEAR * spacing.min():
        return StoredImage(volume, spacing.tolist(), place=replace(middle, axes=axes))

    # The gantry was tilted, so the slices form a sheared stack.
    sheared = with_place(image_space(volume.shape, spacing), replace(middle, axes=axes))
    shape = np.ceil(np.abs(steps) @ volume.shape / spacing - 1e-3).astype(int)
    shape += (shape - volume.shape) % 2  # so that the middles of the pixels stay where they can
    place = replace(middle, axes=LEFT_FRONT_HEAD)
    upright = with_place(image_space(shape.tolist(), spacing), place)
    values = resampled(volume - outside, sheared, upright) + outside
    return StoredImage(values, spacing.tolist(), place=place)


def _holder(file: Dataset, frame: int, name: str) -> Dataset:
    """The part of a file that has this attribute for one frame."""
    groups = [
        *file.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1],
        *file.get("SharedFunctionalGroupsSequence", []),
    ]
    holders = [item for group in groups for item in group.get(_GROUPS[name], [])]
    holders += [file, *file.get("DetectorInformationSequence", [])]
    return next((holder for holder in holders if holder.get(name) is not None), file)


def _stated(file: Dataset, frame: int, name: str) -> Any:
    return _holder(file, frame, name).get(name)


def _positions(frames: list[tuple[Dataset, int]], normal: Array) -> tuple[Array, bool]:
    """The first pixel of each frame, and whether the file gives its position in the patient."""
    stated = [_stated(*frame, "ImagePositionPatient") for frame in frames]
    file = frames[0][0]
    in_one_file = frame_count(file) == len(frames)
    if in_one_file and not file.get("PerFrameFunctionalGroupsSequence"):
        # The frames step along the normal, by a signed spacing (DICOM PS3.3, C.8.4.15).
        spacing = file.get("SpacingBetweenSlices") or file.get("SliceThickness")
        numbers = np.atleast_1d(file.get("SliceVector") or np.arange(len(frames)))
        heights = (numbers - numbers[0]) * float(spacing or 0)
        return np.array(stated[0] or [0, 0, 0], float) + np.outer(heights, normal), bool(stated[0])
    if not all(stated):
        raise InputError(
            f"The slices beside {path_of(file)} have no Image Position to order them by."
        )
    return np.array(stated, float), True


def _even_step(positions: Array, normal: Array, files: list[Dataset]) -> Array:
    """The vector from each slice to the next."""
    if len(positions) == 1:
        return normal
    gaps = np.diff(positions @ normal)
    if not gaps.min() > 0.98 * gaps.max():
        odd = int(np.argmax(np.abs(gaps - np.median(gaps))))
        raise InputError(
            f"The slices are {gaps.min():g} to {gaps.max():g} mm apart. Is one missing or repeated, "
            f"between {path_of(files[odd])} and {path_of(files[odd + 1]).name}?"
        )
    return (positions[-1] - positions[0]) / len(gaps)


def _values(file: Dataset) -> Array:
    """The rescaled frames. The padding becomes air for CT, and zero otherwise."""
    from pydicom.pixels import apply_modality_lut

    with reading(path_of(file), "DICOM"):
        stored = frames_of(file)
    values = np.empty(stored.shape, np.float32)
    for index, frame in enumerate(stored):
        values[index] = apply_modality_lut(frame, _holder(file, index, "RescaleSlope"))
    is_ct = file.get("Modality") == "CT"
    padding = values <= _PADDING if is_ct else np.zeros(values.shape, bool)
    declared = file.get("PixelPaddingValue")
    if declared is not None:
        limits = np.array([declared, file.get("PixelPaddingRangeLimit", declared)])
        low, high = np.sort(limits.astype(stored.dtype))  # some writers give the wrong signedness
        padding |= (stored >= low) & (stored <= high)
    values[padding] = _AIR if is_ct else 0
    return values
