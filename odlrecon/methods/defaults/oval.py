"""Fit an oval of even density, perhaps with a denser rim, to the views of one slice.

Inserts and holes would bias a plain fit. So they are found along with it, as an image that is zero
in most pixels and flat in the others.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import odl

from odlrecon.methods.defaults import scales
from odlrecon.operators.algebra.base import LinearArrayOperator
from odlrecon.operators.algebra.expressions import apply
from odlrecon.operators.algebra.extending import linear_operator
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.potential_sum import PotentialSum
from odlrecon.operators.functionals.potentials import Hyperbola
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.types import Array, Operator, Space
from odlrecon.operators.tomography.extent.noise_level import find_noise
from odlrecon.operators.tomography.extent.outline import lines_through_edges
from odlrecon.operators.tomography.kernels.plane import PlaneProjection
from odlrecon.operators.tomography.kernels.rays import cell_edges
from odlrecon.operators.tomography.projector import rays_in
from odlrecon.solvers.parts.projected_lbfgs import MEMORY, few_iterations

# The fit works on numbers without units, in the order of the fields of `Oval`.
_FIRST = (0, 0, 0.8, 0.75, 0.1, 0.3)
_LIMITS = np.array([[-1, -1, 0.01, 0.01, -9, 0, 0, 0.03], [1, 1, 1, 1, 9, 99, 99, 0.2]])
_OUTLIER = 0.02  # of the longest line integral, in the first fit
_EVALUATIONS = 15  # in each fit
_ITERATIONS = 30  # for the inserts, between two fits
_ALTERNATIONS = (2, 3)  # without the rim, and then with it
_UNFIT = 0.15  # a misfit at which inserts are no longer the exception, and a plain fit is better
_FORCE = 0.5  # of the penalty on the inserts, relative to the noise in the gradient


class Oval(NamedTuple):
    """An ellipse of one value. The outer share ``thickness`` of its radius has ``rim`` added."""

    x: float
    y: float
    a: float
    b: float
    rotation: float
    value: float
    rim: float = 0.0
    thickness: float = 0.08

    def _layers(self, size: Array | float) -> list[tuple[float, Array | float]]:
        """The values and sizes of two ellipses that add up to it."""
        inner = np.sqrt(np.maximum(size**2 - 1 + (1 - self.thickness) ** 2, 1e-12))
        return [(self.value + self.rim, size), *([(-self.rim, inner)] if self.rim else [])]

    def shadows(self, normals: Array, offsets: Array, size: float = 1) -> Array:
        """Its mean line integral in each cell, whose edges are the lines ``normal · point = offset``."""
        cosine = normals @ [np.cos(self.rotation), np.sin(self.rotation)]
        reach = np.sqrt((self.a * cosine) ** 2 + self.b**2 * (1 - cosine**2))
        miss = (offsets - normals @ [self.x, self.y]) / reach
        area = np.zeros_like(miss)
        for value, radius in self._layers(max(size, 1e-6)):
            u = np.clip(miss / radius, -1, 1)
            area += value * radius**2 * (u * np.sqrt(1 - u * u) + np.arcsin(u))
        return 2 * self.a * self.b * np.diff(area) / np.diff(miss) / (reach[:, 1:] + reach[:, :-1])

    def at(self, x: Array, y: Array, size: Array | float, pixel: float) -> Array:
        """Its values at points, with edges that are one pixel wide."""
        turned = (x - self.x + 1j * (y - self.y)) * np.exp(-1j * self.rotation)
        through = np.hypot(turned.real / self.a, turned.imag / self.b)
        pixels = min(self.a, self.b) / pixel
        return np.sum(
            [v * np.clip(pixels * (r - through) + 0.5, 0, 1) for v, r in self._layers(size)], 0
        )


def fitted_oval(A: Operator, y: Array, known: Array, field: float) -> tuple[Oval, float]:
    """The oval, which is no wider than the grid of ``A``, and its relative misfit within the field."""
    from scipy.optimize import OptimizeResult, least_squares

    lines = lines_through_edges(rays_in(A), np.zeros(2))
    inserts = _Inserts(A, known)
    plane = inserts.domain
    unit = float(plane.partition.extent.max()) / 2
    longest = float(y.flat[np.abs(y).argmax()] or 1)
    origin = np.pad(plane.partition.mid_pt, (0, 6))
    units = np.array([*[unit] * 4, 1, longest / unit, longest / unit, 1])

    def oval_of(numbers: Array) -> Oval:
        return Oval(*(origin[: len(numbers)] + units[: len(numbers)] * numbers))

    def fit(target: Array, first: Sequence[float], **options: Any) -> OptimizeResult:
        def misses(numbers: Array) -> Array:
            return (known * (oval_of(numbers).shadows(*lines) - target)).ravel() / longest

        limits = _LIMITS[:, : len(first)]
        options |= {"bounds": limits, "max_nfev": _EVALUATIONS, "ftol": 1e-3}
        return least_squares(misses, np.clip(first, *limits), **options)

    best = fit(y, _FIRST, loss="cauchy", f_scale=_OUTLIER)
    value = abs(oval_of(best.x).value) or 1.0
    in_field = (
        np.hypot(
            *np.subtract(
                np.broadcast_arrays(*plane.meshgrid), A.geometry.translation[:2, None, None]
            )
        )
        < field
    )
    noise = math.hypot(find_noise(y, 1.0 * known).overall, 0.1 * value * plane.cell_sides[0])
    sparse = Hyperbola(0.01 * value)
    force = _FORCE * noise * scales.column_norm(inserts, 1.0 * in_field)
    penalty = force / (2 * sparse.delta) * (Roughness(plane, sparse) + PotentialSum(plane, sparse))
    image = np.zeros(plane.shape)
    rest = y
    for step in range(sum(_ALTERNATIONS)):
        if step == _ALTERNATIONS[0]:  # a body with a rim is smaller than an even one that fits
            centre, sides, others = np.split(best.x, [2, 4])
            best = fit(
                rest,
                [*centre, *(0.85 * sides), *others, others[1], Oval._field_defaults["thickness"]],
            )
        # The inserts need not explain what a change of the oval could.
        beyond_oval = _projection_off(best.jac, inserts.range)
        misses = apply(beyond_oval, known * (y - oval_of(best.x).shadows(*lines)))
        objective = LeastSquares(beyond_oval @ inserts, misses) + penalty
        image = few_iterations(objective, Box(plane, None), image, _ITERATIONS, memory=MEMORY)
        rest = y - apply(inserts, image)
        best = fit(rest, best.x)
    oval = oval_of(best.x)
    misfit = float(np.median(np.abs(image[in_field]))) / (abs(oval.value) or value)
    return oval if misfit < _UNFIT else oval_of(fit(y, _FIRST).x), misfit


class _Inserts(LinearArrayOperator):
    """The projection of the x-y plane of a projector's grid, along the rays that are known."""

    def __init__(self, A: Operator, known: Array) -> None:
        grid = A.domain
        super().__init__(
            odl.uniform_discr(grid.min_pt[:2], grid.max_pt[:2], grid.shape[:2]), odl.rn(known.shape)
        )
        self._plane = PlaneProjection(
            rays_in(A), *(cell_edges(grid.partition, axis, "pixels") for axis in (0, 1))
        )
        self._known = known

    def _apply(self, x: Array) -> Array:
        return self._known * self._plane.forward(x)

    def _apply_transpose(self, y: Array) -> Array:
        return self._plane.transpose(self._known * y)


def _projection_off(columns: Array, space: Space) -> Operator:
    """The operator that removes from an element its part along the columns."""
    sizes, mixtures = np.linalg.eigh(np.einsum("ia,ib->ab", columns, columns))
    kept = sizes > 1e-10 * sizes.max()
    basis = np.einsum("ia,ab->bi", columns, mixtures[:, kept] / np.sqrt(sizes[kept]))

    def project(y: Array) -> Array:
        return y - np.einsum("b,bi", np.einsum("bi,i", basis, y.ravel()), basis).reshape(y.shape)

    return linear_operator(space, space, project, project)
