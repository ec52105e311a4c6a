"""Evaluate any ODL expression on plain arrays.

An expression is a tree of sums, scalings and compositions. These functions follow it down to the
single operators and functionals. Our own classes then run with no ODL overhead, and an inner
operator is applied only once for both a value and a gradient.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import reduce
from operator import add

import numpy as np
import odl
from odl.functionals import functional as odl_functionals

from odlrecon.operators.algebra.base import (
    ArrayFunctional,
    ArrayOperator,
    Diagonal,
    LinearArrayOperator,
    SmoothArrayOperator,
    is_ours,
    numerical_hessian,
)
from odlrecon.operators.algebra.fourier import FOURIER_TRANSFORMS, fourier_transpose
from odlrecon.operators.algebra.unknowns import Component
from odlrecon.operators.algebra.weighting import inner_weights
from odlrecon.operators.support.arrays import require_any_space, require_space
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import (
    array_of,
    components,
    element,
    has_layout,
    joined,
    layout,
)
from odlrecon.operators.support.types import Array, Element, Functional, Operator


class Total(float):
    """The value of a sum, which remembers the value of each term, in the order of `summands`."""

    terms: tuple[float, ...]

    def __new__(cls, value: float, terms: Iterable[float] = ()) -> Total:
        total = super().__new__(cls, value)
        total.terms = tuple(terms)
        return total


def terms_of(value: float) -> tuple[float, ...]:
    return value.terms if isinstance(value, Total) else (value,)


def _added(left: float, right: float) -> Total:
    return Total(left + right, terms_of(left) + terms_of(right))


def _scaled(factor: float, value: float) -> Total:
    return Total(factor * value, [factor * term for term in terms_of(value)])


def require_operator(
    op: Operator, name: str, *, linear: bool = False, any_space: bool = False
) -> None:
    """Raise an `InputError` unless ``op`` is an operator between spaces of real arrays.

    With ``any_space`` they may also be complex, or products of spaces.
    """
    if not isinstance(op, odl.Operator) or op.is_functional or (linear and not op.is_linear):
        kind = "a linear ODL operator" if linear else "an ODL operator"
        raise InputError(
            f"{name} must be {kind}, such as Projector(space, geometry), not a "
            f"{type(op).__name__}.{_cure_for(op)}"
        )
    require = require_any_space if any_space else require_space
    require(op.domain, f"The domain of {name}")
    require(op.range, f"The range of {name}")


def _cure_for(op: object) -> str:
    if isinstance(op, SmoothArrayOperator):
        return " For a nonlinear model, write lbfgs(LeastSquares(F, y) + penalty)."
    if isinstance(op, odl.Operator):
        return ""
    if hasattr(op, "forward"):
        return " Wrap a PyTorch module with torch_operator."
    return " Wrap a matrix with as_operator." if len(getattr(op, "shape", ())) == 2 else ""


def require_functional(f: Functional, name: str) -> None:
    """Raise an `InputError` unless ``f`` is a functional on a space of arrays."""
    if not isinstance(f, odl.functionals.Functional):
        raise InputError(
            f"{name} must be an ODL functional, such as LeastSquares(A, y) + "
            f"0.1 * TotalVariation(space), not a {type(f).__name__}."
        )
    require_any_space(f.domain, f"The domain of {name}")


def factors_of(op: Operator) -> tuple[Operator, Operator] | None:
    """The two operators of which ``op`` is the composition, if it is one."""
    if isinstance(op, odl.OperatorComp):
        return (op.left, op.right) if has_layout(op.right.range) else None
    if isinstance(op, odl.OperatorLeftScalarMult) and has_layout(op.range):
        return odl.ScalingOperator(op.range, op.scalar), op.operator
    if isinstance(op, odl.OperatorRightScalarMult):
        return op.operator, odl.ScalingOperator(op.domain, op.scalar)
    if isinstance(op, odl.OperatorLeftVectorMult):
        return _times(op.vector), op.operator
    if isinstance(op, odl.OperatorRightVectorMult):
        return op.operator, _times(op.vector)
    return None


def _times(vector: Element) -> Operator:
    if vector.space.is_complex:
        return odl.MultiplyOperator(vector)
    return Diagonal(vector.space, array_of(vector))


def _has_real_scalar(op: Operator, kind: type) -> bool:
    return issubclass(type(op), kind) and complex(op.scalar).imag == 0


def apply(op: Operator, x: Array) -> Array:
    """``op(x)``, as a new array."""
    if is_ours(op, ArrayOperator):
        return op._apply(x)
    if _has_real_scalar(op, odl.ScalingOperator):
        return x * float(op.scalar.real)
    if isinstance(op, odl.OperatorSum):
        return apply(op.left, x) + apply(op.right, x)
    if isinstance(op, odl.OperatorVectorSum):
        return apply(op.operator, x) + array_of(op.vector)
    if _has_real_scalar(op, odl.OperatorLeftScalarMult):
        return apply(op.operator, x) * op.scalar.real
    if isinstance(op, odl.BroadcastOperator):
        return joined(op.range, [apply(part, x) for part in op.operators])
    factors = factors_of(op)
    if factors is not None:
        return apply(factors[0], apply(factors[1], x))
    return array_of(op(element(op.domain, x))).copy()


def apply_transpose(op: Operator, y: Array) -> Array:
    """The plain transpose of a linear ``op`` applied to ``y``, as a new array."""
    if is_ours(op, LinearArrayOperator):
        return op._apply_transpose(y)
    if _has_real_scalar(op, odl.ScalingOperator):
        return y * float(op.scalar.real)
    if isinstance(op, odl.OperatorSum):
        return apply_transpose(op.left, y) + apply_transpose(op.right, y)
    if _has_real_scalar(op, odl.OperatorLeftScalarMult):
        return apply_transpose(op.operator, y) * op.scalar.real
    if isinstance(op, odl.BroadcastOperator):
        return reduce(add, map(apply_transpose, op.operators, components(op.range, y)))
    if isinstance(op, FOURIER_TRANSFORMS):
        return fourier_transpose(op, y)
    factors = factors_of(op)
    if factors is not None:
        return apply_transpose(factors[1], apply_transpose(factors[0], y))
    unweighted = element(op.range, y / inner_weights(op.range))
    return _partials(op.adjoint(unweighted))


def linearised(op: Operator, x: Array) -> tuple[Array, Operator]:
    """``op(x)``, and the derivative at ``x``."""
    if op.is_linear:
        return apply(op, x), op
    if is_ours(op, SmoothArrayOperator):
        return op._linearised(x)
    factors = factors_of(op)
    if factors is None:
        return apply(op, x), op.derivative(element(op.domain, x))
    middle, inner = linearised(factors[1], x)
    output, outer = linearised(factors[0], middle)
    return output, outer @ inner


def as_sum(f: odl.functionals.SeparableSum) -> Functional:
    """ODL's sum of one functional for each component, as an ordinary sum."""
    return reduce(add, (part @ Component(f.domain, i) for i, part in enumerate(f.functionals)))


