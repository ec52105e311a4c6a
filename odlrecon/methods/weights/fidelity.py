"""Find the weight that leaves a given ``‖Ax − y‖``."""

from __future__ import annotations

import math
from typing import NamedTuple

from odlrecon.methods.options import Solver
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import ArrayLike
from odlrecon.operators.support.validation import positive
from odlrecon.solvers.result import Result

_TOLERANCE = 0.002  # on the logarithm of the fidelity
_MOST_SOLVES = 12
_FIRST_SLOPE = 0.15  # of log fidelity against log weight
_LEAST_SLOPE = 0.002
_LONGEST_MOVE = 2.0  # in log weight


class _Trial(NamedTuple):
    log_weight: float
    miss: float  # log(fidelity / target), which rises with the weight
    result: Result


def closest_fidelity(solve: Solver, weight: float, start: ArrayLike, target: float) -> Result:
    """Call ``solve(weight, start)`` until the ``fidelity`` that it reports is ``target``, if it can be.

    The weight is a first guess. It is changed by the secant method, on a log scale.
    """

    def trial(weight: float, start: ArrayLike) -> _Trial:
        result = solve(weight, start)
        if result.parameters["fidelity"] is None:
            raise InputError("fidelity needs a DataTerm, such as LeastSquares. Give a weight.")
        ratio = max(result.parameters["fidelity"] / target, 1e-30)
        return _Trial(math.log(weight), math.log(ratio), result)

    trials = [trial(positive(weight, "With fidelity, the first weight"), start)]
    while abs(trials[-1].miss) > _TOLERANCE and len(trials) < _MOST_SOLVES:
        trials.append(trial(math.exp(_next_log_weight(trials)), trials[-1].result))
    return min(trials, key=lambda trial: abs(trial.miss)).result


def solve_to_fidelity(solve: Solver, weight: float, start: ArrayLike, target: float) -> Result:
    """`closest_fidelity`, with a warning if it misses."""
    result = closest_fidelity(solve, weight, start, positive(target, "fidelity"))
    found = result.parameters
    if abs(found["fidelity"] / target - 1) > 5 * _TOLERANCE:  # a loose solve can stop just short
        warn(
            f"No weight was found that gives a fidelity of {target:.4g}. The nearest is "
            f"{found['fidelity']:.4g}, at a weight of {found['weight']:.3g}."
        )
    return result


def _next_log_weight(trials: list[_Trial]) -> float:
    """A secant step, or the middle of the bracket if that step would leave the bracket."""
    last = trials[-1]
    slope = _FIRST_SLOPE
    if len(trials) > 1:
        before = trials[-2]
        slope = (last.miss - before.miss) / (last.log_weight - before.log_weight or 1)
    move = last.miss / max(slope, _LEAST_SLOPE)
    guess = last.log_weight - max(-_LONGEST_MOVE, min(_LONGEST_MOVE, move))
    low = max((trial.log_weight for trial in trials if trial.miss < 0), default=-math.inf)
    high = min((trial.log_weight for trial in trials if trial.miss > 0), default=math.inf)
    return guess if low < guess < high else (low + high) / 2
