"""How a minimiser responds to a small change in the gradient. Bounds are ignored."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.algebra.expressions import evaluate, hessian
from odlrecon.operators.algebra.formulas import formula
from odlrecon.operators.algebra.terms import summands
from odlrecon.operators.functionals.fits.recognition import as_least_squares
from odlrecon.operators.support.arrays import array_in, norm
from odlrecon.operators.support.errors import InputError, warn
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
        (_require_no_corner if np.ptp(x) == 0 else _require_whole_hessian)(objective, x)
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


def _require_no_corner(objective: Functional, flat: Array) -> None:
    """Refuse a term that has a corner at a flat image, as TV has. Its Hessian there looks like zero."""
    size = float(np.abs(flat).max()) or 1.0
    move = np.random.default_rng(0).uniform(-size, size, flat.shape).astype(flat.dtype)
    for term in summands(objective):
        if as_least_squares(term) is not None or hessian(term, flat)(move).any():
            continue
        here = evaluate(term, flat)[1]
        near, far = (norm(evaluate(term, flat + t * move)[1] - here) for t in (1e-4, 1e-3))
        if near > 0.5 * far > 0:  # a smooth gradient changes in proportion to the move
            raise InputError(
                f"{formula(term)} has a corner at a flat image, so it cannot be linearised there. "
                "Pass the reconstruction as image=, or give the penalty a fixed eps."
            )


def _require_whole_hessian(objective: Functional, x: Array) -> None:
    """Refuse a term whose gradient jumps near ``x`` in a way that its Hessian does not show."""
    size = 1e-3 * float(np.abs(x).max())
    move = np.random.default_rng(0).uniform(-size, size, x.shape).astype(x.dtype)
    for term in summands(objective):
        if as_least_squares(term) is not None:
            continue
        here = evaluate(term, x)[1]
        change = norm(evaluate(term, x + move)[1] - here)
        if change > 10 * norm(hessian(term, x)(move)) + 0.01 * norm(here):
            raise InputError(
                f"{formula(term)} has corners near this image, so it cannot be linearised. Round "
                "them, as sqrt(t**2 + eps) does for abs(t), or use noise_maps."
            )
