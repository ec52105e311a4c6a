"""The .log file of a Bruker SkyScan."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path

import numpy as np

from odlrecon.files.recording import Recording
from odlrecon.files.scanners.headers import Header
from odlrecon.files.scanners.tiff_series import TiffSeries, numbered_files
from odlrecon.files.settings import Settings
from odlrecon.operators.support.errors import InputError

_SECTION = "Acquisition"


def is_scan_log(path: Path) -> bool:
    return bool(Header(path).text(_SECTION, "Rotation Step (deg)"))


def read_bruker(path: Path, settings: Settings) -> Recording:
    header = Header(path)
    number = partial(header.number, _SECTION)
    count, columns, rows = (
        header.size(_SECTION, f"Number of {n}") for n in ("Files", "Columns", "Rows")
    )
    if re.search("spiral|heli", header.text(_SECTION, "Scanning Trajectory").lower()):
        raise InputError(
            f"{path} describes a spiral scan, whose log is not read. Move it away, and give the "
            "folder with --pitch and the other flags."
        )
    prefix = header.text(_SECTION, "Filename Prefix") or path.stem
    # Some versions count one file that is no projection.
    found = numbered_files(path.parent, prefix, 0, count)
    views = count - 1 if found and count - 1 not in found else count
    step = number("Rotation Step (deg)")
    is_clockwise = header.text(_SECTION, "Rotation Direction").upper() == "CW"
    line = number("Optical Axis (line)")  # counted from the bottom
    return TiffSeries(
        format="Bruker SkyScan",
        header=path,
        folder=path.parent,
        prefix=prefix,
        first=0,
        views=views,
        cells=(columns, rows),
        cell=_cell(header),
        source_origin=number("Object to Source (mm)"),
        source_detector=number("Camera to Source (mm)"),
        degrees=(-step if is_clockwise else step) * np.arange(views) if step else None,
        white_level=number("Reference Intensity"),
        beam_row=None if line is None else rows - 0.5 - line,
    ).recording(settings)


def _cell(header: Header) -> tuple[float, float] | None:
    """The size at the object is the calibrated one, so it counts before the camera's."""
    number = partial(header.number, _SECTION)
    at_object = number("Scaled Image Pixel Size (um)") or number("Image Pixel Size (um)")
    near, far = number("Object to Source (mm)"), number("Camera to Source (mm)")
    if at_object and near and far:
        width = at_object * far / near
    else:
        binning = re.match(r"\d+", header.text(_SECTION, "Camera binning"))
        camera = header.number("System", "Camera Pixel Size (um)") or 0
        width = camera * (int(binning[0]) if binning else 1)
    return (width / 1000, width / 1000) if width else None
