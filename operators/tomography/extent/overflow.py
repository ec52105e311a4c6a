"""Find out from the data whether the object exceeds the grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Operator, Space
from odlrecon.operators.tomography.extent.findings import Findings
from odlrecon.operators.tomography.extent.heights import Heights
from odlrecon.operators.tomography.extent.outline import SLACK, Tangents
from odlrecon.operators.tomography.extent.shadow import shadow, shows_an_object
from odlrecon.operators.tomography.kernels.rays import Rays, row_edges
from odlrecon.operators.tomography.projector import rays_in

_FAINT = 0.1  # of the image's largest value
_ROOMY_SLACK = 0.2


@dataclass(frozen=True)
class Overflow:
    """Matter that lies outside a grid.

    Attributes
    ----------
    low, high : array
        The corners of a box that holds the grid, and all the matter that the rays cross.
    certain : bool
        Whether rays that miss the grid cross matter. Otherwise the shadow only suggests it, by
        running off the detector.
    truncated : bool
        Whether the shadow runs off the detector's sides.
    sees_air : bool
        Whether some rays pass beside the object.
    field : float
        How far from the axis the detector sees.
    rows : slice
        The detector rows that matter to the grid.
    space : Space
        The grid.
    """

    low: Array
    high: Array
    certain: bool
    truncated: bool
    sees_air: bool
    field: float
    rows: slice
    space: Space

    def pile_up(self, image: Array) -> float:
        """How much brighter a face of the image is than the planes behind it.

        A grid that is too small collects the missing matter in its faces. Only those faces count
        that the object may cross. The image may have larger pixels than the grid.
        """
        from scipy.ndimage import uniform_filter

        ratios = [0.0]
        crossed = [self.low < self.space.min_pt, self.high > self.space.max_pt]
        for axis in range(image.ndim):
            planes = np.moveaxis(image, axis, 0)
            depth = min(max(len(planes) // 16, 3), len(planes) // 2)
            for inwards, sides in zip((planes, planes[::-1]), crossed, strict=True):
                if sides[axis] and depth > 0:
                    outer = np.abs(inwards[: depth + 1])
                    where_bright = uniform_filter(outer[0], 7)
                    face, *behind = (dot(where_bright, plane) for plane in outer)
                    # A face that holds only noise and streaks has collected nothing.
                    if where_bright.max() > _FAINT * np.abs(image).max():
                        ratios.append(face / max(behind) if any(behind) else np.inf)
        return float(max(ratios))


def find_overflow(
    A: Operator, findings: Findings, *, all_rows: bool = False, roomy: bool = False
) -> Overflow | None:
    """Where the object exceeds the projector's grid, or None if it fits.

    The slices of a parallel beam are independent. So rows that see no slice of the grid are
    ignored, unless ``all_rows`` is set. With ``roomy``, the box around a truncated object is
    wider, since its size is a guess.
    """
    space = A.domain
    try:
        all_rays = rays_in(A)
    except InputError:  # one of ODL's geometries that we cannot trace
        return None
    data, usable = findings.sample
    blur = _blur(A)
    rows = slice(None)
    if space.ndim == 3 and not all_rays.divergent and not all_rows:
        rows = _rows_on_grid(A, blur)
        if rows != slice(0, data.shape[2]):
            usable = usable & np.isin(range(data.shape[2]), range(rows.start, rows.stop))
    if usable.any(axis=(0, 2)).sum() < 8:
        return None
    matter, size, _ = findings.shadow if usable is findings.sample[1] else shadow(data, usable)
    if not matter.any():
        return None

    rays = all_rays.views(findings.views)
    outline = Tangents(A, rays, matter, usable, size)
    low, high, certain = outline.beyond(space, blur, _ROOMY_SLACK if roomy else SLACK)
    if space.ndim == 3:
        heights = Heights(A, findings.views, rays, matter, usable, outline.radius)
        bottom, top, surely = heights.beyond(space, blur)
        low, high = np.append(low, bottom), np.append(high, top)
        certain = certain or surely
    if np.array_equal(low, space.min_pt) and np.array_equal(high, space.max_pt):
        return None
    if not shows_an_object(data, usable):
        return None
    low, high = _clear_of_source(low, high, space, all_rays)
    return Overflow(
        low, high, certain, outline.is_cut, outline.sees_air, outline.field, rows, space
    )


def _blur(A: Operator) -> float:
    """How far a collimator spreads the shadow: two standard deviations at the axis."""
    collimator = getattr(A, "collimator", None)
    return 0.0 if collimator is None else 2 * collimator.sigma(float(np.max(collimator.radius)))


def _rows_on_grid(A: Operator, blur: float) -> slice:
    edges = row_edges(A.geometry) + A.geometry.det_pos_init[2]
    margin = blur - 0.01 * (edges[1] - edges[0])
    below = np.sum(edges[1:] <= A.domain.min_pt[2] - margin)
    return slice(int(below), int(np.sum(edges[:-1] < A.domain.max_pt[2] + margin)))


def _clear_of_source(low: Array, high: Array, space: Space, rays: Rays) -> tuple[Array, Array]:
    """The box, with its margins in the plane narrowed until the source stays outside."""
    if not rays.divergent:
        return low, high
    sources = rays.source[:, :2]
    room = 0.03 * (high - low)[:2] + space.cell_sides[:2]
    for _ in range(40):
        if not np.all((sources > low[:2] - room) & (sources < high[:2] + room), axis=1).any():
            break
        low[:2] += 0.1 * (space.min_pt - low)[:2]
        high[:2] += 0.1 * (space.max_pt - high)[:2]
    return low, high
