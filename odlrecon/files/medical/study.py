"""Find the SPECT projections and the CT in a study's folder."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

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


def holds_dicom(folder: Path) -> bool:
    return any(path.is_file() and is_dicom(path) for path in folder.rglob("*"))


def chosen_bed(path: Path, settings: Settings) -> Bed:
    """The only scan in a file or a folder, or the one that ``bed`` names. They count from the head."""
    files = [open_dicom(path)] if path.is_file() else dicom_files(path)
    scans = [file for file in files if contents(file) == PROJECTIONS]
    if not files:
        raise InputError(f"{path} holds no DICOM files but an index.")
    if not scans:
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


def study_ct(folder: Path) -> list[Dataset] | None:
    """The CT series of the patient whose projections lie in this folder, if there is one.

    Of several, it prefers one in their frame of reference, then one that is described as for
    attenuation, and then the widest, which cuts off least of the patient.
    """
    files = dicom_files(folder)
    scan = next((file for file in files if contents(file) == PROJECTIONS), None)

    def differs(ct: Dataset, name: str) -> bool:
        return bool(scan and scan.get(name) and ct.get(name) and ct.get(name) != scan.get(name))

    def merit(series: list[Dataset]) -> tuple[bool, bool, float, int]:
        ct = series[0]
        described = re.search(r"atten|(\b|_|ct)ac(\b|_)", str(ct.get("SeriesDescription")).lower())
        width = ct.Columns * float((ct.get("PixelSpacing") or [0, 0])[1])
        return not differs(ct, "FrameOfReferenceUID"), bool(described), round(width), len(series)

    slices = [f for f in files if f.get("Modality") == "CT" and "LOCALIZER" not in image_type(f)]
    volumes = [series for series in image_series(slices) if sum(map(frame_count, series)) > 1]
    own = [series for series in volumes if not differs(series[0], "PatientID")]
    if volumes and not own:
        raise InputError(
            f"The CT in {folder} has another Patient ID than the projections. To use it anyway, "
            f"give its own folder as the attenuation: {path_of(volumes[0][0]).parent}."
        )
    return max(own, key=merit, default=None)
