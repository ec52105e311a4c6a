"""Where the object is, from the edges of its shadow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import finite, one_of
from odlrecon.operators.tomography.kernels.rays import Rays, cell_edges
from odlrecon.operators.tomography.kernels.stack import StackProjection, overlaps
from odlrecon.operators.tomography.projector import Projector, as_projector


@dataclass(frozen=True)
class Outline:
    """Tangent lines of an object, which lies where ``normals @ point <= distances``."""

    normals: Array
    distances: Array

    @classmethod
    def of(cls, rays: Rays, sinogram: Array, threshold: float | None = None) -> Outline:
        """Two lines from each view, but none where the shadow leaves the detector."""
        above = sinogram > (air_threshold(sinogram) if threshold is None else threshold)
        solid = above[:, 1:] & above[:, :-1]  # a lone cell is noise
        cells, normals, distances = sinogram.shape[1], [], []
        for view in np.flatnonzero(solid.any(axis=1)):
            first, last = np.flatnonzero(solid[view])[[0, -1]] + [0, 2]
            ends = rays.edges[[first, first + 1, last - 1, last]].reshape(2, 2, 2).mean(axis=1)
            points, directions = (a[0] for a in rays.views([view]).through(ends))
            for side in np.flatnonzero([first > 0, last < cells]):
                normal = np.array([directions[side, 1], -directions[side, 0]])
                normals.append(normal * np.sign(normal @ (points[side] - points[1 - side])))
                distances.append(normals[-1] @ points[side])
        return cls(np.reshape(normals, (-1, 2)), np.array(distances))

    def hull(self, space: Space) -> Array:
        """The pixels of the x-y plane that lie at least partly within every line."""
        x, y = np.ix_(*space.grid.coord_vectors[:2])
        inside = np.ones(space.shape[:2], bool)
        margins = 0.5 * np.abs(self.normals) @ space.cell_sides[:2]
        for (nx, ny), distance in zip(self.normals, self.distances + margins, strict=True):
            inside &= nx * x <= distance - ny * y
        return inside

    def disc(self, space: Space) -> Array:
        """The pixels whose centres lie in the circle that best touches the lines."""
        system = np.column_stack([self.normals, np.ones(len(self.normals))])
        (centre_x, centre_y, radius), _, rank, _ = np.linalg.lstsq(system, self.distances)
        if rank < 3:
            raise InputError("A disc needs both edges of its shadow, in at least two views.")
        x, y = np.ix_(*space.grid.coord_vectors[:2])
        return np.hypot(x - centre_x, y - centre_y) <= radius


def air_threshold(sinogram: Array) -> float:
    """A level that rays through air stay below, judged from the detector's darker border."""
    width = max(1, sinogram.shape[1] // 50)
    air = min(
        sinogram[:, :width], sinogram[:, -width:], key=lambda border: float(np.median(border))
    )
    level, peak = float(np.median(air)), float(np.percentile(sinogram, 99.9))
    if level > 0.1 * peak:  # no air in sight
        return 0.01 * peak
    return level + max(4 * float(np.median(np.abs(air - level))) / 0.6745, 0.005 * (peak - level))


def slice_sinograms(A: Projector, y: Array) -> list[Array]:
    """The sinogram of each image slice."""
    if A.domain.ndim == 2:
        return [y]
    if not isinstance(A._projection, StackProjection):
        raise InputError("This works on 2-D scans and parallel-beam stacks.")
    rows = cell_edges(A.geometry.det_partition, 1, "detector rows") + A.geometry.det_pos_init[2]
    return [
        y @ share for share in overlaps(cell_edges(A.domain.partition, 2, "pixels"), rows).toarray()
    ]


def support(A: Any, y: Any, *, shape: str = "hull", threshold: float | None = None) -> Array:
    """A mask of where the object can be, from the rays through air. Slice by slice in 3-D.

    Use it as ``bounds=(0, np.where(mask, np.inf, 0))``, or ``(0, largest_value * mask)``.

    Parameters
    ----------
    A : Projector
    y : array
        Line integrals.
    shape : {"hull", "disc"}
        The convex hull, which on a short arc reaches far along the rays, or a fitted disc.
    threshold : float, optional
        Rays below it pass through air. The default allows for the noise and offset seen at the
        detector's border. For a disc, whose edge is steep, it is at least 5 % of the peak.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((64, 64)), orc.parallel_beam([0, 0.5, 1], 256, 0.25))
    >>> y = orc.simulate.line_integrals(A, orc.phantoms.disc(20, center=(5, 0)))
    >>> round(float(np.sqrt(orc.support(A, y, shape="disc").sum() / np.pi)))
    20
    """
    A, is_disc = as_projector(A), one_of(shape, "shape", ("hull", "disc")) == "disc"
    masks = []
    for sinogram in slice_sinograms(A, array_in(A.range, y, "y")):
        if threshold is None:
            level = max(air_threshold(sinogram), 0.05 * is_disc * float(sinogram.max()))
        else:
            level = finite(threshold, "threshold")
        outline = Outline.of(A._rays, sinogram, level)
        if np.any(sinogram > level):
            masks.append(outline.disc(A.domain) if is_disc else outline.hull(A.domain))
        else:
            masks.append(np.zeros(A.domain.shape[:2], bool))
    return np.dstack(masks).reshape(A.domain.shape)
