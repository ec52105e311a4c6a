"""How far the object reaches along z."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.types import Array, Operator, Space
from odlrecon.operators.tomography.extent.shadow import first_and_last
from odlrecon.operators.tomography.kernels.rays import Rays, row_edges


class Heights:
    """The lowest and the highest ray with matter in each view of a 3-D scan.

    Heights are ``(view, 2)`` arrays, and count outwards: down for the first, up for the second.
    Matter surely reaches as far as ``seen``, probably as far as ``likely``, and at most as far as
    ``possible``. They differ because a cone's ray rises while it crosses the object.
    """

    def __init__(
        self, A: Operator, views: Array, rays: Rays, matter: Array, usable: Array, radius: float
    ) -> None:
        geometry = A.geometry
        edges = row_edges(A.geometry)
        lit = np.flatnonzero(matter.any(axis=(1, 2)))
        ends = first_and_last(matter[lit].max(axis=1))
        self.is_cut = ends == first_and_last(usable[lit].max(axis=1))
        angles = geometry.angles[views[lit]]
        outwards = np.array([-1, 1])
        detector_z = geometry.det_refpoint(angles)[:, 2:]
        inner = outwards * (detector_z + edges[ends + np.array([1, 0])])
        outer = inner + (edges[1] - edges[0])
        if not rays.divergent:
            self.seen = inner
            self.likely = (inner + outer) / 2
            self.possible = outer
            return

        source_z = outwards * geometry.src_position(angles)[:, 2:]
        distance = geometry.src_radius + geometry.det_radius
        radius = min(radius, 0.9 * geometry.src_radius)

        def heights(on_detector: Array, depth: float | Array) -> list[Array]:
            """Where a ray is at ``depth`` before the axis, and as far behind it."""
            slope = (on_detector - source_z) / distance
            return [source_z + slope * (geometry.src_radius + d) for d in (-depth, depth)]

        # The top of a round object is narrow, and so is about as deep as it is wide.
        columns = np.take_along_axis(matter[lit].sum(axis=1), ends, axis=1)
        depth = radius * columns / matter[lit].sum(axis=1).max()
        self.seen = np.minimum(*heights(inner, radius))
        self.likely = np.minimum(*heights((inner + outer) / 2, depth))
        self.possible = np.maximum(*heights(outer, radius))

    def beyond(self, space: Space, blur: float) -> tuple[float, float, bool]:
        """The bottom and top of a box around the grid and the object, and if that is certain."""
        ends = np.array([-space.min_pt[2], space.max_pt[2]])
        thickness = space.cell_sides[2]
        certain = self.seen.max(axis=0) > ends + 0.1 * thickness + 1.5 * blur
        likely = np.median(self.likely, axis=0) > ends + 0.2 * thickness + 1.5 * blur
        cut_reach = np.where(self.is_cut, self.possible + blur, -np.inf).max(axis=0)
        overflows = certain | likely | (cut_reach > ends + 0.05 * thickness)
        reach = np.maximum(self.possible.max(axis=0) + 1.5 * blur, ends)
        bottom, top = np.where(overflows, reach, ends)
        return -bottom, top, bool(certain.any())
