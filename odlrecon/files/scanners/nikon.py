"""Nikon's .xtekct header, with the angles of its _ctdata.txt or .ang file."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path, PureWindowsPath

import numpy as np

from odlrecon.files.recording import Recording, mm_per
from odlrecon.files.scanners.headers import Header, beside, logged_angles
from odlrecon.files.scanners.tiff_series import TiffSeries
from odlrecon.files.settings import Settings
from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array

SUFFIXES = (".xtekct", ".xtekhelixct")

_AXIS_KEYS = ("CentreOfRotationTop", "CentreOfRotationBottom", "ObjectOffsetX", "DetectorOffsetX")
_NOTABLE_LEAN = 0.2  # degrees


def read_nikon(path: Path, settings: Settings) -> Recording:
    header = Header(path)
    section = "XTekHelixCT" if header.sections("xtekhelixct") else "XTekCT"
    number = partial(header.number, section)
    is_helix = number("Pitch") or "helix" in (section + path.suffix).lower()
    pitch = header.text(section, "Pitch")
    unit = mm_per(header.text(section, "Units")) or 1

    def length(key: str) -> float | None:
        return None if (value := number(key)) is None else unit * value

    views, columns, rows = (
        header.size(section, key) for key in ("Projections", "DetectorPixelsX", "DetectorPixelsY")
    )
    name = header.text(section, "Name") or path.stem
    subfolder = PureWindowsPath(header.text(section, "InputFolderName")).name
    series = TiffSeries(
        format="Nikon XTekCT",
        header=path,
        folder=beside(path, subfolder) or path.parent,
        prefix=name + header.text(section, "InputSeparator"),
        digits=(int(number("InputDigits") or 4),),
        views=views,
        cells=(columns, rows),
        cell=None,
        source_origin=length("SrcToObject"),
        source_detector=length("SrcToDetector"),
        degrees=None if settings.gives_angles else _degrees(header, section, name, views),
        white_level=number("WhiteLevel"),
        axis_is_assumed=all(number(key) is None for key in _AXIS_KEYS),
        helix=(f"Pitch={pitch}" if pitch else "XTekHelixCT") if is_helix else "",
    )
    if width := length("DetectorPixelSizeX"):
        height = length("DetectorPixelSizeY") or width
        series.cell = (width, height)
        # Older headers give the axis on the detector, at its top and bottom. Newer ones, at the object.
        top, bottom = (length(f"CentreOfRotation{end}") or 0 for end in ("Top", "Bottom"))
        magnification = (series.source_detector or 1) / (series.source_origin or 1)
        offset = magnification * (length("ObjectOffsetX") or 0) or (top + bottom) / 2
        series.axis = (columns - 1) / 2 + (offset + (length("DetectorOffsetX") or 0)) / width
        series.beam_row = (rows - 1) / 2 + (length("DetectorOffsetY") or 0) / height
        roll = math.radians(number("ObjectRoll") or 0)
        series.tilt = roll or math.atan2(bottom - top, rows * height)
    if abs(lean := number("ObjectTilt") or 0) > _NOTABLE_LEAN:
        warn(
            f"The axis leans along the beam by {lean:g}°. That is not modelled, so the image will blur."
        )
    return series.recording(settings)


def _degrees(header: Header, section: str, name: str, views: int) -> Array | None:
    stem = header.path.stem
    names = [
        f"{stem}_ctdata.txt",
        f"{name}_ctdata.txt",
        "_ctdata.txt",
        f"{stem}.ang",
        f"{name}.ang",
    ]
    if table := beside(header.path, *names):
        return -logged_angles(table, "angle", views)
    step = header.number(section, "AngularStep")
    first = header.number(section, "InitialAngle") or 0
    return -(first + step * np.arange(views)) if step else None
