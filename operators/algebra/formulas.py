"""Expressions of operators and functionals, printed as short formulas.

`odl_changes` makes ODL's own sums and compositions print this way.
"""

from __future__ import annotations

from typing import Any

import odl
from odl.functionals import functional as nodes


def formula(op: Any) -> str:
    """Such as ``½‖A x − y‖² + 0.05 TV((I − W) x)``. A linear operator is written without its x."""
    return _product(op) if op.is_linear and not op.is_functional else applied(op, "x")


def applied(op: Any, argument: str) -> str:
    """``op`` at an argument that is already text."""
    if op.is_linear and not op.is_functional:
        identity = isinstance(op, odl.IdentityOperator)
        return argument if identity else f"{_grouped(_product(op))} {_grouped(argument)}"
    if hasattr(op, "_formula"):
        return op._formula(argument)
    if isinstance(op, odl.OperatorSum):
        return _sum(applied(op.left, argument), applied(op.right, argument))
    if isinstance(op, odl.OperatorLeftScalarMult):
        return _scaled(op.scalar, applied(op.operator, argument))
    if isinstance(op, odl.OperatorRightScalarMult):
        return applied(op.operator, _scaled(op.scalar, argument))
    if isinstance(op, odl.OperatorComp):
        return applied(op.left, applied(op.right, argument))
    if isinstance(op, nodes.FunctionalTranslation):
        return applied(op.functional, f"{argument} − x₀")
    if isinstance(op, odl.functionals.ConstantFunctional):
        return f"{op.constant:.3g}"
    return f"{_name(op)}({argument})"


def _product(op: Any) -> str:
    if hasattr(op, "_mark"):
        return f"{_grouped(_product(op.operator), ' ')}{op._mark}"
    if isinstance(op, odl.ScalingOperator):
        return _scaled(op.scalar, "I")
    if isinstance(op, odl.OperatorSum):
        return _sum(_product(op.left), _product(op.right))
    if isinstance(op, odl.OperatorLeftScalarMult):
        return _scaled(op.scalar, _product(op.operator))
    if isinstance(op, odl.OperatorComp):
        return f"{_grouped(_product(op.left))} {_grouped(_product(op.right))}"
    return _name(op)


def _name(op: Any) -> str:
    return "∇" if isinstance(op, odl.Gradient) else getattr(op, "symbol", type(op).__name__)


def _sum(left: str, right: str) -> str:
    return f"{left} − {right[1:]}" if right.startswith("−") else f"{left} + {right}"


def _scaled(factor: float, text: str) -> str:
    if factor == 1:
        return text
    return "−" * (factor < 0) + (f"{abs(factor):.3g} " if abs(factor) != 1 else "") + _grouped(text)


def _grouped(text: str, loose: str = "+−") -> str:
    """In brackets, if one of the ``loose`` signs stands outside all brackets and norms."""
    depth, in_norm = 0, False
    for character in text:
        depth += (character == "(") - (character == ")")
        in_norm ^= character == "‖"
        if character in loose and not depth and not in_norm:
            return f"({text})"
    return text
