"""What the methods share: the default solver, its options, and the report of their choices."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, TypeAlias

from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import (
    ArrayLike,
    Bounds,
    Callback,
    Functional,
    Metrics,
    Progress,
)
from odlrecon.operators.support.validation import positive
from odlrecon.solvers.lbfgs import lbfgs
from odlrecon.solvers.parts.corrected_subsets import is_strict
from odlrecon.solvers.result import Result

Solver: TypeAlias = Callable[..., Result]
"""A function ``solver(objective, x0, **options)``, such as `gp_bb`."""

Weight: TypeAlias = float | Literal["auto"]
"""The factor on a penalty, or "auto" to choose it from the data."""

NONNEGATIVE: Bounds = (0, None)


def quick_lbfgs(objective: Functional, x0: ArrayLike | None = None, **options: Any) -> Result:
    """`lbfgs` in its projected variant. Unless ``tol`` is given, it is 5e-5 or the image's noise."""
    defaults: dict[str, Any] = {
        "variant": "projected",
        "tol": 2e-5 if is_strict() else 5e-5,  # a noise sample's whole way is short
        "stop_at_noise": "tol" not in options,
    }
    return lbfgs(objective, x0, **(defaults | options))


def solver_options(
    n_iter: int | None,
    tol: float | None,
    bounds: Bounds,
    callback: Callback | None,
    metrics: Metrics | None,
    progress: Progress,
    **others: Any,
) -> dict[str, Any]:
    """The options that the user gave. For the rest, the solver's own defaults hold."""
    given: dict[str, Any] = {"n_iter": n_iter, "tol": tol, "callback": callback, "metrics": metrics}
    given = {name: value for name, value in given.items() if value is not None}
    if bounds is not NONNEGATIVE:
        given["bounds"] = bounds
    if progress != "auto":
        given["progress"] = progress
    return given | others


def require_known_options(method: Solver, solver: Solver, options: dict[str, Any]) -> None:
    """Refuse an option that neither the method nor its solver has, before any work is done."""
    of_solver = inspect.signature(lbfgs if solver is quick_lbfgs else solver).parameters
    if any(option.kind is option.VAR_KEYWORD for option in of_solver.values()):
        return
    of_method = list(inspect.signature(method).parameters)[:-1]
    known = list(dict.fromkeys([*of_method, *list(of_solver)[2:]]))
    for name in options:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            cure = f"Did you mean {close[0]}?" if close else f"It takes {', '.join(known)}."
            raise TypeError(f"{method.__name__}() has no option {name!r}. {cure}")


def is_auto(weight: Weight, name: str = "weight") -> bool:
    """Whether a weight is "auto". Otherwise it must be a number, and not negative."""
    if isinstance(weight, str):
        if weight != "auto":
            raise InputError(f'{name} must be a number or "auto", not {weight!r}.')
        return True
    positive(weight, name, or_zero=True)
    return False


def reporting(result: Result, **chosen: object) -> Result:
    """The result, with the method's choices added to its parameters.

    A setting of the solver that has the same name gets the prefix "solver_".
    """
    of_solver = {
        f"solver_{name}" if name in chosen else name: value
        for name, value in result.parameters.items()
    }
    return replace(result, parameters=chosen | of_solver)
