"""The PWLS problem in a box of voxels about one point, where it is cheap to solve."""

from __future__ import annotations

from typing import Any

import numpy as np
import odl

from odlrecon.methods.defaults.local_resolution import whole_spectrum
from odlrecon.operators.algebra.expressions import apply, apply_transpose, evaluate
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.linear_systems import conjugate_gradients
from odlrecon.operators.support.local_fourier import circulant_inverse, impulse, local_spectrum
from odlrecon.operators.support.types import Array, Operator
from odlrecon.operators.tomography.forward_model import factorize
from odlrecon.operators.tomography.projector import Projector, unchecked_projector

_SIDE = 12  # of the box, in widths of the response
_LEAST_SIDES = (32, 32, 16)  # in pixels
_TOL = 2e-4  # a looser one understates the width under a weak penalty
_MOST_ITERATIONS = 150


class Window:
    """AᵀWA and a quadratic penalty, in a box that holds a response of these ``widths`` in pixels.

    Attributes
    ----------
    point : tuple of int
        The point's index within the box.
    """

    def __init__(
        self, A: Operator, penalty: Roughness, point: tuple[int, ...], widths: Array
    ) -> None:
        space = A.domain
        size = np.maximum(np.ceil(_SIDE * widths).astype(int), _LEAST_SIDES[: space.ndim])
        size = np.minimum(size, space.shape)
        first = np.clip(point - size // 2, 0, space.shape - size)
        box = tuple(map(slice, first, first + size))
        self.point = tuple((point - first).tolist())
        self._impulse = impulse(tuple(size), self.point, space.dtype)
        pixels = odl.rn(size.tolist(), dtype=space.dtype.name)
        in_each_direction: tuple[Any, ...] = (..., *box)
        self._penalty = Roughness(pixels, kappa=penalty.kappa[in_each_direction])
        self._penalty.directions = penalty.directions

        # A projector is built anew for the box alone. Any other operator runs on the whole grid.
        self._A = A
        self._box = box
        self._gains: Array | float = 1.0
        parts = factorize(A)
        if parts and isinstance(parts.projector, Projector) and parts.before is parts.after is None:
            low = space.min_pt + first * space.cell_sides
            high = low + size * space.cell_sides
            grid = odl.uniform_discr(low, high, size.tolist(), dtype=space.dtype.name)
            self._A = unchecked_projector(grid, parts.projector.geometry)
            self._box = (slice(None),) * space.ndim
            self._gains = parts.gains

    def response(self, weights: Array, beta: float) -> Array:
        """The response to the point, by conjugate gradients (equation 9)."""

        def multiply(x: Array) -> Array:
            return self._blurred(x, weights) + beta * evaluate(self._penalty, x)[1]

        precondition = circulant_inverse(
            multiply, np.ones(self._impulse.shape), self._impulse.dtype
        )
        blurred = self._blurred(self._impulse, weights)
        return conjugate_gradients(
            multiply, blurred, tol=_TOL, n_iter=_MOST_ITERATIONS, precondition=precondition
        )[0]

    def views(self, weights: Array) -> int:
        """How many views see the point."""
        seen = self._shadow(self._impulse, weights > 0).reshape(len(weights), -1).max(axis=1)
        return int(np.sum(seen > 1e-4 * seen.max()))

    def data_spectrum(self, weights: Array) -> Array:
        """The frequency response B of AᵀWA."""
        half = local_spectrum(self._blurred(self._impulse, weights), self.point, taper=True)
        return whole_spectrum(half, self._impulse.shape)

    def penalty_spectrum(self) -> Array:
        """The frequency response R of the penalty."""
        half = local_spectrum(evaluate(self._penalty, self._impulse)[1], self.point)
        return whole_spectrum(half, self._impulse.shape)

    def _shadow(self, x: Array, weights: Array) -> Array:
        """WAx."""
        image = np.zeros(self._A.domain.shape, x.dtype)
        image[self._box] = x
        shadow = apply(self._A, image) * weights
        if np.any(self._gains != 1):
            shadow *= np.square(self._gains)
        return shadow

    def _blurred(self, x: Array, weights: Array) -> Array:
        """AᵀWAx."""
        return apply_transpose(self._A, self._shadow(x, weights))[self._box]
