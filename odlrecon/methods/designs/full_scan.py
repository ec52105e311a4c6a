"""The fully sampled scan G, with which a design compares the real scan."""

from __future__ import annotations

import math

import numpy as np
import odl

from odlrecon.operators.support.types import Geometry, Space
from odlrecon.operators.tomography.extent.row_reach import missing_rows
from odlrecon.operators.tomography.geometry import completed, picklable, with_cells
from odlrecon.operators.tomography.kernels.rays import rays_of
from odlrecon.operators.tomography.projector import Projector

_SLICES_FOR_A_HELIX = 9


def full_scan(space: Space, geometry: Geometry) -> Projector:
    """The same scanner over 360°, with a centred detector that has rows for every voxel.

    A helix becomes a circle, and the grid a thin slab about its plane. That slab stands for every
    slice, since a helix has no special height.
    """
    if getattr(geometry, "pitch", 0):
        geometry = picklable(geometry)
        geometry._ConeBeamGeometry__pitch = 0.0
        space = _slab(space, float(geometry.src_position(geometry.angles[0])[2]))
    geometry = _centred(geometry)
    return Projector(space, completed(geometry, _more_rows(space, geometry)))


def _slab(space: Space, height: float) -> Space:
    """A few slices of the same voxels, about this height."""
    half = _SLICES_FOR_A_HELIX * space.cell_sides[2] / 2
    return odl.uniform_discr(
        [*space.min_pt[:2], height - half],
        [*space.max_pt[:2], height + half],
        (*space.shape[:2], _SLICES_FOR_A_HELIX),
        dtype=space.dtype.name,
    )


def _centred(geometry: Geometry) -> Geometry:
    """The geometry with more columns, so that its short side reaches as far as its long side."""
    rays = rays_of(geometry)
    points, directions = rays.through(rays.edges)
    arms = points - geometry.translation[:2]
    from_axis = np.mean(arms[..., 0] * directions[..., 1] - arms[..., 1] * directions[..., 0], 0)

    # Find where the axis casts its shadow, in cells. That may be beside the detector.
    near = min(int(np.abs(from_axis).argmin()), len(from_axis) - 2)
    shadow = near - from_axis[near] / (from_axis[near + 1] - from_axis[near])
    cells = geometry.det_partition
    surplus = cells.shape[0] - 2 * shadow  # of the cells after the shadow, over those before it
    if abs(surplus) < 0.75:  # a quarter-cell offset leaves no gap
        return geometry
    before, after = np.zeros((2, cells.ndim), int)
    (before if surplus > 0 else after)[0] = round(abs(surplus))
    low = cells.min_pt - before * cells.cell_sides
    high = cells.max_pt + after * cells.cell_sides
    return with_cells(geometry, low, high, cells.shape + before + after)


def _more_rows(space: Space, geometry: Geometry) -> int:
    """How many more rows at each end let the detector see every voxel."""
    if space.ndim == 2:
        return 0
    if hasattr(geometry, "src_radius"):
        return missing_rows(space, geometry)
    cells = geometry.det_partition
    below = cells.min_pt[1] - space.min_pt[2]
    above = space.max_pt[2] - cells.max_pt[1]
    return math.ceil(max(below, above, 0) / cells.cell_sides[1])
