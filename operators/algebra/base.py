"""Base classes that turn formulas on NumPy arrays into ODL operators and functionals.

A subclass writes plain sums, transposes and partial derivatives. ODL's weights are applied here.
Its array methods get C-ordered real arrays, leave them unchanged, and return new arrays. `layouts`
says how such an array holds complex numbers, or several components.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, TypeGuard, TypeVar

import numpy as np
import odl

from odlrecon.operators.algebra.elements import for_numpy
from odlrecon.operators.algebra.formulas import applied, formula
from odlrecon.operators.algebra.weighting import inner_weights
from odlrecon.operators.support.arrays import array_in, require_any_space
from odlrecon.operators.support.layouts import element
from odlrecon.operators.support.types import Array, ArrayLike, Element, Functional, Operator, Space
from odlrecon.operators.support.validation import positive

_Piece = TypeVar("_Piece")


def is_overridden(op: object) -> bool:
    """Whether it is of a user's subclass of one of our classes, and replaces one of ODL's methods."""
    return getattr(op, "_is_overridden", False)


def is_ours(op: object, kind: type[_Piece]) -> TypeGuard[_Piece]:
    """``isinstance``, for a piece whose array methods hold. Any other is called through ODL."""
    return isinstance(op, kind) and not is_overridden(op)


class _TakesArrays:
    """Lets a call take any array or result. An input that does not fit gets a clear error."""

    domain: Space
    _settled: ClassVar[tuple[str, ...]] = ()  # attributes that other state was computed from

    _odl_methods: ClassVar[tuple[str, ...]] = ("_call", "adjoint", "derivative")
    _is_overridden: ClassVar[bool] = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        foreign = [
            kind
            for kind in cls.__mro__
            if kind.__module__.partition(".")[0] not in ("odl", "odlrecon")
        ]
        cls._is_overridden = any(
            name in vars(kind) for kind in foreign for name in cls._odl_methods
        )

    def __setattr__(self, name: str, value: object) -> None:
        if name in self._settled and name in vars(self):
            kind = type(self).__name__
            raise AttributeError(f"{name} is fixed when a {kind} is made. Make a new one.")
        super().__setattr__(name, value)

    def __call__(self, x: ArrayLike, out: Element | None = None, **options: object) -> Element:
        if x not in self.domain:
            array = array_in(self.domain, x, f"The input of {type(self).__name__}")
            x = element(self.domain, array)
        result = odl.Operator.__call__(self, x, out, **options)
        return for_numpy(result) if out is None else result

    def __repr__(self) -> str:
        return formula(self)

    def __str__(self) -> str:
        return repr(self)

    def _as_array(self, x: ArrayLike) -> Array:
        return array_in(self.domain, x, "The input", finite=False)


class ArrayOperator(_TakesArrays, odl.Operator):
    """An operator given by ``_apply``."""

    def _apply(self, x: Array) -> Array:
        raise NotImplementedError

    def _call(self, x: Element) -> Element:
        return element(self.range, self._apply(self._as_array(x)))


class LinearArrayOperator(ArrayOperator):
    """A linear operator given by ``_apply`` and ``_apply_transpose``."""

    def __init__(self, domain: Space, range: Space) -> None:
        odl.Operator.__init__(self, domain, range, linear=True)

    def _apply_transpose(self, y: Array) -> Array:
        raise NotImplementedError

    def _apply_batch(self, xs: Array) -> Array:
        """`_apply` for each entry of the first axis. A subclass may share work among them."""
        return np.stack([self._apply(x) for x in xs])

    def _apply_transpose_batch(self, ys: Array) -> Array:
        return np.stack([self._apply_transpose(y) for y in ys])

    @property
    def adjoint(self) -> Operator:
        """The adjoint in ODL's weighted inner products. See `transpose` for the plain one."""
        return Adjoint(self)


class SmoothArrayOperator(ArrayOperator):
    """A nonlinear operator that knows its first and second derivatives."""

    def _linearised(self, x: Array) -> tuple[Array, LinearArrayOperator]:
        """The output at ``x``, and the derivative there."""
        raise NotImplementedError

    def _bend(self, x: Array, slopes: Array) -> Callable[[Array], Array]:
        """Multiplication by the Hessian of ``Σ slopesᵢ outputᵢ``."""
        raise NotImplementedError

    def derivative(self, point: ArrayLike) -> Operator:
        return self._linearised(array_in(self.domain, point, "The point").copy())[1]


