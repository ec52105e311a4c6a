"""A rough image of a whole object that exceeds the user's grid.

It is made on a coarse grid first, and then on grids twice as fine, down to the user's pixels. A
fine grid that would cost too much covers only the user's grid and a collar. What lies beyond the
collar is then kept from the coarser grid.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from odlrecon.methods.defaults import scales
from odlrecon.methods.defaults.body import Body
from odlrecon.methods.defaults.repeated_ends import RepeatedEnds
from odlrecon.methods.defaults.starts import smooth_start
from odlrecon.operators.algebra.base import Diagonal
from odlrecon.operators.algebra.expressions import apply
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.potential_sum import PotentialSum
from odlrecon.operators.functionals.potentials import Hyperbola
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array, Bounds, Functional, Geometry, Space
from odlrecon.operators.support.typical import typical_value
from odlrecon.operators.tomography.extent.overflow import Overflow
from odlrecon.operators.tomography.forward_model import PlainScan
from odlrecon.operators.tomography.geometry import cell_at_axis
from odlrecon.operators.tomography.grids import grid_around, on_grid
from odlrecon.operators.tomography.kernels.rays import cell_edges
from odlrecon.operators.tomography.resampling import resampled, share_inside
from odlrecon.operators.tomography.view_subsets import spread_views
from odlrecon.preprocessing.binning import BinnedScan, binned
from odlrecon.solvers.parts.projected_lbfgs import MEMORY, few_iterations

_COARSEST = {2: 48, 3: 36}  # pixels across the first grid, roughly, by the number of dimensions
_FIELD_PIXELS = 16  # the fewest across the field of a truncated scan, roughly
_FIRST_ITERATIONS = 40
_TRUNCATED_ITERATIONS = 200  # on the first grid, where the data barely fix the image's level
_LATER_ITERATIONS = 20
_LARGEST_COST = 2.5  # of one grid, relative to the user's. A cost is pixels times views.
_SMALL_COST = 3e7  # which any grid may have
_COLLAR_PIXELS = 12
_COLLAR_SHARE = 0.12  # of the user's grid, if that is more
_BEYOND_FIELD = 0.3  # κ outside the field of a truncated scan, so that the field is the flatter
_TEST_PIXELS = 32  # the fewest across the user's grid, for the test of whether it is enough
_TRUNCATED_SLACK = 2.5  # on that test, since the many pixels beyond the field also fit noise
_LEAST_PILE_UP = 1.03
_NEAR_BODY = 1.2  # of its size
_FAR_PULL = 10  # towards air beyond that, relative to the pull on the field
_EVEN, _UNEVEN = 0.03, 0.3  # a body's misfit


@dataclass(frozen=True)
class Layer:
    """An image and its grid."""

    image: Array
    space: Space

    def on(self, space: Space) -> Array:
        return resampled(self.image, self.space, space, extend_z=True)

    def outside(self, inner: Space) -> Layer:
        """The same, with zeros where the grid ``inner`` lies."""
        shares = [
            share_inside(cell_edges(self.space.partition, axis, "pixels"), low, high)
            for axis, (low, high) in enumerate(zip(inner.min_pt, inner.max_pt, strict=True))
        ]
        inside = math.prod(np.ix_(*shares))
        return Layer((self.image * (1 - inside)).astype(self.image.dtype), self.space)


def rough_image(
    scan: PlainScan, overflow: Overflow, bounds: Bounds, body: Body | None = None
) -> list[Layer] | None:
    """Layers from the coarsest to the finest, whose sum is the object.

    The last has the user's pixels, and covers the user's grid. The result is None if that grid
    turns out to explain the data by itself. ``body`` is that of a larger scan, which this one is a
    part of.
    """
    problem = _Problem(scan, overflow, bounds)
    space = scan.projector.domain
    levels = problem.coarsest_level
    own_across = ((space.max_pt - space.min_pt) / space.cell_sides[:2].min())[:2].max()
    test_level = min(max(0, math.floor(math.log2(own_across / _TEST_PIXELS))), levels)
    layer = problem.first_layer(body)
    may_fit = not overflow.certain
    for level in reversed(range(levels + 1)):
        if level < levels:
            layer = problem.finer_layer(layer, level)
        # A coarse grid is a cheap test. But only the finest shows an overflow of one pixel.
        if may_fit and level in (test_level, 0):
            may_fit = problem.fits_after_all(layer, level)
    if may_fit:
        return None
    if problem.body is not None and problem.body.misfit > _UNEVEN and not overflow.sees_air:
        warn(
            "The projections are truncated on all sides, and the object is far from an even oval. "
            "So the image's level is uncertain, perhaps by 10 % or more."
        )
    return [*problem.finished, layer]


def fitted_body(scan: PlainScan, overflow: Overflow) -> Body:
    return Body.fitted(_Problem(scan, overflow, None).coarsest_term(), overflow.field)


class _Problem:
    """The scan at every level. Level n has pixels 2ⁿ times as wide as the user's."""

    def __init__(self, scan: PlainScan, overflow: Overflow, bounds: Bounds) -> None:
        self.scan = scan
        self.overflow = overflow
        self.bounds = bounds
        self.space = scan.projector.domain
        self.finished: list[Layer] = []
        self.body: Body | None = None
        across = ((overflow.high - overflow.low) / self.space.cell_sides)[:2].max()
        coarseness = across / _COARSEST[self.space.ndim]
        if overflow.truncated:  # the box is then a guess, and can be far too wide
            in_field = 2 * overflow.field / self.space.cell_sides[:2].min()
            coarseness = min(coarseness, in_field / _FIELD_PIXELS)
        self.coarsest_level = max(0, round(math.log2(coarseness)))

    def coarsest_term(self) -> LeastSquares:
        grid = self._grid(self.coarsest_level, self.overflow.low, self.overflow.high)
        return self._data_term(grid, self._binned(grid))

    def first_layer(self, like: Body | None) -> Layer:
        data = self.coarsest_term()
        grid = data.domain
        if self.overflow.truncated:
            self.body = Body.fitted(data, self.overflow.field, like)
            return self._improved(data, self.body.image(grid), _TRUNCATED_ITERATIONS)
        return self._improved(data, smooth_start(data), _FIRST_ITERATIONS)

    def finer_layer(self, coarse: Layer, level: int) -> Layer:
        low, high = coarse.space.min_pt, coarse.space.max_pt
        if not self.finished:
            low, high = self.overflow.low, self.overflow.high
        grid = self._grid(level, low, high)
        small = self._binned(grid)
        affordable = max(_LARGEST_COST * self.space.size * len(self.scan.data), _SMALL_COST)
        if grid.size * len(small.data) > affordable:
            sizes = self.space.max_pt - self.space.min_pt
            collar = np.maximum(_COLLAR_PIXELS * grid.cell_sides, _COLLAR_SHARE * sizes)
            low = np.maximum(low, self.space.min_pt - collar)
            high = np.minimum(high, self.space.max_pt + collar)
            grid = self._grid(level, low, high)
            self.finished.append(coarse.outside(grid))
        return self._improved(self._data_term(grid, small), coarse.on(grid), _LATER_ITERATIONS)

    def fits_after_all(self, layer: Layer, level: int) -> bool:
        """Whether the user's grid alone explains the data as well, and with no bright face.

        That is so for simulated data, when the phantom was cut off at the grid's border.
        """
        small = self._binned(layer.space)
        own = self._grid(level, self.space.min_pt, self.space.max_pt)
        projector = on_grid(self.scan.projector, own, small.geometry)
        alone = LeastSquares(projector, small.data, small.weights)
        cropped = layer.on(own)
        penalty = _Strength.of(alone, cropped).penalty(own)
        confined = self._minimise(alone + penalty, cropped, _LATER_ITERATIONS, self.bounds)
        with_outside = self._data_term(layer.space, small)(layer.image) + penalty(cropped)
        slack = _TRUNCATED_SLACK if self.overflow.truncated else 1
        as_good = alone(confined) + penalty(confined) < slack * with_outside
        return as_good and self.overflow.pile_up(confined) < _LEAST_PILE_UP

    def _improved(self, data: LeastSquares, start: Array, n_iter: int) -> Layer:
        grid = data.domain
        strength = _Strength.of(data, start)
        objective = data + self._penalty(grid, strength)
        bounds = self.bounds
        if bounds is not None and self.body is not None:
            # Beyond the field a bound of zero would rectify the noise, and so add matter.
            bounds = (np.where(self._in_field(grid), 0, -strength.noise), None)
        repeat = RepeatedEnds.of(data.operator)
        if repeat is None:
            return Layer(self._minimise(objective, start, n_iter, bounds), grid)
        return Layer(apply(repeat, self._minimise(objective @ repeat, start, n_iter, bounds)), grid)

    def _grid(self, level: int, low: Array, high: Array) -> Space:
        """A grid over a box, whose pixels divide the user's grid evenly."""
        sides = self.space.cell_sides
        wanted = np.maximum(sides, 2**level * sides[:2].min())
        counts = np.ceil(self.space.shape * sides / wanted - 1e-6).astype(int)
        return grid_around(self.space, low, high, counts)

    def _binned(self, grid: Space) -> BinnedScan:
        """The scan with no more views and cells than the grid needs."""
        scan = self.scan
        geometry = self.scan.projector.geometry
        pixel = np.array([grid.cell_sides[:2].min(), *grid.cell_sides[2:]])
        factors = (pixel / cell_at_axis(geometry) + 0.01).astype(int)
        factors = np.clip(factors, 1, np.maximum(np.array(scan.data.shape[1:]) // 8, 1))
        turns = max(np.ptp(geometry.angles) / (2 * np.pi), 1)
        count = int(1.5 * max(*grid.shape[:2], 32) * turns)
        views = spread_views(scan.weights, len(scan.data), count)
        return binned(geometry, scan.data, scan.weights, views, factors, self.overflow.rows)

    def _data_term(self, grid: Space, small: BinnedScan) -> LeastSquares:
        rest = small.data - projection(self.finished, self.scan, small.geometry)
        return LeastSquares(on_grid(self.scan.projector, grid, small.geometry), rest, small.weights)

    def _penalty(self, grid: Space, strength: _Strength) -> Functional:
        """In a truncated scan it acts on the difference from the body.

        A penalty on the image itself would spread the object over the whole grid, since a thinner
        object has lower edges.
        """
        if self.body is None:
            return strength.penalty(grid)
        penalty = strength.penalty(grid, np.where(self._in_field(grid), 1, _BEYOND_FIELD))
        if self.body.misfit < _EVEN:
            # Most of the field has the body's value, and should keep it. Far from the body is air,
            # whose many pixels would otherwise take up matter to fit the errors of the grid.
            is_far = self.body.image(grid, scale=_NEAR_BODY) == 0
            pull = Diagonal(grid, np.where(self._in_field(grid), 1, _FAR_PULL * is_far))
            penalty += strength.factor * PotentialSum(grid, Hyperbola(strength.edge)) @ pull
        return penalty.translated(self.body.image(grid))

    def _in_field(self, grid: Space) -> Array:
        x, y = grid.meshgrid[:2]
        centre = self.scan.projector.geometry.translation
        return np.hypot(x - centre[0], y - centre[1]) < self.overflow.field

    @staticmethod
    def _minimise(objective: Functional, start: Array, n_iter: int, bounds: Bounds) -> Array:
        return few_iterations(
            objective, Box(objective.domain, bounds), start, n_iter, memory=MEMORY
        )


@dataclass(frozen=True)
class _Strength:
    """A mild, edge-preserving penalty: its force on a pixel, and the smallest step that is an edge."""

    force: float
    edge: float
    noise: float  # of a pixel

    @classmethod
    def of(cls, data: LeastSquares, image: Array) -> _Strength:
        typical = typical_value(image) or 1.0
        noise = data.noise.in_object
        column = scales.column_norm(data.operator, image, data.weights)
        path = scales.ray_in_pixel(data) or 0.0
        error = math.hypot(noise, 0.1 * typical * path)  # the grid adds to the noise
        return cls(column * error, 0.01 * typical, error / (column or 1))

    def penalty(self, grid: Space, kappa: Array | None = None) -> Functional:
        slanted: dict[tuple[int, ...], float] = {}
        if grid.ndim == 3:  # of the neighbours in the next slice, the nearest is enough
            slanted = {(x, y, 1): 0 for x in (-1, 0, 1) for y in (-1, 0, 1) if x or y}
        roughness = Roughness(grid, Hyperbola(self.edge), kappa=kappa, directions=slanted)
        return self.factor * roughness

    @property
    def factor(self) -> float:
        return self.force / (2 * self.edge)


def projection(layers: list[Layer], scan: PlainScan, geometry: Geometry) -> Array | float:
    """The line integrals of the sum of the layers."""
    return sum(apply(on_grid(scan.projector, part.space, geometry), part.image) for part in layers)
