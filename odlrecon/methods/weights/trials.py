"""Reconstructions with many weights, each started from the nearest one that is done."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from operator import add

import numpy as np

from odlrecon.operators.algebra.expressions import apply, value_of
from odlrecon.operators.algebra.terms import split, summands, term_names
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.functionals.fits.recognition import as_any_data_term
from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.types import Array, ArrayLike, Functional
from odlrecon.operators.tomography.forward_model import factorize
from odlrecon.solvers.result import Result

_STRIDE = math.log(3)  # between the weights that look for the valley
_MOST_TRIALS = 24
_REFINEMENTS = 2
_LEVEL = 1e-3  # two scores within this share of each other count as equal
_CLEAR_RISE = 0.02


class DataTerms:
    """The data terms of an objective with their factors, and its other terms."""

    def __init__(self, terms: list[tuple[float, DataTerm]], rest: Functional | None) -> None:
        self.terms = terms
        self.rest = rest

    @classmethod
    def of(cls, data: Functional) -> DataTerms:
        """Take a functional apart. A squared norm with no data is a penalty, if others have some."""

        def as_measurement(part: Functional) -> tuple[float, DataTerm] | None:
            found = as_any_data_term(part)
            return found if found is not None and found[1].measured[0].any() else None

        terms, rest = split(data, as_measurement)
        return cls(terms, rest) if terms else cls(*split(data, as_any_data_term))

    def changed(
        self, change: Callable[[DataTerm, Array], DataTerm], arrays: list[Array]
    ) -> DataTerms:
        """The same, with ``change(term, array)`` for each data term."""
        pairs = zip(self.terms, arrays, strict=True)
        return DataTerms(
            [(factor, change(term, array)) for (factor, term), array in pairs], self.rest
        )

    def objective(self) -> Functional:
        total = reduce(add, (term if factor == 1 else factor * term for factor, term in self.terms))
        return total if self.rest is None else total + self.rest

    def misfit(self, result: ArrayLike) -> float:
        """The value of the data terms above that of a perfect fit."""
        return sum(factor * (term(result) - term.least_value) for factor, term in self.terms)

    def fidelity(self, result: Result) -> float | None:
        """The root of twice the misfit, which for least squares is the weighted ``‖Ax − y‖``."""
        return math.sqrt(2 * max(self.misfit(result), 0)) if self.terms else None

    def residuals(self, result: Result) -> list[Array]:
        x = array_in(result.space, result, "The image")
        return [standard_residual(term, apply(term.operator, x)) for _, term in self.terms]

    def used(self) -> list[Array]:
        """For each term, a mask of the rays that it does not ignore."""
        masks = []
        for _, term in self.terms:
            data, weights = term.measured
            gains = getattr(factorize(term.operator), "gains", 1)
            masks.append(
                np.broadcast_to(gains * (1 if weights is None else weights) != 0, data.shape)
            )
        return masks


def standard_residual(term: DataTerm, p: Array) -> Array:
    """The prediction minus the data, in units of the noise that the term expects."""
    return (p - term.measured[0]) * (1 if term.precision is None else np.sqrt(term.precision))


class Trials:
    """Solves ``data + weight * penalty`` for any weight, and keeps the results."""

    def __init__(
        self,
        data: DataTerms,
        penalty: Functional,
        solve: Callable[[Functional, ArrayLike], Result],
        start: ArrayLike,
    ) -> None:
        self.data = data
        self.penalty = penalty
        self.solve = solve
        self._start = start
        self.results: dict[float, Result] = {}

    def with_data(self, data: DataTerms) -> Trials:
        return Trials(data, self.penalty, self.solve, self._start)

    def start_for(self, weight: float) -> ArrayLike:
        if not self.results:
            return self._start
        return self.results[min(self.results, key=lambda done: abs(math.log(done / weight)))]

    def __call__(self, weight: float) -> Result:
        if weight not in self.results:
            objective = self.data.objective() + weight * self.penalty
            self.results[weight] = self.solve(objective, self.start_for(weight))
        return self.results[weight]

    def penalty_value(self, weight: float) -> float:
        """The penalty of that result, without the weight. The history has it already."""
        result = self(weight)
        names = term_names(self.data.objective() + self.penalty)[-len(summands(self.penalty)) :]
        if result.n_iter and all(name in result.history for name in names):
            return float(sum(result.history[name][-1] for name in names)) / weight
        return value_of(self.penalty, array_in(result.space, result, "The image"))


def lowest_score(score: Callable[[float], float], first: float) -> tuple[float, dict[float, float]]:
    """The weight with the lowest score, and every score that was computed on the way."""
    scores: dict[float, float] = {}

    def tried(log_weight: float) -> None:
        scores[log_weight] = score(math.exp(log_weight))

    tried(math.log(first))
    while len(scores) < _MOST_TRIALS:
        logs = sorted(scores)
        values = [scores[log] for log in logs]
        if _may_fall_beyond(values):
            tried(logs[0] - _STRIDE)
        elif _may_fall_beyond(values[::-1]) or math.isinf(min(values)):
            tried(logs[-1] + _STRIDE)
        else:
            break
    for _ in range(_REFINEMENTS):
        logs = sorted(scores)
        best = logs.index(min(scores, key=scores.__getitem__))
        if (
            0 < best < len(logs) - 1
            and np.isfinite([scores[logs[best + side]] for side in (-1, 1)]).all()
        ):
            tried(_vertex({log: scores[log] for log in logs[best - 1 : best + 2]}))
    found = {math.exp(log): scores[log] for log in sorted(scores)}
    return min(found, key=found.__getitem__), found


def _may_fall_beyond(values: list[float]) -> bool:
    """Whether a lower score may lie beyond the first of these, which are in order of weight."""
    least = min(values)
    if math.isinf(values[0]):
        return False
    if values[0] > least + _LEVEL * abs(least):
        return False
    is_level = len(values) > 2 and np.ptp(values[:3]) <= _LEVEL * abs(least)
    return not (is_level and values[-1] > least + _CLEAR_RISE * abs(least))


def _vertex(points: dict[float, float]) -> float:
    """Where the parabola through three points is lowest, but not too near the middle one."""
    low, middle, high = points
    bend, slope, _ = np.polyfit(np.array(list(points)) - middle, list(points.values()), 2)
    move = -slope / (2 * bend) if bend > 0 else 0.0
    longer_side = max(low - middle, high - middle, key=abs)
    return middle + float(move if abs(move) > 0.1 * abs(longer_side) else 0.4 * longer_side)
