"""Any ODL expression, evaluated on plain arrays.

These functions walk ODL's sums, scalings and compositions down to the leaves. Our own leaves run
with no ODL overhead, and an inner operator is applied once for both a value and a gradient.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import odl
from odl.functionals import functional as odl_functionals

from odlrecon.operators.algebra.base import (
    ArrayFunctional,
    ArrayOperator,
    LinearArrayOperator,
    numerical_hessian,
)
from odlrecon.operators.algebra.weighting import inner_weights
from odlrecon.operators.support.arrays import as_array, require_space
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Space


def require_operator(op: Any, name: str, *, linear: bool = False) -> None:
    if not isinstance(op, odl.Operator) or op.is_functional or (linear and not op.is_linear):
        raise InputError(
            f"{name} must be a{' linear' if linear else 'n'} ODL operator, such as "
            f"Projector(space, geometry), not a {type(op).__name__}."
        )
    require_space(op.domain, f"The domain of {name}")
    require_space(op.range, f"The range of {name}")


def require_functional(f: Any, name: str) -> None:
    if not isinstance(f, odl.functionals.Functional):
        raise InputError(
            f"{name} must be an ODL functional, such as LeastSquares(A, y) + "
            f"0.1 * TotalVariation(space), not a {type(f).__name__}."
        )
    require_space(f.domain, f"The domain of {name}")


def element(space: Space, x: Array) -> Any:
    return space.element(np.asarray(x, space.dtype))


def apply(op: odl.Operator, x: Array) -> Array:
    """``op(x)``, as a new array."""
    if isinstance(op, ArrayOperator):
        return op._apply(x)
    if isinstance(op, odl.ScalingOperator):
        return x * float(op.scalar)
    if isinstance(op, odl.OperatorSum):
        return apply(op.left, x) + apply(op.right, x)
    if isinstance(op, odl.OperatorLeftScalarMult):
        return apply(op.operator, x) * op.scalar
    if isinstance(op, odl.OperatorComp) and maps_to_arrays(op.right):
        return apply(op.left, apply(op.right, x))
    return np.array(op(element(op.domain, x)).data, order="C")


def apply_transpose(op: odl.Operator, y: Array) -> Array:
    """The plain transpose of a linear ``op`` applied to ``y``, as a new array."""
    if isinstance(op, LinearArrayOperator):
        return op._apply_transpose(y)
    if isinstance(op, odl.ScalingOperator):
        return y * float(op.scalar)
    if isinstance(op, odl.OperatorSum):
        return apply_transpose(op.left, y) + apply_transpose(op.right, y)
    if isinstance(op, odl.OperatorLeftScalarMult):
        return apply_transpose(op.operator, y) * op.scalar
    if isinstance(op, odl.OperatorComp) and maps_to_arrays(op.right):
        return apply_transpose(op.right, apply_transpose(op.left, y))
    return _partials(op.adjoint(element(op.range, y / inner_weights(op.range))))


def evaluate(f: Any, x: Array) -> tuple[float, Array]:
    """The value of a functional and its plain partial derivatives, as a new array."""
    if isinstance(f, ArrayFunctional):
        return f._evaluate(x)
    if isinstance(f, odl_functionals.FunctionalSum):
        (left, partials), (right, more) = evaluate(f.left, x), evaluate(f.right, x)
        partials += more
        return left + right, partials
    if isinstance(f, odl_functionals.FunctionalLeftScalarMult):
        value, partials = evaluate(f.functional, x)
        partials *= f.scalar
        return f.scalar * value, partials
    if isinstance(f, odl_functionals.FunctionalRightScalarMult):
        value, partials = evaluate(f.functional, x * float(f.scalar))
        return value, partials * float(f.scalar)
    if isinstance(f, odl_functionals.FunctionalTranslation):
        return evaluate(f.functional, x - as_array(f.translation, "The translation", finite=False))
    try:
        if not isinstance(f, odl_functionals.FunctionalComp):
            point = element(f.domain, x)
            return float(f(point)), _partials(f.gradient(point))
        op = f.right
        if maps_to_arrays(op) and op.is_linear:
            value, partials = evaluate(f.left, apply(op, x))
            return value, apply_transpose(op, partials)
        point = element(f.domain, x)
        inner = op(point)
        return float(f.left(inner)), _partials(op.derivative(point).adjoint(f.left.gradient(inner)))
    except NotImplementedError as error:
        raise InputError(
            f"The {type(f).__name__} in this objective has no gradient ({error}). Give constraints "
            "as bounds, use a smooth penalty, or use one of ODL's proximal solvers."
        ) from error


def hessian(f: Any, x: Array) -> Callable[[Array], Array]:
    """Multiplication by the second partial derivatives at ``x``, numerically if need be."""
    if isinstance(f, ArrayFunctional):
        return f._hessian(x)
    if isinstance(f, odl_functionals.FunctionalSum):
        left, right = hessian(f.left, x), hessian(f.right, x)
        return lambda v: left(v) + right(v)
    if isinstance(f, odl_functionals.FunctionalLeftScalarMult):
        plain = hessian(f.functional, x)
        return lambda v: f.scalar * plain(v)
    if (
        isinstance(f, odl_functionals.FunctionalComp)
        and maps_to_arrays(op := f.right)
        and op.is_linear
    ):
        inner = hessian(f.left, apply(op, x))
        return lambda v: apply_transpose(op, inner(apply(op, v)))
    try:
        derivative = f.gradient.derivative(element(f.domain, x))
        return lambda v: _partials(derivative(element(f.domain, v))).astype(v.dtype, copy=False)
    except NotImplementedError:
        # A foreign functional works in its own precision, and float32 needs a longer step.
        return numerical_hessian(
            lambda z: evaluate(f, z)[1], x, 1e-3 if f.domain.dtype == np.float32 else 1e-6
        )


def maps_to_arrays(op: odl.Operator) -> bool:
    return hasattr(op.range, "impl") and not isinstance(op.range, odl.ProductSpace)


def _partials(gradient: Any) -> Array:
    return np.ascontiguousarray(gradient.data * inner_weights(gradient.space))


def transpose(op: odl.Operator) -> odl.Operator:
    """The plain transpose Aᵀ of the papers, for any linear ODL operator.

    ``op.adjoint`` is the adjoint in ODL's inner products, which carry the cell volumes. The
    transpose ignores them: ``np.vdot(op(x), y) == np.vdot(x, transpose(op)(y))``.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((8, 8), 0.5), orc.parallel_beam([0.0], 8, 0.5))
    >>> float(orc.transpose(A)(A.range.one()).data[0, 0])  # the length of a ray in a pixel
    0.5
    """
    spaces = (op.domain, op.range) if isinstance(op, odl.Operator) and op.is_linear else ()
    if any(isinstance(space, odl.ProductSpace) for space in spaces):
        return _weighted(op.domain, 1) @ op.adjoint @ _weighted(op.range, -1)
    require_operator(op, "op", linear=True)
    return op.operator if isinstance(op, Transpose) else Transpose(op)


def _weighted(space: Space, power: int) -> odl.Operator:
    """Multiplication by a power of the weights of a space, which may be a product of spaces."""
    return odl.MultiplyOperator(_weight_element(space, power), domain=space, range=space)


def _weight_element(space: Space, power: int) -> Any:
    if not isinstance(space, odl.ProductSpace):
        return element(space, np.full(space.shape, inner_weights(space) ** power))
    weights = np.broadcast_to(inner_weights(space), len(space)) ** power
    parts = zip(weights, space, strict=True)
    return space.element([float(w) * _weight_element(part, power) for w, part in parts])


class Transpose(LinearArrayOperator):
    _mark = "ᵀ"

    def __init__(self, operator: odl.Operator) -> None:
        super().__init__(operator.range, operator.domain)
        self.operator = operator

    def _apply(self, x: Array) -> Array:
        return apply_transpose(self.operator, x)

    def _apply_transpose(self, y: Array) -> Array:
        return apply(self.operator, y)


def is_nonnegative(A: Any) -> bool:
    """Whether ``A`` seems to have no negative entries, judged by its response to sparse points."""
    rng = np.random.default_rng(0)
    for share in (1.0, 0.3, 0.02):
        response = apply(A, (rng.random(A.domain.shape) < share).astype(A.domain.dtype))
        if response.min() < -1e-4 * np.abs(response).max():
            return False
    return True
