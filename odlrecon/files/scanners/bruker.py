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
from odlrecon.operators.support.errors import InputError, warn

_SECTION = "Acquisition"


def is_scan_log(path: Path) -> bool:
    return bool(Header(path).text(_SECTION, "Rotation Step (deg)"))


def read_bruker(path: Path, settings: Settings) -> Recording:
    header = Header(path)
    number = partial(header.number, _SECTION)
    count, columns, rows = (
        header.size(_SECTION, f"Number of {n}") for n in ("Files", "Columns", "Rows")
    )
    trajectory = header.text(_SECTION, "Scanning Trajectory")
    prefix = header.text(_SECTION, "Filename Prefix") or path.stem
    stated = number("Filename Index Length")
    digits = (int(stated),) if stated else (4, 8)
    # Some versions count one file that is no projection.
    found = numbered_files(path.parent, prefix, 0, count, digits)
    _name_other_parts(header, prefix, settings, has_views=bool(found))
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
        digits=digits,
        views=views,
        cells=(columns, rows),
        cell=_cell(header),
        source_origin=number("Object to Source (mm)"),
        source_detector=number("Camera to Source (mm)"),
        degrees=(-step if is_clockwise else step) * np.arange(views) if step else None,
        white_level=number("Reference Intensity"),
        beam_row=None if line is None else rows - 0.5 - line,
        helix=trajectory if re.search("spiral|heli", trajectory.lower()) else "",
    ).recording(settings)


def _name_other_parts(header: Header, prefix: str, settings: Settings, *, has_views: bool) -> None:
    """A tall object is scanned in connected parts, whose names end in ~00, ~01 and so on."""
    path = header.path
    stem, own = re.sub(r"~\d*$", "", prefix), re.search(r"~(\d+)$", prefix)
    pattern = re.compile(re.escape(stem) + r"~\d+\.log", re.IGNORECASE)
    logs = sorted(each.name for each in path.parent.iterdir() if pattern.fullmatch(each.name))
    count = int(header.number(_SECTION, "Number of connected scans") or (len(logs) if own else 1))
    if count < 2:
        return
    logs = logs if len(logs) >= count else [f"{stem}~{n:02}.log" for n in range(count)]
    if not own and not has_views and (path.parent / logs[0]).exists():
        raise InputError(
            f"{path.name} describes {count} connected scans, which are read one at a time. Name "
            f"the log of one part: {', '.join(logs)}."
        )
    index = int(own[1]) if own else int(header.number(_SECTION, "Current scan number") or 1) - 1
    others = ", ".join(
        name if (path.parent / name).exists() else f"{name} (missing)"
        for name in logs
        if not name.lower().endswith(f"~{index:02}.log")
    )
    settings.notes["part"] = f"{index + 1} of {count} connected scans (read). The others: {others}"
    warn(
        f"{path.name} is part {index + 1} of {count} connected scans, so it shows only a part of "
        f"the object's height. The parts are not joined. Reconstruct the others too: {others}."
    )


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
