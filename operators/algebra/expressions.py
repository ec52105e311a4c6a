"""Evaluate any ODL expression on plain arrays.

An expression is a tree of sums, scalings and compositions. These functions follow it down to the
single operators and functionals. Our own classes then run with no ODL overhead, and an inner
operator is applied only once for both a value and a gradient.
"""

from __future__ import annotations

from collections.abc import Callable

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
from odlrecon.operators.support.types import (
    Array,
    Element,
    Functional,
    Operator,
    Space,
)


def require_operator(op: Operator, name: str, *, linear: bool = False) -> None:
    """Raise an `InputError` unless ``op`` is an operator between spaces of real arrays."""
    if not isinstance(op, odl.Operator) or op.is_functional or (linear and not op.is_linear):
        kind = "a linear ODL operator" if linear else "an ODL operator"
        raise InputError(
            f"{name} must be {kind}, such as Projector(space, geometry), not a {type(op).__name__}."
        )
    require_space(op.domain, f"The domain of {name}")
    require_space(op.range, f"The range of {name}")


def require_functional(f: Functional, name: str) -> None:
    """Raise an `InputError` unless ``f`` is a functional on a space of real arrays."""
    if not isinstance(f, odl.functionals.Functional):
        raise InputError(
            f"{name} must be an ODL functional, such as LeastSquares(A, y) + "
            f"0.1 * TotalVariation(space), not a {type(f).__name__}."
        )
    require_space(f.domain, f"The domain of {name}")


def element(space: Space, x: Array) -> Element:
    """Wrap an array as an element of ``space``. It may share memory with the array."""
    return space.element(np.asarray(x, space.dtype))


def apply(op: Operator, x: Array) -> Array:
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


def apply_transpose(op: Operator, y: Array) -> Array:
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
    unweighted = element(op.range, y / inner_weights(op.range))
    return _partials(op.adjoint(unweighted))


def evaluate(f: Functional, x: Array) -> tuple[float, Array]:
    """The value of a functional and its plain partial derivatives, as a new array."""
    if isinstance(f, ArrayFunctional):
        return f._evaluate(x)
    if isinstance(f, odl_functionals.FunctionalSum):
        left, partials = evaluate(f.left, x)
        right, right_partials = evaluate(f.right, x)
        partials += right_partials
        return left + right, partials
    if isinstance(f, odl_functionals.FunctionalLeftScalarMult):
        value, partials = evaluate(f.functional, x)
        partials *= f.scalar
        return f.scalar * value, partials
    if isinstance(f, odl_functionals.FunctionalRightScalarMult):
        value, partials = evaluate(f.functional, x * float(f.scalar))
        return value, partials * float(f.scalar)
    if isinstance(f, odl_functionals.FunctionalTranslation):
        shift = as_array(f.translation, "The translation", finite=False)
        return evaluate(f.functional, x - shift)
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
        value = float(f.left(inner))
        gradient = op.derivative(point).adjoint(f.left.gradient(inner))  # the chain rule
        return value, _partials(gradient)
    except NotImplementedError as error:
        raise InputError(
            f"The {type(f).__name__} in this objective has no gradient ({error}). Give constraints "
            "as bounds, use a smooth penalty, or use one of ODL's proximal solvers."
        ) from error


def value_of(f: Functional, x: Array) -> float:
    """The value of a functional alone. Our own pieces take ``x`` in either precision."""
    if isinstance(f, ArrayFunctional):
        return f._value(x)
    if isinstance(f, odl_functionals.FunctionalSum):
        return value_of(f.left, x) + value_of(f.right, x)
    if isinstance(f, odl_functionals.FunctionalLeftScalarMult):
        return f.scalar * value_of(f.functional, x)
    if isinstance(f, odl_functionals.FunctionalComp) and maps_to_arrays(f.right):
        return value_of(f.left, apply(f.right, x))
    return float(f(element(f.domain, x)))


def hessian(f: Functional, x: Array) -> Callable[[Array], Array]:
    """Multiplication by the second partial derivatives at ``x``. It is numerical if necessary."""
    if isinstance(f, ArrayFunctional):
        return f._hessian(x)
    if isinstance(f, odl_functionals.FunctionalSum):
        left = hessian(f.left, x)
        right = hessian(f.right, x)
        return lambda v: left(v) + right(v)
    if isinstance(f, odl_functionals.FunctionalLeftScalarMult):
        plain = hessian(f.functional, x)
        return lambda v: f.scalar * plain(v)
    is_composition = isinstance(f, odl_functionals.FunctionalComp)
    if is_composition and maps_to_arrays(f.right) and f.right.is_linear:
        op = f.right
        inner = hessian(f.left, apply(op, x))
        return lambda v: apply_transpose(op, inner(apply(op, v)))
    try:
        derivative = f.gradient.derivative(element(f.domain, x))
        return lambda v: _partials(derivative(element(f.domain, v))).astype(v.dtype, copy=False)
    except NotImplementedError:
        # A functional that is not ours works in its own precision. Float32 needs a longer step.
        relative_step = 1e-3 if f.domain.dtype == np.float32 else 1e-6
        return numerical_hessian(lambda z: evaluate(f, z)[1], x, relative_step)


def maps_to_arrays(op: Operator) -> bool:
    """Whether the output of ``op`` is one array, and not a number or a tuple of arrays."""
    return hasattr(op.range, "impl") and not isinstance(op.range, odl.ProductSpace)


def _partials(gradient: Element) -> Array:
    """Convert a gradient in ODL's inner product to plain partial derivatives."""
    return np.ascontiguousarray(gradient.data * inner_weights(gradient.space))


def transpose(op: Operator) -> Operator:
    """Give the plain matrix transpose Aᵀ of a linear operator, as the papers use it.

    ``op.adjoint`` is the adjoint in ODL's inner products, which include the cell volumes. The
    transpose ignores them, so ``Σᵢ (Ax)ᵢ yᵢ = Σⱼ xⱼ (Aᵀy)ⱼ``.

    Parameters
    ----------
    op : Operator
        Any linear ODL operator that has an adjoint.

    Returns
    -------
    Operator
        The transpose, which maps ``op.range`` to ``op.domain``.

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


def _weighted(space: Space, power: int) -> Operator:
    """Multiplication by a power of the weights of a space, which may be a product of spaces."""
    return odl.MultiplyOperator(_weight_element(space, power), domain=space, range=space)


def _weight_element(space: Space, power: int) -> Element:
    if not isinstance(space, odl.ProductSpace):
        return element(space, np.full(space.shape, inner_weights(space) ** power))
    weights = np.broadcast_to(inner_weights(space), len(space)) ** power
    parts = zip(weights, space, strict=True)
    return space.element([float(w) * _weight_element(part, power) for w, part in parts])


class Transpose(LinearArrayOperator):
    """The plain transpose of a linear operator between spaces of arrays."""

    _mark = "ᵀ"

    def __init__(self, operator: odl.Operator) -> None:
        super().__init__(operator.range, operator.domain)
        self.operator = operator

    def _apply(self, x: Array) -> Array:
        return apply_transpose(self.operator, x)

    def _apply_transpose(self, y: Array) -> Array:
        return apply(self.operator, y)


def is_nonnegative(A: Operator) -> bool:
    """Whether ``A`` seems to have no negative entries, judged from images of zeros and ones."""
    rng = np.random.default_rng(0)
    for share in (1.0, 0.3, 0.02):
        chosen = rng.random(A.domain.shape) < share
        response = apply(A, chosen.astype(A.domain.dtype))
        if response.min() < -1e-4 * np.abs(response).max():
            return False
    return True
