"""The grid that suits a scan."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import odl

from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Geometry, Space
from odlrecon.operators.support.validation import positive, require_memory, whole
from odlrecon.operators.tomography.geometry import cell_at_axis
from odlrecon.operators.tomography.redundancy import Coverage

_MOST_PIXELS = 10**18  # along an axis. More would overflow before they were refused.


def scan_grid(
    geometry: Geometry,
    shape: int | Sequence[int] | None,
    spacing: float | Sequence[float] | None,
    *,
    must_fit: bool = False,
) -> Space:
    """The grid that `Scan.projector` describes.

    One slice must fit in memory, and with ``must_fit`` the whole image.
    """
    cell, field = _cell_and_field(geometry)
    ndim = len(cell)
    sizes = _padded(shape, ndim, "shape")
    steps = _padded(spacing, ndim, "spacing")
    if np.asarray(spacing).ndim == 0 and np.asarray(shape).size == 3:
        steps = [spacing] * 3
    for axis, width in enumerate(field.tolist()):
        if sizes[axis] is None:
            steps[axis] = positive(cell[axis] if steps[axis] is None else steps[axis], "spacing")
            sizes[axis] = max(1, round(min(width / steps[axis], _MOST_PIXELS)))
        sizes[axis] = min(whole(sizes[axis], "Each size in shape"), _MOST_PIXELS)
        if steps[axis] is None:
            steps[axis] = width / sizes[axis]
    held = tuple(sizes if must_fit else sizes[:2])
    require_memory(
        4 * math.prod(held) + 32 * sum(sizes),  # ODL keeps the coordinates along each axis
        f"One {'image' if len(held) == ndim else 'slice'} of shape {held}",
        "Use fewer, larger pixels: --size or --pixel-size (in Python: shape or spacing).",
    )
    steps = [positive(step, "spacing") for step in steps]
    if not 0 < math.prod(steps) < math.inf:
        raise InputError(
            f"A spacing (--pixel-size) of {steps[0]:g} is out of range. Check its unit."
        )
    half = np.multiply(sizes, steps) / 2
    middle = [0, 0, _level(geometry, cell[2])] if hasattr(geometry, "pitch") else 0
    return odl.uniform_discr(middle - half, middle + half, sizes, dtype="float32")


def _level(geometry: Geometry, row_height: float) -> float:
    """The z that the middle of a cone beam's rows sees, halfway through the scan."""
    detector = geometry.det_partition
    angles = geometry.angles
    lift = geometry.pitch * (angles[0] + angles[-1]) / (4 * np.pi)
    return float(lift + row_height * detector.mid_pt[1] / detector.cell_sides[1])


def _cell_and_field(geometry: Geometry) -> tuple[Array, Array]:
    """The sizes of a cell and of the field of view at the rotation axis, for each image axis."""
    detector = geometry.det_partition
    cells = np.array(detector.shape, float)
    offset = abs(detector.mid_pt[0] / detector.cell_sides[0])
    if offset > 0.1 * cells[0] and Coverage.of(geometry.angles).closed:
        cells[0] += 2 * offset  # an offset detector widens the field of a full turn
    cell = cell_at_axis(geometry)
    field = cell * cells
    field[-1] += abs(getattr(geometry, "pitch", 0)) * np.ptp(geometry.angles) / (2 * np.pi)
    axes = [0, 0, 1][: geometry.ndim]  # x and y follow the columns, and z follows the rows
    return cell[axes], field[axes]


def _padded(value: Any, ndim: int, name: str) -> list[Any]:
    """One entry for each image axis. One number stands for x and y, and a missing z is None."""
    values = [value, value] if np.ndim(value) == 0 else list(value)
    if not 2 <= len(values) <= ndim:
        raise InputError(f"{name} must be one number, or one for each of the {ndim} image axes.")
    return values + [None] * (ndim - len(values))
