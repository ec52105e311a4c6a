"""Find the SPECT projections and the CT in a study's folder."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from odlrecon.files.medical.camera import UNKNOWN_POSITION
from odlrecon.files.medical.dicom_files import (
    PROJECTIONS,
    contents,
    dicom_files,
    frame_count,
    image_series,
    image_type,
    is_dicom,
    open_dicom,
    path_of,
    require_contents,
)
from odlrecon.files.medical.interfile_header import HEADER_SUFFIXES
from odlrecon.files.medical.nm_position import axis_place
from odlrecon.files.recording import reading
from odlrecon.files.settings import Settings
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.validation import whole

if TYPE_CHECKING:
    from pydicom import Dataset


class Bed(NamedTuple):
    """The rotations of one file that share a table position."""

    file: Dataset
    rotations: list[int]


def is_study(folder: Path, other_suffixes: Sequence[str]) -> bool:
    """Whether a folder holds DICOM projections, or else DICOM files and none of another kind."""
    paths = [path for path in folder.rglob("*") if path.is_file()]
    others = [path for path in paths if path.suffix.lower() not in other_suffixes]
    if not any(map(is_dicom, others)):
        return False
    return len(others) == len(paths) or PROJECTIONS in map(contents, dicom_files(folder))


def chosen_bed(path: Path, settings: Settings) -> Bed:
    """The only scan in a file or a folder, or the one that ``bed`` names. They count from the head."""
    files = [open_dicom(path)] if path.is_file() else dicom_files(path)
    scans = [file for file in files if contents(file) == PROJECTIONS]
    if not files:
        raise InputError(f"{path} holds no DICOM files but an index.")
    if not scans:
        if headers := [p for p in path.glob("*") if p.suffix.lower() in HEADER_SUFFIXES]:
            raise InputError(
                f"For Interfile, name the header and not its folder, as in {headers[0]}."
            )
        # Say why the file that is most like a scan is none.
        likeliest = max(files, key=lambda f: (f.get("Modality") == "NM", "PixelData" in f))
        require_contents(likeliest, PROJECTIONS)
    with reading(path, "DICOM"):
        scans.sort(key=lambda file: -axis_place(file).origin[2])
        beds = [bed for file in scans for bed in _beds_in(file)]
        names = "; ".join(f"{n} is {_label(bed)}" for n, bed in enumerate(beds, start=1))
    if len(beds) > 1:
        settings.require(["bed"], f"{path} holds {len(beds)} bed positions or scans: {names}.")
    number = whole(settings.get("bed", 1), "bed (--bed)")
    if number > len(beds):
        raise InputError(f"There is no bed position {number} in {path}: {names}.")
    if len(beds) > 1 or path.is_dir():
        settings.notes["bed"] = f"{number} of {len(beds)}: {_label(beds[number - 1])}"
    return beds[number - 1]


def _beds_in(file: Dataset) -> list[Bed]:
    tables = [float(orbit.get("TableTraverse") or 0) for orbit in file.RotationInformationSequence]
    return [
        Bed(file, [n for n, other in enumerate(tables) if other == table])
        for table in dict.fromkeys(tables)
    ]


def _label(bed: Bed) -> str:
    file = bed.file
    words = [str(path_of(file)), file.get("SeriesDescription")]
    if len(_beds_in(file)) > 1:
        table = file.RotationInformationSequence[bed.rotations[0]].get("TableTraverse")
        words.append(f"with the table at {table} mm")
    elif (place := axis_place(file)).anchored:
        words.append(f"centred at z = {place.origin[2]:.0f} mm")
    return ", ".join(filter(None, words))


def study_ct(folder: Path, projections: Path | None) -> list[Dataset] | None:
    """The CT series in a folder that belongs to a file of projections, if there is one.

    Of several, it prefers one of the same study and frame of reference, then transverse slices that
    cover the scan, then one that is described as for attenuation, and then the widest.
    """
    scan = open_dicom(projections) if projections and projections.is_file() else None
    place = UNKNOWN_POSITION if scan is None else axis_place(scan)

    def differs(ct: Dataset, name: str) -> bool:
        return bool(scan and scan.get(name) and ct.get(name) and ct.get(name) != scan.get(name))

    def covered(series: list[Dataset]) -> float:
        """The share of the scan's length, in rough steps."""
        heights = [
            float(f.ImagePositionPatient[2]) for f in series if f.get("ImagePositionPatient")
        ]
        if scan is None or not place.anchored or len(heights) < 2:
            return 1
        rows = place.origin[2] + scan.Rows * float(scan.PixelSpacing[0]) * np.linspace(-0.4, 0.4, 5)
        return float(np.mean((min(heights) <= rows) & (rows <= max(heights))))

    def merit(series: list[Dataset]) -> tuple[float, ...]:
        ct = series[0]
        words = str(ct.get("SeriesDescription")).lower()
        cosines = np.array(ct.get("ImageOrientationPatient") or np.zeros(6), float)
        width = ct.Columns * float((ct.get("PixelSpacing") or [0, 0])[1])
        near = os.path.commonpath([path.resolve() for path in (path_of(ct), projections or folder)])
        return (
            not differs(ct, "StudyInstanceUID"),
            not differs(ct, "FrameOfReferenceUID"),
            np.abs(cosines[2::3]).max() < 0.6,
            not re.search(r"\bmu\b|map", words),  # such a series is not in HU
            covered(series),
            len(near),
            bool(re.search(r"atten|(\b|_|ct)ac(\b|_)", words)),
            round(width),
            len(series),
        )

    slices = [
        file
        for file in dicom_files(folder)
        if file.get("Modality") == "CT" and not {"LOCALIZER", "SCREEN SAVE"} & set(image_type(file))
    ]
    volumes = [series for series in image_series(slices) if sum(map(frame_count, series)) > 1]
    own = [series for series in volumes if not differs(series[0], "PatientID")]
    is_one_study = projections is not None and projections.resolve().is_relative_to(
        folder.resolve()
    )
    if volumes and not own and is_one_study:
        raise InputError(
            f"The CT in {folder} has another Patient ID than the projections. To use it anyway, "
            f"give its own folder as the attenuation: {path_of(volumes[0][0]).parent}."
        )
    return max(own or volumes, key=merit, default=None)
