"""Find where the object is, from the edges of its shadow on the detector."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, ArrayLike, Space
from odlrecon.operators.support.validation import finite, one_of
from odlrecon.operators.tomography.extent.air import Air
from odlrecon.operators.tomography.kernels.rays import Rays, cell_edges, row_edges
from odlrecon.operators.tomography.kernels.stack import StackProjection, overlaps
from odlrecon.operators.tomography.projector import Projector
from odlrecon.preprocessing.bare_scan import bare_scan

_DISC_LEVEL = 0.05  # the lowest automatic threshold for a disc, as a share of the peak


@dataclass(frozen=True)
class Outline:
    """Tangent lines of an object, which lies where ``normals @ point <= distances``."""

    normals: Array
    distances: Array

    @classmethod
    def of(cls, rays: Rays, sinogram: Array, threshold: float | None = None) -> Outline:
        """Two lines from each view, but none where the shadow leaves the detector."""
        if threshold is None:
            threshold = air_threshold(sinogram)
        above = sinogram > threshold
        solid = above[:, 1:] & above[:, :-1]  # a lone cell is noise
        cells = sinogram.shape[1]
        normals = []
        distances = []
        for view in np.flatnonzero(solid.any(axis=1)):
            # The shadow lies between these two cell edges.
            first, last = np.flatnonzero(solid[view])[[0, -1]] + [0, 2]
            # The lines pass through the centres of its two outermost cells.
            ends = rays.edges[[first, first + 1, last - 1, last]].reshape(2, 2, 2).mean(axis=1)
            points, directions = (a[0] for a in rays.views([view]).through(ends))
            for side in np.flatnonzero([first > 0, last < cells]):
                normal = np.array([directions[side, 1], -directions[side, 0]])
                outward = normal * np.sign(normal @ (points[side] - points[1 - side]))
                normals.append(outward)
                distances.append(outward @ points[side])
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
    air = Air.of(sinogram, np.ones(sinogram.shape, bool), float(np.percentile(sinogram, 99.9)))
    if not air.is_seen:
        return 0.01 * air.peak
    return air.level + max(4 * air.noise, 0.005 * (air.peak - air.level))


def slice_sinograms(A: Projector, y: Array) -> list[Array]:
    """The sinogram of each image slice."""
    if A.domain.ndim == 2:
        return [y]
    if not isinstance(A._projection, StackProjection):
        raise InputError("This works on 2-D scans and parallel-beam stacks.")
    rows = row_edges(A.geometry) + A.geometry.det_pos_init[2]
    slices = cell_edges(A.domain.partition, 2, "pixels")
    return [y @ share for share in overlaps(slices, rows).toarray()]


def support(
    A: Projector,
    y: ArrayLike,
    *,
    shape: Literal["hull", "disc"] = "hull",
    threshold: float | None = None,
) -> Array:
    """Find a mask of where the object can be, from the rays that pass through air.

    In each view, the two edges of the object's shadow give two lines that touch the object. The
    mask lies between these lines. A 3-D scan is treated slice by slice.

    Give the mask to a method as ``bounds=(0, np.where(mask, np.inf, 0))``, or as
    ``bounds=(0, largest_value * mask)``.

    Parameters
    ----------
    A : Projector
        The projector of a 2-D scan, or of a 3-D parallel-beam scan.
    y : array-like
        The line integrals, in the shape of ``A.range``.
    shape : {"hull", "disc"}, default "hull"
        "hull" keeps every pixel that lies at least partly between all the lines. On a short arc,
        this convex hull reaches far along the rays. "disc" fits a circle to the lines.
    threshold : float, optional
        A ray whose line integral is below this passes through air. The default allows for the
        noise and the offset at the detector's border. For a disc, whose edge is steep, the default
        is at least 5 % of the largest line integral.

    Returns
    -------
    array of bool
        True where the object can be, in the shape of ``A.domain``.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((64, 64)), orc.parallel_beam([0, 0.5, 1], 256, 0.25))
    >>> y = orc.simulate.line_integrals(A, orc.phantoms.disc(20, center=(5, 0)))
    >>> round(float(np.sqrt(orc.support(A, y, shape="disc").sum() / np.pi)))
    20
    """
    A, y = bare_scan(A, y)
    is_disc = one_of(shape, "shape", ("hull", "disc")) == "disc"
    masks = []
    for sinogram in slice_sinograms(A, y):
        if threshold is None:
            lowest = _DISC_LEVEL * float(sinogram.max()) if is_disc else 0.0
            level = max(air_threshold(sinogram), lowest)
        else:
            level = finite(threshold, "threshold")
        outline = Outline.of(A.rays, sinogram, level)
        if np.any(sinogram > level):
            masks.append(outline.disc(A.domain) if is_disc else outline.hull(A.domain))
        else:
            masks.append(np.zeros(A.domain.shape[:2], bool))
    return np.dstack(masks).reshape(A.domain.shape)