class Adjoint(LinearArrayOperator):
    """The adjoint of an operator: its transpose, with the weights of the two spaces applied."""

    _mark = "*"

    def __init__(self, operator: LinearArrayOperator) -> None:
        super().__init__(operator.range, operator.domain)
        self.operator = operator
        self._before = inner_weights(self.domain)
        self._after = 1 / inner_weights(self.range)
        if isinstance(self._before, float):
            # A constant factor can be applied afterwards, which saves one pass over the input.
            self._after = self._before * self._after
            self._before = 1.0

    def _apply(self, x: Array) -> Array:
        if not isinstance(self._before, float):
            x = x * self._before
        result = self.operator._apply_transpose(x)
        result *= self._after
        return result

    def _apply_transpose(self, y: Array) -> Array:
        return self.operator._apply(y * self._after) * self._before

    def _apply_batch(self, xs: Array) -> Array:
        return self.operator._apply_transpose_batch(xs * self._before) * self._after

    def _apply_transpose_batch(self, ys: Array) -> Array:
        return self.operator._apply_batch(ys * self._after) * self._before

    @property
    def adjoint(self) -> Operator:
        return self.operator


class Diagonal(LinearArrayOperator):
    """Multiplication by an array."""

    symbol = "diag(w)"

    def __init__(self, space: Space, values: Array) -> None:
        super().__init__(space, space)
        self.values = values

    def _apply(self, x: Array) -> Array:
        return x * self.values

    def _apply_transpose(self, y: Array) -> Array:
        return self._apply(y)


class ArrayFunctional(_TakesArrays, odl.functionals.Functional):
    """A functional given by ``_evaluate``, by ``_value`` and ``_proximal``, or by all three.

    The other methods and attributes are optional. They let a solver do better.
    """

    _odl_methods = ("_call", "gradient", "proximal")
    _has_gradient = True
    has_corner = False  # or a very sharp bend. `fista` then uses the proximal.
    is_data_term = False  # it is always written out, because its data give a solver its units
    is_separable = False  # a sum over the entries, so that bounds only clip its proximal
    hidden_space: Space | None = None  # of an unknown that the functional minimises over
    bounded: tuple[Functional, float] | None = None  # for a constraint f(x) ≤ level

    def __init__(self, space: Space) -> None:
        require_any_space(space)
        super().__init__(space)

    @property
    def _has_proximal(self) -> bool:
        return type(self)._proximal is not ArrayFunctional._proximal

    @property
    def follows_image(self) -> bool:
        """Whether its split form depends on the image, as that of TV with no fixed eps does."""
        return False

    @property
    def suits_gradient_solvers(self) -> bool:
        """Whether a gradient solver can minimise it without getting stuck at a corner."""
        return self._has_gradient

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        """The value and the plain partial derivatives."""
        raise NotImplementedError

    def _value(self, x: Array) -> float:
        return self._evaluate(x)[0]

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        """Multiplication by the matrix of second partial derivatives at ``x``."""
        return numerical_hessian(lambda z: self._evaluate(z)[1], x)

    def _curvature(self) -> Array | None:
        """A diagonal matrix that bounds the Hessian from above at every point, if one is known."""
        return None

    def _hessian_bound(self) -> Callable[[Array], Array] | None:
        """Multiplication by a matrix that bounds the Hessian at every point, if one is known."""
        return None

    def _proximal(self, x: Array, step: float | Array) -> Array:
        """The z that minimises f(z) + Σ (z − x)² / (2 step)."""
        raise NotImplementedError

    def _conjugate(self, p: Array) -> float:
        """The largest value of Σ pᵢ zᵢ − f(z)."""
        raise NotImplementedError(f"The conjugate of {self} has a proximal, but no closed form.")

    def _written_out(self, near: Array) -> Functional | None:
        """The same functional, made of linear operators and functionals with a cheap proximal.

        It need only be right for images close to ``near``. With a hidden unknown, it is a
        functional of the pair. None means that this functional is used as it is.
        """
        return None

    @property
    def best_input(self) -> Array | None:
        """Where the value is least, if that is known. It gives a solver its units."""
        return None

    @property
    def step_factors(self) -> Array | float:
        """For a separable functional: how stiff each entry is, compared with the others."""
        return 1.0

    def _call(self, x: Element) -> float:
        return float(self._value(self._as_array(x)))

    @cached_property
    def _inner_weights(self) -> float | Array:
        return inner_weights(self.domain)

    @property
    def gradient(self) -> Operator:
        """The gradient in ODL's inner product. Its ``derivative`` is the Hessian."""
        if not self._has_gradient:
            raise NotImplementedError(f"{self} has no gradient")
        return Gradient(self)

    @property
    def convex_conj(self) -> Functional:
        """The convex conjugate ``sup ⟨p, x⟩ − f(x)``, in ODL's inner product."""
        return _Conjugate(self)

    @property
    def proximal(self) -> Callable[[float], Operator]:
        """``proximal(sigma)`` maps x to the z that minimises f(z) + ‖z − x‖² / (2 sigma)."""
        if not self._has_proximal:
            raise NotImplementedError(f"{type(self).__name__} has no proximal. Use its gradient.")
        return lambda sigma: Proximal(self, sigma)


