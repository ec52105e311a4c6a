"""Find DICOM files, and say what each of them holds."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from odlrecon.files.recording import reading
from odlrecon.operators.support.errors import InputError

if TYPE_CHECKING:
    from pydicom import Dataset

IMAGE = "an image"
PROJECTIONS = "SPECT projections"

_COLLIMATORS = {
    "FANB": "a fan-beam",
    "CONE": "a cone-beam",
    "PINH": "a pinhole",
    "SLNT": "a slant-hole",
    "ASTG": "an astigmatic",
    "DIVG": "a diverging",
}
_KINDS = {"PT": "PET", "NM": "nuclear-medicine", "MR": "magnetic-resonance", "OT": "DICOM"}
_PLANAR = {"STATIC", "DYNAMIC", "GATED", "WHOLE BODY"}
_PET_RAW_DATA = ("1.2.840.10008.5.1.4.1.1.66", "1.3.12.2.1107.5.9.1")


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def open_dicom(path: Path) -> Dataset:
    """The file's header. Its pixels are read when they are used."""
    import pydicom

    with reading(path, "DICOM"):
        return pydicom.dcmread(path, defer_size=4096)


def dicom_files(folder: Path) -> list[Dataset]:
    """The DICOM files in a folder and below it."""
    paths = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return [open_dicom(path) for path in paths if is_dicom(path) and path.name != "DICOMDIR"]


def path_of(file: Dataset) -> Path:
    return Path(str(file.filename))


def frame_count(file: Dataset) -> int:
    return int(file.get("NumberOfFrames") or 1)


def image_type(file: Dataset) -> list[str]:
    return [str(word).upper() for word in np.atleast_1d(file.get("ImageType") or "")]


def contents(file: Dataset) -> str:
    """`IMAGE`, `PROJECTIONS`, or else words for something that no reader takes."""
    words = image_type(file)
    modality = file.get("Modality") or "DICOM"
    if "PixelData" not in file:
        is_raw_pet = modality == "PT" or file.get("SOPClassUID") in _PET_RAW_DATA
        remark = ", so it may be cut short" if modality in ("CT", "NM") else ""
        return "raw PET data" if is_raw_pet else f"{modality} data without pixels{remark}"
    if file.get("SamplesPerPixel", 1) > 1:
        return "a colour picture"
    if any("GATED TOMO" in word for word in words):
        return "a gated SPECT study. Export one time slot, or their sum"
    if modality != "NM" or any("RECON" in word for word in words):
        keys = ("SpacingBetweenSlices", "SliceThickness", "PerFrameFunctionalGroupsSequence")
        if frame_count(file) > 1 and not any(map(file.get, keys)):
            return f"{_KINDS.get(modality, modality)} frames with no distance between them"
        return IMAGE
    if _PLANAR & set(words) or not file.get("RotationInformationSequence"):
        return IMAGE if frame_count(file) == 1 else "planar gamma-camera frames, not a SPECT scan"
    if "TRANSMISSION" in words:
        return "a transmission scan, not emission counts"
    for head in file.get("DetectorInformationSequence", []):
        if kind := _COLLIMATORS.get(head.get("CollimatorType")):
            return (
                f"SPECT projections through {kind} collimator, and only parallel holes are modelled"
            )
    return PROJECTIONS


def require_contents(file: Dataset, wanted: str) -> None:
    """Refuse any other file as what it is."""
    found = contents(file)
    if found == wanted:
        return
    start = f"{path_of(file)} holds"
    if found == PROJECTIONS:
        raise InputError(f"{start} {found}, not an image. Read them with load.")
    if found == IMAGE:
        modality = file.get("Modality")
        kind = _KINDS.get(modality, modality or "DICOM")
        if modality == "NM" and not any("RECON" in word for word in image_type(file)):
            kind = "planar gamma-camera"
        raise InputError(f"{start} a {kind} image, not {wanted}. Images are read by load_image.")
    raise InputError(f"{start} {found}. odlrecon reads images and parallel-hole emission scans.")


def image_series(files: Sequence[Dataset]) -> list[list[Dataset]]:
    """The image files, grouped by their series."""
    groups: dict[object, list[Dataset]] = {}
    for file in files:
        if contents(file) == IMAGE:
            series = file.get("SeriesInstanceUID") or path_of(file).parent
            groups.setdefault((series, file.get("Modality")), []).append(file)
    return list(groups.values())


def describe(series: Sequence[Dataset]) -> str:
    first = series[0]
    name = " ".join(filter(None, [first.get("Modality"), first.get("SeriesDescription")]))
    return f"{name}, {sum(map(frame_count, series))} slices in {path_of(first).parent}"
