"""Look at a finished solve: did it converge, and does its image need a warning?"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from odlrecon.operators.algebra.base import is_overridden
from odlrecon.operators.algebra.checks.adjoint_check import leaves, wrong_transpose
from odlrecon.operators.algebra.checks.gradient_check import wrong_derivative
from odlrecon.operators.algebra.expressions import evaluate, value_of
from odlrecon.operators.algebra.splitting.blocks import has_gradient
from odlrecon.operators.algebra.terms import Peeled, peeled, split, summands
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.functionals.fits.diagnostics import (
    has_negative_data,
    matter_outside,
    negative_means,
    negative_values,
)
from odlrecon.operators.functionals.fits.recognition import as_data_term
from odlrecon.operators.support.arrays import dot, norm
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.types import Array, Functional

_PROBE = 100  # the length of the test step, in units of the solver's tol
_LONGEST_PROBE = 0.01  # of the image's norm
_STILL_TO_GO = 30  # in units of tol. A minimum that is further away was not reached.
_STEEP = 0.005  # the objective's relative fall for a relative move, below which it is flat
_NOTABLE_RISE = 0.01  # of the objective at the start, counted from a perfect fit
_NOTABLE_MOVE = 1e-3  # of the image's norm
_NEARLY_ZERO = 0.002  # of the largest value
_SETTLED = 0.01  # the largest relative change of an image that is worth judging
_ENOUGH_ITERATIONS = 15  # in its place, for a solver that minimises nothing


class Review:
    """The checks at the end of a solve.

    Parameters
    ----------
    box : Box
    objective : Functional or None
        What the solver minimises, if anything.
    terms : sequence of DataTerm
        For a solver with no objective, the data terms behind its steps.
    may_rise : bool
        Whether the solver can end above its start.
    may_stay : bool
        Whether the solver chose its own start, and that can well be the solution.
    """

    def __init__(
        self,
        box: Box,
        objective: Functional | None,
        *,
        terms: Sequence[DataTerm] = (),
        may_rise: bool = False,
        may_stay: bool = False,
    ) -> None:
        self._box = box
        self.objective = objective
        self._may_rise = may_rise
        self.may_stay = may_stay
        self._terms = list(terms)
        self._least = 0.0  # the objective of a perfect fit with no penalty
        if objective is not None:
            _require_consistent_subclasses(objective)
            for factor, term in split(objective, as_data_term)[0]:
                self._terms.append(term)
                self._least += factor * term.least_value
            for part in map(peeled, summands(objective)):
                self._terms += _constrained_terms(part)

    def has_converged(self, x: Array, tol: float) -> bool:
        """Whether short steps mean that the minimum is near, or only that the solver is stuck.

        The slope along the gradient is taken at x, and after a step far longer than the solver's.
        The secant gives the distance to the minimum on that line. The solver is stuck if that
        minimum is far away, and the objective still falls steeply.
        """
        size = norm(x)
        if self.objective is None or size == 0:
            return True
        value, gradient = evaluate(self.objective, x)
        downhill = self._box.free(x, gradient)
        if norm(downhill) * size <= _STEEP * abs(value - self._least):
            return True
        tol = max(tol, 10 * float(np.finfo(layout(self.objective.domain).dtype).eps), 1e-9)
        length = min(_PROBE * tol, _LONGEST_PROBE) * size
        # A corner at zero can block the gradient, so also try with the faint pixels held still.
        for direction in (downhill, downhill * np.abs(x / np.abs(x).max())):
            move = self._box.step(x, length / (norm(direction) or 1), direction) - x
            slope = dot(gradient, move)
            slope_there = dot(evaluate(self.objective, x + move)[1], move)
            share = slope / (slope - slope_there) if slope < 0 < slope_there else 1
            if share * norm(move) > _STILL_TO_GO * tol * size:
                return False
        return True

    def warnings(self, start: Array, x: Array, reason: str, history: dict[str, Array]) -> list[str]:
        """The warnings that the image deserves."""
        rise = self._rise(start, x, history["objective"])
        if self.objective is not None and reason not in ("converged", "callback"):
            has_failed = rise is not None or reason == "stalled"
            fault = wrong_transpose(self.objective, only_wrapped=not has_failed)
            if fault is None and has_failed and "gap" not in history:
                fault = wrong_derivative(self.objective, x)
            if fault is not None:
                return [f"The solver cannot reach the minimum. {fault}"]
        found = [rise, *(matter_outside(term, x) for term in self._terms)]
        found += [negative_means(term, x) for term in self._terms]
        changes = history["change"]
        never_settles = self.objective is None and len(changes) >= _ENOUGH_ITERATIONS
        if never_settles or not x.any() or np.all(changes[-1:] < _SETTLED):
            at_zero = np.abs(x.ravel()) <= _NEARLY_ZERO * x.max()
            held = at_zero & (self._box.lower == 0) & (self._box.upper > 0)
            # An image that minimises nothing may fit badly by itself. Then only negative data count.
            terms = [t for t in self._terms if self.objective is not None or has_negative_data(t)]
            found += [negative_values(term, x, held.reshape(x.shape)) for term in terms]
        return [message for message in dict.fromkeys(found) if message is not None]

    def _rise(self, start: Array, x: Array, values: Array) -> str | None:
        if self.objective is None or not self._may_rise:
            return None
        if norm(x - start) <= _NOTABLE_MOVE * norm(x):
            return None
        before = value_of(self.objective, start)
        # The history is summed during a pass, so it only says when to look closely.
        if len(values) > 1 and values[-1] < before:
            return None
        after = value_of(self.objective, x)
        if not before + _NOTABLE_RISE * abs(before - self._least) < after < np.inf:
            return None
        return (
            f"The objective ends above its start, at {after:.6g} against {before:.6g}. Use fewer "
            "subsets or more iterations. If a term is not convex, give its gradient and use lbfgs."
        )


def _constrained_terms(part: Peeled) -> list[DataTerm]:
    """The data terms inside a constraint such as ``at_most(data, level)``."""
    bounded = getattr(part.leaf, "bounded", None)
    if bounded is None or part.op is not None or part.shift is not None:
        return []
    return [term for _, term in split(bounded[0], as_data_term)[0]]


def _require_consistent_subclasses(objective: Functional) -> None:
    """Refuse a user's subclass that overrides ODL's ``_call``, but not its derivative."""
    for piece in filter(is_overridden, leaves(objective)):
        if not piece.is_functional:
            fault = wrong_transpose(piece, only_wrapped=False)
        else:
            fault = (
                wrong_derivative(piece, layout(piece.domain).full(0))
                if has_gradient(piece)
                else None
            )
        if fault:
            raise TypeError(
                f"{type(piece).__name__} overrides a method of ODL, and its value no longer fits "
                "its derivative. Override _call together with gradient or adjoint."
            )
