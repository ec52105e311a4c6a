"""How far the object reaches in the x-y plane."""

from __future__ import annotations

import math

import numpy as np

from odlrecon.operators.support.types import Array, Operator, Space
from odlrecon.operators.tomography.extent.shadow import first_and_last
from odlrecon.operators.tomography.kernels.rays import Rays
from odlrecon.operators.tomography.redundancy import Coverage

_FARTHEST = 4  # times the detector's reach: the limit on continuing a truncated shadow
SLACK = 0.04  # of the object's radius, between the object and the box
_IRREGULAR = 0.06  # the lines' distance from an oval, relative to its size
_BEYOND_FIELD = 1.4  # times the field: the least reach of an irregular, truncated object
_ERROR_MARGIN = 2  # standard errors
_LEAST_AIR = 0.02  # of the usable rays, if the scan sees around the object
_HOLE = 3  # so many rays of no weight, side by side, can hide the end of a shadow
_OUTWARDS = np.array([-1, 1])  # at the first and the last column
_AXES = np.array([[-1.0, 0], [0, -1], [1, 0], [0, 1]])  # the outward normals of a box


class Tangents:
    """Lines that touch the object in the x-y plane: two from each view.

    A line is ``normal · (point − centre) = distance``, with the centre on the rotation axis.
    Matter surely reaches as far as ``seen``. Where the shadow runs off the detector, its end is
    guessed from its curvature.
    """

    def __init__(self, A: Operator, rays: Rays, matter: Array, usable: Array, size: Array) -> None:
        # Seen along z, a ray has matter if any row has.
        matter, usable, size = (values.max(axis=2) for values in (matter, usable, size))
        self.sees_air = bool(np.sum(usable & ~matter) > _LEAST_AIR * usable.sum())
        lit = np.flatnonzero(matter.any(axis=1))
        matter, usable, size = matter[lit], usable[lit], size[lit]
        self.centre = np.asarray(A.geometry.translation[:2], float)
        across, offsets = lines_through_edges(rays.views(lit), self.centre)
        self.field = float(np.abs(offsets).max())

        # Each line passes the inner edge of the outermost cell with matter.
        ends = first_and_last(matter)
        inner_edges = np.arange(len(lit))[:, None], ends + np.array([1, 0])
        normals = _OUTWARDS[:, None] * across[inner_edges]
        seen = _OUTWARDS * offsets[inner_edges]

        counts = np.broadcast_to(_sides_that_count(offsets, A.geometry.angles), ends.shape)
        is_cut, is_hidden = _unseen_ends(ends, usable, counts)
        if not self.sees_air:  # so the weights themselves truncate the scan
            is_cut = is_cut | is_hidden
            is_hidden = np.zeros_like(is_hidden)
        centres = (offsets[:, 1:] + offsets[:, :-1]) / 2
        guessed = _OUTWARDS * np.take_along_axis(centres, ends, axis=1)
        if is_cut.any():
            guessed = np.where(is_cut, _continued(centres, size, matter, ends), guessed)
        self.is_cut = bool(is_cut.any())
        self.normals = normals[counts]
        self.seen = seen[counts]
        telling = counts & ~is_hidden
        if telling.sum() < is_hidden.sum() / 2:  # too few for an oval, so take the outermost lines
            telling = _outermost(normals, np.where(counts, guessed, -np.inf)) & counts
        self._reach, self._gap = self._reach_along_axes(normals[telling], guessed[telling])
        self.radius = float(max(np.percentile(guessed[counts], 95), self._reach.max()))

    def _reach_along_axes(self, normals: Array, distances: Array) -> tuple[Array, float]:
        """The object's reach along −x, −y, x and y, and the widest angle with no line.

        An oval is fitted to the lines, for the directions that no view shows. What the oval
        misses is interpolated between the lines.
        """
        from scipy.ndimage import median_filter

        angles = np.arctan2(normals[:, 1], normals[:, 0])
        order = np.argsort(angles)
        angles = angles[order]
        distances = distances[order]
        if self.is_cut:
            distances = median_filter(distances, min(5, len(distances)), mode="wrap")
        wanted = np.arctan2(_AXES[:, 1], _AXES[:, 0])

        def harmonics(t: Array) -> Array:
            return np.column_stack([t**0, np.cos(t), np.sin(t), np.cos(2 * t), np.sin(2 * t)])

        basis = harmonics(angles)
        stiffness = len(angles) * np.diag([0, 1e-4, 1e-4, 1e-3, 1e-3])
        oval = np.linalg.solve(basis.T @ basis + stiffness, basis.T @ distances)
        rest = np.interp(wanted, angles, distances - basis @ oval, period=2 * np.pi)
        gap = float(np.diff(angles, append=angles[0] + 2 * np.pi).max())
        reach = harmonics(wanted) @ oval + rest
        if self.is_cut and np.std(distances - basis @ oval) > _IRREGULAR * distances.mean():
            # Parts such as arms may lie wholly beyond the field, where no line touches them.
            reach = np.maximum(reach, _BEYOND_FIELD * self.field)
        return reach, gap

    def beyond(self, space: Space, blur: float, slack: float) -> tuple[Array, Array, bool]:
        """The corners of a box around the grid and the object, and if the overflow is certain."""
        low, high = space.min_pt[:2] - self.centre, space.max_pt[:2] - self.centre
        pixel = float(space.cell_sides[:2].max())
        allowed = 0.1 * pixel + 1.5 * blur
        grid_reach = np.maximum(self.normals * low, self.normals * high).sum(axis=1)
        lines_outside = np.sum(self.seen > grid_reach + allowed)
        certain = bool(lines_outside > min(len(self.seen) // 20, 2))
        sides = np.concatenate([-low, high])
        if not (certain or np.any(self._reach > sides + allowed + 0.15 * pixel)):
            return space.min_pt[:2], space.max_pt[:2], False

        # Where no view looks, as in a short arc, the oval is less sure.
        share = (slack if self.is_cut else SLACK) + 0.2 * math.sin(self._gap / 2) ** 2
        margins = np.maximum(self._reach + share * self.radius + 2 * pixel - sides, 0)
        return space.min_pt[:2] - margins[:2], space.max_pt[:2] + margins[2:], certain


def lines_through_edges(rays: Rays, centre: Array) -> tuple[Array, Array]:
    """For the ray through each cell's edge: its normal, and its distance from the centre.

    The normal points towards higher columns, so the signed distance rises with the column.
    """
    points, directions = rays.through(rays.edges)
    across = np.stack([directions[..., 1], -directions[..., 0]], axis=-1)
    to_next_edge = points[:, 1] - points[:, 0]
    across *= np.sign(np.sum(across[:, 0] * to_next_edge, axis=-1))[:, None, None]
    return across, np.sum(across * (points - centre), axis=-1)


def _sides_that_count(offsets: Array, angles: Array) -> Array:
    """On a full turn, the long side of an offset detector sees all that the short side does."""
    sides = _OUTWARDS * offsets[:, [0, -1]].mean(axis=0)
    if np.ptp(sides) > 0.05 * sides.sum() and Coverage.of(angles).closed:
        return sides == sides.max()
    return np.array([True, True])


def _unseen_ends(ends: Array, usable: Array, counts: Array) -> tuple[Array, Array]:
    """Which shadows run off the detector, and which end somewhere among rays of no weight."""
    view = np.arange(len(ends))[:, None, None]
    next_cells = ends[..., None] + _OUTWARDS[:, None] * np.arange(1, _HOLE + 1)
    padded = np.pad(usable, ((0, 0), (_HOLE, _HOLE)))
    is_unseen = counts & ~padded[view, next_cells + _HOLE].any(axis=2)
    at_border = np.abs(ends - first_and_last(usable.max(axis=0, keepdims=True))) < _HOLE
    return is_unseen & at_border, is_unseen & ~at_border


def _outermost(normals: Array, distances: Array) -> Array:
    """A mask of the line that lies furthest out in each of twelve directions."""
    sectors = np.floor(np.arctan2(normals[..., 1], normals[..., 0]) / (np.pi / 6)).astype(int) % 12
    furthest = np.full(12, -np.inf)
    np.maximum.at(furthest, sectors, distances)
    return distances == furthest[sectors]


def _continued(centres: Array, size: Array, matter: Array, ends: Array) -> Array:
    """How far from the axis each end of each shadow would reach on a wider detector.

    The curve is fitted to the outer part of the shadow, and again to its very end, in case a dense
    core lies in a wide holder. The larger reach counts.
    """
    place = (np.arange(size.shape[1]) - ends[:, :1]) / np.maximum(np.ptp(ends, axis=1), 1)[:, None]
    farthest = _FARTHEST * np.abs(centres).max()
    reach = np.abs(np.take_along_axis(centres, ends, axis=1))
    for side, from_end in enumerate([place, 1 - place]):
        for share in (0.3, 0.08):
            root = _root_of_disc(
                centres**2, size.astype(np.float64) ** 2, matter & (from_end < share)
            )
            reach[:, side] = np.fmax(reach[:, side], root)
    return np.minimum(reach, farthest)


def _root_of_disc(s2: Array, y2: Array, used: Array) -> Array:
    """Where ``y² = a − b s²`` reaches zero in each view. A disc's chords y follow that curve.

    s is the distance from the axis. The slope is taken as steep as its error allows, so that noise
    does not widen the object. The root is NaN where too few cells are used.
    """
    count = used.sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean_s2, mean_y2 = (np.sum(used * values, axis=1) / count for values in (s2, y2))
        spread = used * (s2 - mean_s2[:, None])
        size = np.sum(spread**2, axis=1)
        slope = np.sum(spread * y2, axis=1) / size
        misfit = used * (y2 - mean_y2[:, None] - slope[:, None] * spread)
        slope -= np.sqrt(np.sum(misfit**2, axis=1) / (count - 2) / size) * _ERROR_MARGIN
        root = np.where(slope < 0, np.sqrt(mean_s2 - mean_y2 / slope), np.inf)
    return np.where(count > 4, root, np.nan)
