"""A constraint, as a term of an objective."""

from __future__ import annotations

import math
from functools import cached_property

from odlrecon.operators.algebra.expressions import require_functional, value_of
from odlrecon.operators.algebra.formulas import applied, formula
from odlrecon.operators.algebra.splitting.compound import Compound
from odlrecon.operators.algebra.splitting.problem import SplitProblem
from odlrecon.operators.algebra.terms import peeled, summands
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.types import Array, Functional
from odlrecon.operators.support.validation import finite

_SLACK = 1e-3  # of the distance from the least value to the level
_LEAST_SLACK = 1e-9  # of the distance from the least value to the value at zero


def at_most(f: Functional, level: float) -> Functional:
    """Make the constraint ``f(x) ≤ level`` a term that can be added to an objective.

    Its value is zero where the constraint holds, and infinite elsewhere. An iteration meets a
    constraint only in the limit, so an excess of 0.1 % still counts as zero. `pdhg` and `admm` take
    it. A history shows ``f(x)`` for this term, and leaves it out of the objective.

    Parameters
    ----------
    f : Functional
        A convex functional: a data term, a penalty, or a sum or composition of these. Your own
        needs a proximal.
    level : float
        The largest value allowed. For ``LeastSquares(A, y)`` and noise of standard deviation σ, the
        true image has about ``y.size * σ**2 / 2``. `noise_level` estimates σ.

    Returns
    -------
    Functional
        The indicator function of the allowed images.

    Examples
    --------
    >>> space = odl.rn(2)
    >>> near = orc.LeastSquares(odl.IdentityOperator(space), [3, 1])
    >>> orc.pdhg(near + orc.at_most(orc.L1Norm(space), 3)).image.round(2).tolist()
    [2.5, 0.5]
    """
    require_functional(f, "f")
    return _AtMost(f, finite(level, "level"))


class _AtMost(Compound):
    _name = "at_most"
    _has_gradient = False
    has_corner = True

    def __init__(self, f: Functional, level: float) -> None:
        super().__init__(f.domain)
        self.bounded = (f, level)
        self.constrained = f
        self.level = level
        if any(getattr(peeled(part).leaf, "bounded", None) for part in summands(f)):
            raise InputError("at_most cannot hold another constraint. Add the two constraints.")
        (constraint,) = SplitProblem(self, Box(f.domain, None)).terms
        self._least = constraint.least_value
        if level < self._least:
            raise InputError(
                f"No image has {formula(f)} ≤ {level:g}, because even a perfect fit gives "
                f"{self._least:g}. Raise the level."
            )

    @cached_property
    def _slack(self) -> float:
        at_zero = value_of(self.constrained, layout(self.domain).full(0))
        return _SLACK * (self.level - self._least) + _LEAST_SLACK * abs(at_zero - self._least)

    def _value(self, x: Array) -> float:
        return 0.0 if value_of(self.constrained, x) <= self.level + self._slack else math.inf

    def _formula(self, argument: str) -> str:
        return f"({applied(self.constrained, argument)} ≤ {self.level:.3g})"