def evaluate(f: Functional, x: Array) -> tuple[float, Array]:
    """The value of a functional and its plain partial derivatives, as a new array."""
    if is_ours(f, ArrayFunctional) and f._has_gradient:
        return f._evaluate(x)
    if isinstance(f, odl_functionals.FunctionalSum):
        left, partials = evaluate(f.left, x)
        right, right_partials = evaluate(f.right, x)
        partials += right_partials
        return _added(left, right), partials
    if isinstance(f, odl_functionals.FunctionalLeftScalarMult):
        value, partials = evaluate(f.functional, x)
        partials *= f.scalar
        return _scaled(f.scalar, value), partials
    if isinstance(f, odl_functionals.FunctionalTranslation):
        return evaluate(f.functional, x - array_of(f.translation))
    if isinstance(f, odl.functionals.SeparableSum):
        return evaluate(as_sum(f), x)
    try:
        factors = factors_of(f)
        if factors is None:
            point = element(f.domain, x)
            return complex(f(point)).real, _partials(f.gradient(point))
        outer, op = factors
        output, derivative = linearised(op, x)
        value, partials = evaluate(outer, output)
        return value, apply_transpose(derivative, partials)  # the chain rule
    except NotImplementedError as error:
        raise InputError(
            f"The {type(f).__name__} in this objective has no gradient ({error}). Use pdhg or "
            "admm, which need none."
        ) from error


