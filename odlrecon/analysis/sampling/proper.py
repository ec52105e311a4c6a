"""Refuse an objective whose exp(−objective) has no finite integral."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from odlrecon.analysis.sampling.gaussian import Precision, Square
from odlrecon.operators.algebra.expressions import value_of
from odlrecon.operators.algebra.splitting.problem import SplitProblem
from odlrecon.operators.support.arrays import norm
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.types import Array, Functional

_FAR = 1e4  # times a pixel's own scale
_ROUNDING = 1e-3  # of a direction's largest entry


def refuse_improper() -> NoReturn:
    raise InputError(
        "The posterior is improper: the image can change without limit while the objective does "
        "not rise. Add a term that sees this change, or give finite bounds. Too few views need a "
        "penalty such as Roughness, and a penalty on differences needs a data term."
    )


def require_all_seen(objective: Functional, box: Box) -> None:
    """Refuse a change that the bounds allow, and that the operator of every term maps to zero."""
    problem = SplitProblem(objective, box)
    smooth = [part for term in problem.terms for part in term.smooth]
    if any(part.op is None for part in smooth):  # such a term may see any change
        return
    squares = []
    for part in smooth + [block.term for block in problem.blocks]:
        square = Square(part.op, layout(part.leaf.domain).full(1))
        strength = Precision(objective.domain, [square]).diagonal.mean()
        if strength > 0 and part.factor:  # equal strengths keep the system well conditioned
            squares.append(square._replace(weights=square.weights / float(strength)))
    lower, upper = limits_of(problem.box, problem.layout.shape)
    squares.append(Square(None, problem.layout.full(np.isfinite(upper - lower))))
    flat = Precision(objective.domain, squares).flat_direction()
    if flat is not None:
        for direction in (flat, -flat):
            blocked = direction - _allowed(direction, problem.box)
            if np.abs(blocked).max() <= _ROUNDING * np.abs(flat).max():
                refuse_improper()


def require_rise(objective: Functional, box: Box, x: Array, scale: Array, drift: Array) -> None:
    """Refuse an objective that does not rise far from ``x``, along a constant or a chain's drift.

    It needs only values, so it also judges a user's own functional.
    """
    here = value_of(objective, x)
    for direction in (np.ones_like(x), -np.ones_like(x), drift):
        allowed = _allowed(direction, box)
        if allowed.any():
            reach = float(np.max(np.abs(allowed[scale > 0]) / scale[scale > 0]))
            length = max(_FAR / reach, 100 * norm(x[allowed != 0]) / norm(allowed))
            with np.errstate(all="ignore"):
                if value_of(objective, x + length * allowed) < here + 1:
                    refuse_improper()


def limits_of(box: Box, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The lower and the upper limit of each pixel."""
    return np.resize(box.lower, shape), np.resize(box.upper, shape)


def _allowed(direction: Array, box: Box) -> Array:
    """The part of a direction that never meets a bound."""
    lower, upper = limits_of(box, direction.shape)
    return direction * np.isinf(np.where(direction > 0, upper, lower))
