"""DICOM images: one slice, or a series in a folder."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from odlrecon.display.orientation import from_upright
from odlrecon.files.recording import reading, require_room
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array

if TYPE_CHECKING:
    from pydicom import Dataset

_AIR = -1000.0  # HU
_PADDING = -1200  # HU; a value this low is padding, which files often do not declare


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def read_dicom_image(path: Path) -> tuple[Array, list[float]]:
    """The values (HU for CT) and the voxel size. Slices are ordered by their position."""
    import pydicom

    files = [path]
    if not path.is_file():
        files = [p for p in sorted(path.iterdir()) if p.is_file() and is_dicom(p)]
    with reading(path, "DICOM"):
        slices = [pydicom.dcmread(file, defer_size=4096) for file in files]
        slices = [dataset for dataset in slices if "PixelData" in dataset]
        if not slices:
            raise InputError(f"{path} holds no DICOM image.")
        first = slices[0]
        series = len({dataset.get("SeriesInstanceUID") for dataset in slices})
        if series > 1:
            raise InputError(f"{path} holds {series} DICOM series. Put each in its own folder.")
        if int(first.get("NumberOfFrames") or 1) > 1 or first.get("SamplesPerPixel", 1) > 1:
            raise InputError(f"{path} has several frames or colours. Export single grey slices.")
        if not first.get("PixelSpacing"):
            warn(f"{path} gives no pixel size, so 1 is used.")
        between_rows, between_columns = map(float, first.get("PixelSpacing") or (1, 1))
        if len(slices) == 1:
            return from_upright(_values(first)), [between_columns, between_rows]

        require_room((len(slices), first.Rows, first.Columns))
        normal = np.cross(*np.array(first.ImageOrientationPatient, float).reshape(2, 3))
        heights = np.array([dataset.ImagePositionPatient for dataset in slices], float) @ normal
        order = np.argsort(heights)
        steps = np.diff(heights[order])
        if not steps.min() > 0.98 * steps.max():
            raise InputError(
                f"The slices in {path} are {steps.min():g} to {steps.max():g} mm apart. "
                "Is one missing or repeated?"
            )
        volume = from_upright(np.array([_values(slices[index]) for index in order]))
        return volume, [between_columns, between_rows, float(steps.mean())]


def _values(dataset: Dataset) -> Array:
    """A slice's rescaled values. The padding becomes air for CT, and zero otherwise."""
    from pydicom.pixels import apply_modality_lut

    stored = dataset.pixel_array
    values = apply_modality_lut(stored, dataset).astype(np.float32)
    is_ct = dataset.get("Modality") == "CT"
    padding = values <= _PADDING if is_ct else np.zeros(values.shape, bool)
    declared = dataset.get("PixelPaddingValue")
    if declared is not None:
        limits = np.array([declared, dataset.get("PixelPaddingRangeLimit", declared)])
        low, high = np.sort(limits.astype(stored.dtype))  # some writers give the wrong signedness
        padding |= (stored >= low) & (stored <= high)
    values[padding] = _AIR if is_ct else 0
    return values
