"""What the penalized methods share: the solver, tuning the weight, and reporting the choices."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from odlrecon.operators.functionals.least_squares import LeastSquares
from odlrecon.operators.support.errors import InputError, positive, warn
from odlrecon.solvers.lbfgs import lbfgs
from odlrecon.solvers.result import Result

Solver = Callable[..., Result]

default_solver = partial(lbfgs, variant="projected", tol=5e-5)

_FIDELITY_TOL = 0.002
_MOST_SOLVES = 12


def is_auto(weight: Any, name: str = "weight") -> bool:
    """Whether a weight is "auto". Otherwise it must be a number, and not negative."""
    if isinstance(weight, str):
        if weight != "auto":
            raise InputError(f'{name} must be a number or "auto", not {weight!r}.')
        return True
    positive(weight, name, or_zero=True)
    return False


def reporting(result: Result, **chosen: Any) -> Result:
    """The result with more parameters."""
    return replace(result, parameters={**chosen, **result.parameters})


def minimize(
    data: LeastSquares,
    weight: Any,
    penalty: Any,
    start: Any,
    *,
    x0: Any = None,
    fidelity: float | None = None,
    solver: Solver = default_solver,
    **options: Any,
) -> Result:
    """Minimise ``data + weight * penalty``, from ``x0`` if the user gave one.

    With ``fidelity``, the weight is only a first guess, and is changed until the weighted
    ``‖Ax − y‖`` has that value.
    """

    def solve(weight: float, start: Any) -> Result:
        result = solver(data + weight * penalty, start, **options)
        return reporting(result, weight=weight, fidelity=math.sqrt(2 * data(result)))

    result = solve(float(weight), start if x0 is None else x0)
    return result if fidelity is None else _match(solve, result, positive(fidelity, "fidelity"))


def _match(solve: Callable[[float, Any], Result], result: Result, target: float) -> Result:
    """The error rises with the weight: search on a log scale, by secants within a bracket."""

    def miss(result: Result) -> float:
        return math.log(max(result.parameters["fidelity"] / target, 1e-30))

    def position(result: Result) -> float:
        return math.log(positive(result.parameters["weight"], "With fidelity, the first weight"))

    tried, slope = [result], 0.15
    while abs(miss(tried[-1])) > _FIDELITY_TOL and len(tried) < _MOST_SOLVES:
        last = tried[-1]
        guess = position(last) - max(-2.0, min(2.0, miss(last) / slope))
        low = max((position(r) for r in tried if miss(r) < 0), default=-math.inf)
        high = min((position(r) for r in tried if miss(r) > 0), default=math.inf)
        if not low < guess < high:
            guess = (low + high) / 2
        tried.append(solve(math.exp(guess), last))
        slope = max((miss(tried[-1]) - miss(last)) / (guess - position(last) or 1), 0.002)
    best = min(tried, key=lambda result: abs(miss(result)))
    if abs(miss(best)) > 5 * _FIDELITY_TOL:  # a loose solve can stall the search just short
        warn(
            f"No weight was found that gives a fidelity of {target:.4g}. The nearest is "
            f"{best.parameters['fidelity']:.4g}, at a weight of {best.parameters['weight']:.3g}."
        )
    return best
