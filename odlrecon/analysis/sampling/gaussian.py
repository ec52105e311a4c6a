"""Exact samples for a quadratic objective: perturb the gradient, and solve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odlrecon.operators.algebra.expressions import apply, apply_transpose, evaluate, hessian
from odlrecon.operators.algebra.splitting.problem import SplitProblem
from odlrecon.operators.algebra.terms import split
from odlrecon.operators.functionals.fits.recognition import as_least_squares
from odlrecon.operators.functionals.potential_sum import PotentialSum
from odlrecon.operators.functionals.potentials import Quadratic
from odlrecon.operators.support.arrays import dot, reciprocal
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.linear_systems import conjugate_gradients
from odlrecon.operators.support.types import Array, Functional, Operator, Space

_TOL = 1e-5
_MOST_ITERATIONS = 3000
_PROBES = 64  # random vectors, which measure the diagonal
_FLAT = 1e-7  # a curvature that is this share of the diagonal is lost in rounding


class Square(NamedTuple):
    """A term with the Hessian ``Kᵀ diag(weights) K``. None stands for K = I."""

    K: Operator | None
    weights: Array

    def forward(self, x: Array) -> Array:
        return x if self.K is None else apply(self.K, x)

    def transposed(self, z: Array) -> Array:
        return z if self.K is None else apply_transpose(self.K, z)


def as_squares(objective: Functional) -> list[Square] | None:
    """The objective as sums of squares, or None if it is not known to be quadratic."""
    fits, rest = split(objective, as_least_squares)
    squares = [
        Square(fit.operator, layout(fit.operator.range).full(_or_one(fit.weights))) for fit in fits
    ]
    if rest is None:
        return squares
    problem = SplitProblem(rest, Box(rest.domain, None))
    if problem.has_smooth or not problem.box.is_open:
        return None
    for leaf, factor, K, _ in (block.term for block in problem.blocks):
        if type(leaf) is not PotentialSum or type(leaf.potential) is not Quadratic:
            return None
        ones = layout(leaf.domain).full(1)
        squares.append(Square(K, factor * hessian(leaf, ones)(ones)))
    return squares


def _or_one(weights: Array | None) -> Array | float:
    return 1.0 if weights is None else weights


class Precision:
    """The Hessian H of a sum of squares. It is the inverse of the posterior's covariance."""

    def __init__(self, space: Space, squares: Sequence[Square]) -> None:
        self._layout = layout(space)
        self._squares = squares
        rng = np.random.default_rng(0)
        powers = (np.square(self._perturbation(rng), dtype=np.float64) for _ in range(_PROBES))
        self.diagonal = sum(powers, np.zeros(self._layout.shape)) / _PROBES
        self._inverse = self._layout.full(reciprocal(self.diagonal, 0))

    def multiply(self, v: Array) -> Array:
        return self._gathered([term.weights * term.forward(v) for term in self._squares])

    def solve(self, rhs: Array) -> tuple[Array, bool]:
        """H⁻¹ rhs, and whether conjugate gradients converged."""
        return conjugate_gradients(
            self.multiply,
            rhs,
            tol=_TOL,
            n_iter=_MOST_ITERATIONS,
            precondition=lambda v: self._inverse * v,
        )

    def minimiser(self, objective: Functional, start: Array) -> tuple[Array, bool]:
        """Two Newton steps. The second one removes the rounding errors of the first."""
        x = start
        for _ in range(2):
            move, converged = self.solve(evaluate(objective, x)[1])
            x = x - move
        return x, converged

    def deviation(self, seed: np.random.SeedSequence) -> tuple[Array, bool]:
        """A sample with mean zero and covariance H⁻¹, and whether its solve converged."""
        return self.solve(self._perturbation(np.random.default_rng(seed)))

    def flat_direction(self) -> Array | None:
        """A change of the image that no term sees, if there is one.

        It is the part of a random image v that cannot be found again from H v.
        """
        if not self.diagonal.all():
            return self._layout.full(self.diagonal == 0)
        rng = np.random.default_rng(0)
        lost = self._layout.full(rng.normal(1, 1, self._layout.shape) / np.sqrt(self.diagonal))
        for _ in range(2):
            lost = lost - self.solve(self.multiply(lost))[0]
        size = dot(lost, self.diagonal * lost)
        return lost if size > 1e-4 and dot(lost, self.multiply(lost)) < _FLAT * size else None

    def _perturbation(self, rng: np.random.Generator) -> Array:
        """A random gradient with mean zero and covariance H."""
        weights = [term.weights for term in self._squares]
        return self._gathered([np.sqrt(w) * rng.standard_normal(w.shape, w.dtype) for w in weights])

    def _gathered(self, parts: Sequence[Array]) -> Array:
        total = self._layout.full(0)
        for term, part in zip(self._squares, parts, strict=True):
            total += term.transposed(part)
        return total