def numerical_hessian(
    partials: Callable[[Array], Array], x: Array, relative_step: float = 1e-6
) -> Callable[[Array], Array]:
    """Hessian products from central differences of the partial derivatives, in float64."""
    point = x.astype(np.float64)
    largest_move = relative_step * (float(np.abs(point).max()) or 1)

    def multiply(v: Array) -> Array:
        step = largest_move / (float(np.abs(v).max()) or 1)
        move = step * v.astype(np.float64)
        change = partials(point + move) - partials(point - move)
        return (change / (2 * step)).astype(v.dtype)

    return multiply


class Gradient(ArrayOperator):
    """The gradient of a functional, in ODL's inner product."""

    def __init__(self, functional: ArrayFunctional) -> None:
        super().__init__(functional.domain, functional.domain)
        self.functional = functional

    def _apply(self, x: Array) -> Array:
        return self.functional._evaluate(x)[1] / self.functional._inner_weights

    def _formula(self, argument: str) -> str:
        return f"∇[{applied(self.functional, argument)}]"

    def derivative(self, point: ArrayLike) -> Operator:
        return Hessian(self.functional, array_in(self.domain, point, "The point").copy())


class Hessian(LinearArrayOperator):
    """The derivative of a functional's gradient at one point."""

    def __init__(self, functional: ArrayFunctional, point: Array) -> None:
        super().__init__(functional.domain, functional.domain)
        self.functional = functional
        self.point = point
        self._multiply = functional._hessian(point)

    def _apply(self, x: Array) -> Array:
        return self._multiply(x) / self.functional._inner_weights

    def _apply_transpose(self, y: Array) -> Array:
        return self._multiply(y / self.functional._inner_weights)

    @property
    def symbol(self) -> str:
        return f"∇²[{formula(self.functional)}]"

    def __reduce__(self) -> tuple[type[Hessian], tuple[ArrayFunctional, Array]]:
        return Hessian, (self.functional, self.point)


class Proximal(ArrayOperator):
    """The proximal operator of a functional, with the step ``sigma``."""

    def __init__(self, functional: ArrayFunctional, sigma: float) -> None:
        super().__init__(functional.domain, functional.domain)
        self.functional = functional
        self.sigma = positive(sigma, "The proximal's step")

    def _apply(self, x: Array) -> Array:
        return self.functional._proximal(x, self.sigma / self.functional._inner_weights)


class _Conjugate(ArrayFunctional):
    """The convex conjugate of a functional. Its proximal follows from Moreau's identity."""

    _has_gradient = False
    has_corner = True

    def __init__(self, functional: ArrayFunctional) -> None:
        super().__init__(functional.domain)
        self.original = functional

    @property
    def _has_proximal(self) -> bool:
        return self.original._has_proximal

    def _value(self, x: Array) -> float:
        return self.original._conjugate(x.astype(np.float64) * self._inner_weights)

    def _proximal(self, x: Array, step: float | Array) -> Array:
        sigma = step * self._inner_weights
        return x - sigma * self.original._proximal(x / sigma, 1 / (sigma * self._inner_weights))

    def _formula(self, argument: str) -> str:
        return f"[{formula(self.original)}]*({argument})"

    @property
    def convex_conj(self) -> Functional:
        return self.original
