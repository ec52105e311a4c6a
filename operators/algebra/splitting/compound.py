"""Functionals that are made of simpler ones. An inner iteration computes their proximal."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.algebra.expressions import value_of
from odlrecon.operators.algebra.splitting.gap import Gap
from odlrecon.operators.algebra.splitting.primal_dual import PrimalDual
from odlrecon.operators.algebra.splitting.problem import SplitProblem, hidden_spaces
from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.types import Array, Functional

_PROXIMAL_TOL = 3e-6  # of the objective that the proximal minimises
_ROUGH_TOL = 0.01
_CHECK_EVERY = 10  # iterations between two looks at the gap
_MOST_CHECKS = 300


class Compound(ArrayFunctional):
    """A functional that defines ``_written_out``."""

    def _proximal(self, x: Array, step: float | Array) -> Array:
        return _proximal_of(self, x, step)


class Expression(ArrayFunctional):
    """Any ODL expression, with a proximal."""

    def __init__(self, expression: Functional) -> None:
        super().__init__(expression.domain)
        self.expression = expression

    def _proximal(self, x: Array, step: float | Array) -> Array:
        return _proximal_of(self.expression, x, step)


def _proximal_of(f: Functional, centre: Array, step: float | Array) -> Array:
    """Minimise ``f(z) + Σ (z − centre)² / (2 step)``."""
    problem = SplitProblem(f, Box(f.domain, None), dtype=np.float64)
    # The norms cost as much as twenty iterations, and depend only on the operators.
    if "_split_norms" not in vars(f):
        f._split_norms = problem.norms
    problem.norms = f._split_norms
    pull = problem.with_image(1 / step)
    anchor = problem.with_image(centre)
    return problem.image(minimised(problem, anchor, _PROXIMAL_TOL, pull)[0]).astype(centre.dtype)


def rough_value(f: Functional, x: Array) -> float:
    """The value. Where that needs an iteration over a hidden unknown, as in TGV, it ends early."""
    if not list(hidden_spaces(f)):
        return value_of(f, x)
    problem = SplitProblem(f, Box(f.domain, (x, x)))
    return minimised(problem, problem.with_image(x), _ROUGH_TOL)[1]


def minimised(
    problem: SplitProblem, centre: Array, tol: float, pull: Array | float = 0.0
) -> tuple[Array, float]:
    """The minimiser of the problem plus ``Σ pull · (x − centre)² / 2``, and the problem's value."""
    start = problem.box.clip(centre)
    solver = PrimalDual(problem, start, start)
    gap = Gap(problem, start)
    for _ in range(_MOST_CHECKS):
        for _ in range(_CHECK_EVERY):
            state = solver.step(pull, centre)
        move = state.x - centre
        state = state._replace(gradient=state.gradient + pull * move)
        value, remaining = gap(state, added=0.5 * dot(move, pull * move))
        if remaining <= tol:
            break
    return state.x, value
