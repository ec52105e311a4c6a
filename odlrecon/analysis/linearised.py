"""How a minimiser responds to a small change in the gradient. Bounds are ignored."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.algebra.expressions import hessian
from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.linear_systems import conjugate_gradients
from odlrecon.operators.support.local_fourier import circulant_inverse
from odlrecon.operators.support.types import Array, ArrayLike, Functional

_MOST_ITERATIONS = 2000


class Linearised:
    """Solves ``H x = rhs`` by conjugate gradients, where H is an objective's Hessian at an image."""

    def __init__(self, objective: Functional, image: ArrayLike | None, tol: float) -> None:
        from scipy.ndimage import gaussian_filter

        space = objective.domain
        self.tol = tol
        x = np.zeros(space.shape, space.dtype) if image is None else array_in(space, image, "image")
        self.multiply = hessian(objective, x)
        # The scale of the Hessian at each pixel, from its response to random signs.
        signs = np.random.default_rng(0).choice([-1, 1], space.shape).astype(space.dtype)
        blur = (3, 3, 1)[: space.ndim] if space.ndim < 4 else 1  # in pixels
        strength = gaussian_filter(signs * self.multiply(signs), blur)
        self._precondition = circulant_inverse(self.multiply, strength, space.dtype)

    def solve(self, rhs: Array) -> Array:
        solution, converged = conjugate_gradients(
            self.multiply,
            rhs,
            tol=self.tol,
            n_iter=_MOST_ITERATIONS,
            precondition=self._precondition,
        )
        if not converged:
            warn(
                "Conjugate gradients did not converge. The penalty may be too weak, too sharp "
                "(raise eps) or not convex."
            )
        return solution
