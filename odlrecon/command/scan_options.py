"""The flags that describe a scan, and their translation into options of `load`."""

from __future__ import annotations

import argparse
import math
import os
from typing import Any, NamedTuple

from odlrecon.files.angle_lists import parse_angles
from odlrecon.files.scan import Scan
from odlrecon.files.settings import OPTIONS
from odlrecon.files.steps.scan_geometry import GEOMETRIES
from odlrecon.operators.support.types import Array, Operator, Space
from odlrecon.operators.tomography.projector import Projector


class Grid(NamedTuple):
    """The values of --size and --pixel-size, or the part of that grid which a slab has."""

    shape: int | tuple[int, ...] | None
    spacing: float | tuple[float, ...] | None
    slab: Space | None = None

    def projector(self, scan: Scan) -> Operator:
        if self.slab is None:
            return scan.projector(self.shape, self.spacing)
        return Projector(self.slab, scan.geometry)


def add_scan_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the scan, its header, or its folder")
    add = parser.add_argument_group("the scan (a flag overrides the file)").add_argument
    switch = argparse.BooleanOptionalAction
    add("--geometry", choices=GEOMETRIES, help="the shape of the beam")
    add(
        "--arc",
        type=degrees,
        metavar="DEG",
        help="the views cover this evenly; negative is clockwise",
    )
    add("--angles", type=angles, metavar="FILE", help="in degrees: a file, or a list like 0,2,4")
    add("--det-spacing", type=float, metavar="MM", help="the size of a cell on the detector")
    add("--source-origin", type=float, metavar="MM", help="from the source to the rotation axis")
    add("--source-detector", type=float, metavar="MM", help="from the source to the detector")
    add("--curved", action=switch, help="the detector is an arc around the source")
    add(
        "--center",
        type=number_or_auto,
        metavar="COLUMN",
        help="the rotation axis, or auto (default)",
    )
    add("--intensity", action=switch, help="the data still need the logarithm")
    add("--transposed", action=switch, help="a bare sinogram is (column, view)")
    add("--axes", metavar="ORDER", help="of the stored array, such as view,row,column")
    add(
        "--entry",
        metavar="NAME",
        help="which scan or variable of the file, or which header or series of the folder",
    )
    add(
        "--flat",
        type=number_or_file,
        metavar="FILE",
        help="the readings with no object: a number, a file or a folder",
    )
    add("--dark", type=number_or_file, metavar="FILE", help="the readings with no beam")
    add("--correct-air", action=switch, help="subtract what each view reads in air (the default)")
    add("--tilt", type=degrees, metavar="DEG", help="of the rotation axis (default: found with it)")
    add("--emission", action=switch, help="the data are SPECT counts")
    add(
        "--energy-window",
        type=int,
        metavar="N",
        help="which SPECT window to read, from 1 (default: the photopeak)",
    )
    add(
        "--energy",
        type=float,
        metavar="KEV",
        help="of the SPECT photons (default: the window's middle)",
    )
    add("--view-time", type=float, metavar="SECONDS", help="how long each SPECT view was counted")
    add("--bed", type=int, metavar="N", help="which bed position of a study to read, from 1")
    add("--radius", type=float, metavar="MM", help="from the axis to the SPECT camera's face")
    add("--pitch", type=float, metavar="MM", help="how far a helical scan rises in one turn")
    add("--remove-rings", action=switch, help="even out the detector columns' responses")
    add("--clean", action=switch, help="set zingers, stuck cells and bad views aside (the default)")
    add("--every", type=int, metavar="N", help="keep one view in N")
    add("--bin", type=int, metavar="N", help="average N × N cells while reading, for a quick look")
    add("--rows", type=rows, metavar="A[:B]", help="read one detector row, or rows A to B-1")


def scan_overrides(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags that are options of `load`."""
    return {name: value for name, value in vars(arguments).items() if name in OPTIONS}


# argparse quotes these functions' names when they refuse a value.
def degrees(text: str) -> float:
    return math.radians(float(text))


def angles(text: str) -> str | Array:
    """The name of a file, or else the listed angles in radians."""
    try:
        return text if os.path.exists(text) else parse_angles([text], "--angles")
    except ValueError:
        return text  # reported as a missing file


def number_or_file(text: str) -> float | str:
    try:
        return text if os.path.exists(text) else float(text)
    except ValueError:
        return text  # reported as a missing file


def number_or_auto(text: str) -> float | str:
    return text if text == "auto" else float(text)


def rows(text: str) -> int | slice:
    if ":" not in text:
        return int(text)
    start, stop = (int(part) if part else None for part in text.split(":"))
    return slice(start, stop)


def two_numbers(text: str) -> tuple[float, float]:
    first, second = map(float, text.split(","))
    return first, second


def two_or_three_numbers(text: str) -> tuple[float, ...]:
    numbers = tuple(map(float, text.split(",")))
    if len(numbers) not in (2, 3):
        raise ValueError
    return numbers


def bounds(text: str) -> tuple[float | None, float | None]:
    """``LOW,HIGH``, where either may be empty or none. One word is the lower bound alone."""
    words = [word.strip().lower() for word in text.split(",")]
    if len(words) > 2:
        raise ValueError
    low, high = (None if word in ("", "none") else float(word) for word in [*words, ""][:2])
    return low, high
