"""What the methods share: their options, and the report of their choices."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

from odlrecon.operators.algebra.expressions import require_operator
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import is_plain
from odlrecon.operators.support.types import ArrayLike, Bounds, Operator
from odlrecon.operators.support.validation import positive
from odlrecon.solvers.lbfgs import lbfgs
from odlrecon.solvers.mlem import mlem
from odlrecon.solvers.ordered_subsets import ordered_subsets
from odlrecon.solvers.pdhg import pdhg
from odlrecon.solvers.result import Result

Solver: TypeAlias = Callable[..., Result]
"""A function ``solver(objective, x0, **options)``, such as `gp_bb`."""

Weight: TypeAlias = float | str
"""The factor on a penalty, or a word such as "auto" that says how to choose it."""

NONNEGATIVE: Bounds = (0, None)


def require_known_options(
    method: Callable[..., object], options: Mapping[str, Any], solver: Solver | None = None
) -> None:
    """Refuse an option that neither the method nor its solver has, before any work is done."""
    of_road = [] if solver else ["x0", "fidelity", "solver"]
    solver = solver or options.get("solver")
    if not (solver is None or callable(solver)):
        raise InputError(f"solver must be a function, such as odlrecon.pdhg, not {solver!r}.")
    solvers: list[Solver] = [solver] if solver else [lbfgs, ordered_subsets, pdhg, mlem]
    of_solvers = [
        option
        for each in solvers
        for option in list(inspect.signature(each).parameters.values())[2:]
    ]
    if any(option.kind is option.VAR_KEYWORD for option in of_solvers):
        return
    of_method = list(inspect.signature(method).parameters)[:-1]
    known = list(dict.fromkeys([*of_method, *of_road, *(o.name for o in of_solvers)]))
    for name, value in options.items():
        if name not in known and value is not None:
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


def one_image_fit(A: Operator, y: ArrayLike, weights: ArrayLike | None) -> LeastSquares:
    """The data term of a published method, which needs a linear model of one real image."""
    require_operator(A, "A", linear=True, any_space=True)
    if not is_plain(A.domain):
        raise InputError(
            "This method finds one real image. For a complex image or several unknowns, compose "
            "the objective, as in pdhg(LeastSquares(A, y) + weight * TotalVariation(A.domain))."
        )
    return LeastSquares(A, y, weights)


def require_options_of(solver: Solver, options: Mapping[str, Any]) -> None:
    """Refuse an option that belongs to another solver than the one in use."""
    known = inspect.signature(solver).parameters
    name = getattr(getattr(solver, "func", solver), "__name__", "the solver")
    if "y" in list(known)[:2]:
        raise InputError(f"{name} takes A and y, and no objective. Use another solver.")
    if not any(option.kind is option.VAR_KEYWORD for option in known.values()):
        for option in options.keys() - known.keys():
            raise TypeError(f"This objective is solved by {name}, which has no option {option!r}.")


def for_a_trial(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options without those that watch a solve, which only the last solve gets."""
    return {name: value for name, value in options.items() if name not in ("callback", "metrics")}
