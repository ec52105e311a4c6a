"""Print expressions of operators and functionals as short formulas.

`odl_changes` makes ODL's own sums and compositions print this way.
"""

from __future__ import annotations

import odl
from odl.functionals import functional as nodes

from odlrecon.operators.support.types import Operator


def formula(op: Operator) -> str:
    """Write ``op`` as text, such as ``½‖A x − y‖² + 0.05 TV((I − W) x)``.

    A linear operator is written without its x.
    """
    return _product(op) if op.is_linear and not op.is_functional else applied(op, "x")


def applied(op: Operator, argument: str) -> str:
    """Write ``op`` applied to an argument, which is already text."""
    if op.is_linear and not op.is_functional:
        if isinstance(op, odl.IdentityOperator):
            return argument
        return f"{_grouped(_product(op))} {_grouped(argument)}"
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
    if isinstance(op, odl.OperatorVectorSum):
        return f"{applied(op.operator, argument)} + b"
    if isinstance(op, odl.OperatorLeftVectorMult):
        return f"diag(w) {_grouped(applied(op.operator, argument))}"
    if isinstance(op, odl.OperatorRightVectorMult):
        return applied(op.operator, f"diag(w) {_grouped(argument)}")
    if isinstance(op, nodes.FunctionalTranslation):
        return applied(op.functional, f"{argument} − x₀")
    if isinstance(op, odl.functionals.ConstantFunctional):
        return f"{op.constant:.3g}"
    return f"{_name(op)}({argument})"


def _product(op: Operator) -> str:
    """Write a linear operator without an argument, such as ``Aᵀ A``."""
    if hasattr(op, "_mark"):  # an adjoint or a transpose
        return f"{_grouped(_product(op.operator), ' ')}{op._mark}"
    if isinstance(op, odl.ScalingOperator):
        return _scaled(op.scalar, "I")
    if isinstance(op, odl.OperatorSum):
        return _sum(_product(op.left), _product(op.right))
    if isinstance(op, odl.OperatorLeftScalarMult):
        return _scaled(op.scalar, _product(op.operator))
    if isinstance(op, odl.OperatorComp):
        return f"{_grouped(_product(op.left))} {_grouped(_product(op.right))}"
    if isinstance(op, odl.OperatorLeftVectorMult):
        return f"diag(w) {_grouped(_product(op.operator))}"
    if isinstance(op, odl.OperatorRightVectorMult):
        return f"{_grouped(_product(op.operator))} diag(w)"
    return _name(op)


def _name(op: Operator) -> str:
    return "∇" if isinstance(op, odl.Gradient) else getattr(op, "symbol", type(op).__name__)


def _sum(left: str, right: str) -> str:
    return f"{left} − {right[1:]}" if right.startswith("−") else f"{left} + {right}"


def _scaled(factor: float, text: str) -> str:
    if factor == 1:
        return text
    if isinstance(factor, complex):
        return f"({factor:.3g}) {_grouped(text)}"
    sign = "−" if factor < 0 else ""
    size = "" if abs(factor) == 1 else f"{abs(factor):.3g} "
    return sign + size + _grouped(text)


def _grouped(text: str, loose: str = "+−") -> str:
    """Put the text in brackets if one of the ``loose`` signs is outside all brackets and norms."""
    depth = 0
    in_norm = False
    for character in text:
        if character == "(":
            depth += 1
        elif character == ")":
            depth -= 1
        elif character == "‖":
            in_norm = not in_norm
        if character in loose and not depth and not in_norm:
            return f"({text})"
    return text
