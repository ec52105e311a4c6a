"""How far an iterate is from the minimum, as a share of the objective.

The solvers give a point zᵢ for each block, and a subgradient yᵢ of the block at that point. Each
block lies above its tangent there. Adding up the tangents gives, for the minimiser x*::

    F(x) − F(x*) ≤ Σ [fᵢ(Kᵢx) − fᵢ(zᵢ) − yᵢ·(Kᵢx − zᵢ)] + r·(x − x*)

Here r is ``Σ Kᵢᵀyᵢ + ∇h(x)`` in the pixels that no bound holds. Only ‖x − x*‖ is unknown. It is
estimated from how far x has moved in the second half of the run.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from odlrecon.operators.algebra.base import ArrayFunctional, is_ours
from odlrecon.operators.algebra.expressions import Total
from odlrecon.operators.algebra.splitting.blocks import Block, Constraint, Term
from odlrecon.operators.algebra.splitting.problem import SplitProblem
from odlrecon.operators.support.arrays import dot, norm
from odlrecon.operators.support.types import Array

_LEAST_DISTANCE = 0.01  # of ‖x‖, so that a solver which hardly moves does not seem to be there
# A minimum near zero has no relative gap. So it counts as at least the smaller of these two:
_PERFECT_FIT = 1e-7  # of the objective at zero
_OF_THE_FIRST = 1e-3  # of the first iterate's objective
_ROUNDING = (
    1e4  # times the objective at zero and the precision squared. It is never less than this.
)


class Iterate(NamedTuple):
    """One iterate of a solver for a `SplitProblem`."""

    x: Array  # within the bounds
    inputs: list[Array]  # Kᵢx + bᵢ
    points: list[Array]  # zᵢ
    duals: list[Array]  # yᵢ
    gradient: Array  # Σ Kᵢᵀyᵢ + ∇h(x)
    smooth_values: Array  # of h, in each term
    is_stale: bool = False  # whether some inputs belong to earlier images of the same pass


class Gap:
    """Gives the value and the relative gap of each iterate in turn."""

    def __init__(self, problem: SplitProblem, start: Array) -> None:
        self._problem = problem
        self._count = 0
        self._anchors = [start, start]  # the iterates at the last two powers of two
        self._least = [least_value(term) for term in problem.terms]
        zero = problem.layout.full(0)
        shifts = [block.term.shift for block in problem.blocks]
        inputs = [
            np.zeros_like(block.best_input) if shift is None else shift
            for block, shift in zip(problem.blocks, shifts, strict=True)
        ]
        with np.errstate(all="ignore"):
            at_zero = problem.smooth_values(zero)
            at_zero += list(map(Term.value, problem.terms, problem.by_term(inputs)))
        self._at_zero = np.nan_to_num(np.abs(at_zero - self._least), posinf=0)
        self._floor: float | None = None
        self._scales = _natural_sizes(problem)
        self.unmet: tuple[float, str] = (0.0, "")
        """The largest relative violation of a constraint, and that constraint."""

    def __call__(self, iterate: Iterate, added: float = 0.0) -> tuple[Total, float]:
        """The objective without its constraints, and the gap. A violated constraint raises the gap.

        ``added`` is the value of another term, whose gradient the iterate includes.
        """
        problem = self._problem
        values = iterate.smooth_values.copy()
        total = slack = 0.0
        size = added
        violations = [(0.0, "")]
        groups = map(problem.by_term, (iterate.inputs, iterate.points, iterate.duals))
        for index, (term, inputs, points, duals) in enumerate(
            zip(problem.terms, *groups, strict=True)
        ):
            misses = [given - z for given, z in zip(inputs, points, strict=True)]
            tangent = sum(map(dot, duals, misses))
            value = term.value(inputs)
            if isinstance(term, Constraint):
                room = abs(term.level - self._least[index]) + _PERFECT_FIT * self._at_zero[index]
                violations.append(((value - term.level) / (room or 1), term.name))
                values[index] = value
                slack += abs(tangent)
                continue
            rise = value - term.value(points)
            if math.isfinite(rise):
                slack += abs(rise - tangent)
            else:  # a constraint of ODL's or of the user's, which is infinite outside its set
                scale = max(map(norm, (*inputs, *points)))
                violations.append((max(map(norm, misses)) / (scale or 1), term.name))
                slack += abs(tangent)
            values[index] += value if math.isfinite(value) else 0
            total += values[index]
            size += abs(values[index] - self._least[index])

        residuals = problem.sizes(problem.box.free(iterate.x, iterate.gradient))
        slack += float(residuals @ self._distances(iterate.x))
        self.unmet = max(violations)
        if self._floor is None:
            self._floor = self._least_size(size)
        size += self._floor
        # With a size of zero every term is at its least, so only the constraints can be in the way.
        gap = slack / size if size else 0.0
        return Total(total, values.tolist()), max(gap, self.unmet[0])

    def _least_size(self, first: float) -> float:
        terms = zip(self._problem.terms, self._at_zero, strict=True)
        at_zero = sum(size for term, size in terms if not isinstance(term, Constraint))
        rounding = _ROUNDING * float(np.finfo(self._problem.layout.dtype).eps) ** 2 * at_zero
        return max(min(_PERFECT_FIT * at_zero or math.inf, _OF_THE_FIRST * first), rounding)

    def _distances(self, x: Array) -> Array:
        """An estimate of ‖x − x*‖ for each unknown."""
        self._count += 1
        if self._count.bit_count() == 1:
            self._anchors = [self._anchors[1], x]
        sizes = self._problem.sizes
        least = _LEAST_DISTANCE * np.maximum(sizes(x), self._scales)
        return np.maximum(sizes(x - self._anchors[0]), least)


def _natural_sizes(problem: SplitProblem) -> Array:
    """For each unknown, the least norm with which it alone could explain one of its data terms."""
    wanted = np.array([block.norm(block.target) for block in problem.blocks])[:, None]
    is_used = (problem.norms > 0) & (wanted > 0)
    sizes = np.divide(wanted, problem.norms, out=np.full(is_used.shape, np.inf), where=is_used)
    return np.nan_to_num(sizes.min(axis=0, initial=np.inf), posinf=0)


def least_value(term: Term) -> float:
    known = [
        Block(part).least_value
        for part in term.smooth
        if is_ours(part.leaf, ArrayFunctional) and part.leaf.best_input is not None
    ]
    return term.least_value + sum(known)
