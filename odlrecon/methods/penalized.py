"""What the penalized methods share: the solver, and reporting what was chosen."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from odlrecon.operators.errors import InputError, positive
from odlrecon.solvers.quasi_newton import lbfgs
from odlrecon.solvers.result import Result

Solver = Callable[..., Result]

default_solver = partial(lbfgs, variant="projected", tol=5e-5)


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
