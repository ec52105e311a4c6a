"""Which detector rows see which heights."""

from __future__ import annotations

import math

import numpy as np

from odlrecon.operators.support.types import Array, Geometry, Space
from odlrecon.operators.tomography.kernels.rays import row_edges


class RowReach:
    """The rays of a 3-D scan, inside a cylinder about the axis. Rows are counted by their edges."""

    def __init__(self, geometry: Geometry, radius: float) -> None:
        edges = row_edges(geometry)
        self.count = len(edges) - 1
        self._height = (edges[-1] - edges[0]) / self.count
        self._first = geometry.det_refpoint(geometry.angles)[:, 2, None, None] + edges[0]
        self._source = np.zeros_like(self._first)
        self._magnifications = np.ones((2, 1))
        if hasattr(geometry, "src_radius"):
            self._source = geometry.src_position(geometry.angles)[:, 2, None, None]
            far = geometry.src_radius
            depths = np.array([[max(far - radius, 0.1 * far)], [far + radius]])
            self._magnifications = (far + geometry.det_radius) / depths

    def rows(self, bottom: float, top: float) -> Array:
        """Where the shadow of these heights begins and ends in each view, also beyond the detector."""
        shadows = self._source + self._magnifications * (np.array([bottom, top]) - self._source)
        return _ends((shadows - self._first) / self._height)

    def heights(self, rows: slice) -> Array:
        """The lowest and the highest point that the rays of these rows pass, in each view."""
        ends = self._first + self._height * np.array([rows.start, rows.stop])
        return _ends(self._source + (ends - self._source) / self._magnifications)


def corner_radius(space: Space, geometry: Geometry) -> float:
    """How far the grid's farthest corner is from the axis."""
    centre = geometry.translation
    corner = np.maximum(abs(space.min_pt - centre), abs(space.max_pt - centre))
    return math.hypot(*corner[:2])


def missing_rows(space: Space, geometry: Geometry) -> int:
    """How many more rows at each end let a cone beam see every voxel in every view."""
    reach = RowReach(geometry, corner_radius(space, geometry))
    shadows = reach.rows(space.min_pt[2], space.max_pt[2])
    return math.ceil(max(-shadows.min(), shadows.max() - reach.count, 0))


def _ends(values: Array) -> Array:
    return np.column_stack([values.min(axis=(1, 2)), values.max(axis=(1, 2))])
