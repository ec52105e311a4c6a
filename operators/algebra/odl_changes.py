"""The two changes that importing odlrecon makes to ODL. Neither changes a numerical result."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps

import numpy as np
import odl
from odl.core.set.space import LinearSpace
from odl.functionals.functional import FunctionalTranslation

from odlrecon.operators.algebra.formulas import formula
from odlrecon.operators.support.types import Element, Operator

_COMPOSITES = (
    odl.OperatorSum,
    odl.OperatorComp,
    odl.OperatorLeftScalarMult,
    odl.OperatorRightScalarMult,
    FunctionalTranslation,
)


def install() -> None:
    """Make the changes. The package calls this once, when it is imported."""
    _let_lincomb_take_numpy_scalars()
    _print_our_expressions_as_formulas()


def _let_lincomb_take_numpy_scalars() -> None:
    """Reason: ODL 1.0's own FISTA passes NumPy scalars to ``lincomb``, which raises on them.

    This can go when we require a version of ODL that has fixed it.
    """
    original = LinearSpace.lincomb

    @wraps(original)
    def lincomb(space: LinearSpace, *args: object, **options: object) -> Element:
        plain = [arg.item() if isinstance(arg, np.number) else arg for arg in args]
        return original(space, *plain, **options)

    LinearSpace.lincomb = lincomb


def _print_our_expressions_as_formulas() -> None:
    """Reason: ODL prints a sum or a composition as nested calls, which are hard to read.

    ODL's classes make these nodes, so a subclass of ours cannot change how they print. An
    expression that holds none of our classes prints as before.
    """
    for kind in _COMPOSITES:
        kind.__repr__ = _formula_or(kind.__repr__)
        kind.__str__ = _formula_or(kind.__str__)


def _formula_or(original: Callable[[Operator], str]) -> Callable[[Operator], str]:
    return lambda op: formula(op) if _holds_ours(op) else original(op)


def _holds_ours(op: object) -> bool:
    """Whether an expression contains an operator or a functional of this package."""
    if isinstance(op, _COMPOSITES):
        parts = (getattr(op, name, None) for name in ("left", "right", "operator", "functional"))
        return any(map(_holds_ours, parts))
    return any(kind.__module__.startswith("odlrecon.") for kind in type(op).__mro__)