def value_of(f: Functional, x: Array) -> float:
    """The value of a functional alone. Our own pieces take ``x`` in either precision."""
    if is_ours(f, ArrayFunctional):
        return f._value(x)
    if isinstance(f, odl_functionals.FunctionalSum):
        return _added(value_of(f.left, x), value_of(f.right, x))
    if isinstance(f, odl_functionals.FunctionalLeftScalarMult):
        return _scaled(f.scalar, value_of(f.functional, x))
    if isinstance(f, odl_functionals.FunctionalTranslation):
        return value_of(f.functional, x - array_of(f.translation))
    if isinstance(f, odl.functionals.SeparableSum):
        return value_of(as_sum(f), x)
    factors = factors_of(f)
    if factors is not None:
        return value_of(factors[0], apply(factors[1], x))
    return complex(f(element(f.domain, x))).real


def hessian(f: Functional, x: Array) -> Callable[[Array], Array]:
    """Multiplication by the second partial derivatives at ``x``. It is numerical if necessary."""
    if is_ours(f, ArrayFunctional):
        return f._hessian(x)
    if isinstance(f, odl_functionals.FunctionalSum):
        left = hessian(f.left, x)
        right = hessian(f.right, x)
        return lambda v: left(v) + right(v)
    if isinstance(f, odl_functionals.FunctionalLeftScalarMult):
        plain = hessian(f.functional, x)
        return lambda v: f.scalar * plain(v)
    factors = factors_of(f)
    if factors is not None:
        outer, op = factors
        if op.is_linear or is_ours(op, SmoothArrayOperator):
            output, jacobian = linearised(op, x)
            inner = hessian(outer, output)

            def of_outer(v: Array) -> Array:
                return apply_transpose(jacobian, inner(apply(jacobian, v)))

            if op.is_linear:
                return of_outer
            of_inner = op._bend(x, evaluate(outer, output)[1])
            return lambda v: of_outer(v) + of_inner(v)
        if (steps := factors_of(op)) is not None:
            return hessian((outer @ steps[0]) @ steps[1], x)
    try:
        derivative = f.gradient.derivative(element(f.domain, x))
        return lambda v: _partials(derivative(element(f.domain, v))).astype(v.dtype, copy=False)
    except NotImplementedError:
        # A functional that is not ours works in its own precision. Float32 needs a longer step.
        relative_step = 1e-3 if layout(f.domain).dtype == np.float32 else 1e-6
        return numerical_hessian(lambda z: evaluate(f, z)[1], x, relative_step)


def _partials(gradient: Element) -> Array:
    """Convert a gradient in ODL's inner product to plain partial derivatives."""
    return array_of(gradient) * inner_weights(gradient.space)


def transpose(op: Operator) -> Operator:
    """Give the plain matrix transpose Aᵀ of a linear operator, as the papers use it.

    ``op.adjoint`` is the adjoint in ODL's inner products, which include the cell volumes. The
    transpose ignores them, so ``Σᵢ (Ax)ᵢ yᵢ = Σⱼ xⱼ (Aᵀy)ⱼ``. ``op.T`` is the same operator. With
    complex numbers it is the conjugate transpose, and only its real part if the domain is real.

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
    require_operator(op, "op", linear=True, any_space=True)
    return op.operator if isinstance(op, Transpose) else Transpose(op)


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
    shape, dtype = layout(A.domain)
    for share in (1.0, 0.3, 0.02):
        chosen = rng.random(shape) < share
        response = apply(A, chosen.astype(dtype))
        if response.min() < -1e-4 * np.abs(response).max():
            return False
    return True
