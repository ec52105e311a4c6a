"""Make ODL operators and functionals from plain NumPy functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from odlrecon.operators.algebra.base import (
    ArrayFunctional,
    Diagonal,
    LinearArrayOperator,
    SmoothArrayOperator,
    numerical_hessian,
)
from odlrecon.operators.support.arrays import array_in, require_any_space, require_space
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import natural
from odlrecon.operators.support.types import Array, Functional, Operator, Space


def functional(
    space: Space,
    value: Callable[[Array], float],
    gradient: Callable[[Array], Array] | None = None,
    *,
    proximal: Callable[[Array, float], Array] | None = None,
    name: str = "f",
) -> Functional:
    """Make an ODL functional from functions of a NumPy array.

    The functional can be added to others, scaled, composed, and given to a solver. Give its
    gradient if it is smooth, and its proximal if it is not. Its Hessian comes from central
    differences of the gradient. Test the gradient with `check_gradient`.

    Parameters
    ----------
    space : Space
        The space of the images, such as ``A.domain``.
    value : callable
        ``value(x)`` gives one number for the array x.
    gradient : callable, optional
        ``gradient(x)`` gives the plain partial derivatives of the value, in the shape of x. Do not
        divide them by ODL's cell volume, because the functional does that. Without a gradient,
        only `pdhg`, `admm` and `fista` take the functional.
    proximal : callable, optional
        ``proximal(x, t)`` gives the z that minimises ``value(z) + Σ (z − x)² / (2 t)``, for a number
        t. `pdhg`, `admm` and `fista` use it in place of the gradient. For a constraint it is the
        projection, and the value is infinite outside the set.
    name : str, default "f"
        The symbol that stands for the functional in a printed formula, and in a history.

    Returns
    -------
    Functional
        The functional on ``space``.

    Examples
    --------
    >>> space = orc.image_space((4, 4), 0.5)
    >>> quartic = orc.functional(space, lambda x: np.sum(x**4), lambda x: 4 * x**3)
    >>> quartic(np.full((4, 4), 2))
    256.0
    >>> orc.check_gradient(quartic)
    True
    """
    if gradient is None and proximal is None:
        raise InputError("A solver needs the gradient or the proximal. Give at least one of them.")
    functions = {"value": value, "gradient": gradient, "proximal": proximal}
    given = {role: f for role, f in functions.items() if f is not None or role == "value"}
    return WrappedFunctional(space, name, given)


def linear_operator(
    domain: Space,
    range: Space,
    forward: Callable[[Array], Array],
    transpose: Callable[[Array], Array],
    *,
    name: str = "L",
) -> Operator:
    """Make a linear ODL operator from two functions of a NumPy array.

    ODL's adjoint is made from the transpose. Test it with `check_adjoint`.

    Parameters
    ----------
    domain : Space
        The space of the inputs.
    range : Space
        The space of the outputs.
    forward : callable
        ``forward(x)`` gives the array Lx, in the shape of ``range``.
    transpose : callable
        ``transpose(y)`` gives the array Lᵀy, in the shape of ``domain``. This is the plain matrix
        transpose, without ODL's cell volumes. With complex numbers it is the conjugate transpose.
    name : str, default "L"
        The symbol that stands for the operator in a printed formula.

    Returns
    -------
    Operator
        The linear operator L from ``domain`` to ``range``.

    Examples
    --------
    >>> space = orc.image_space((2, 2), 0.5)
    >>> rotate = orc.linear_operator(space, space, np.rot90, lambda y: np.rot90(y, -1))
    >>> rotate([[1, 2], [3, 4]]).data.tolist()
    [[2.0, 4.0], [1.0, 3.0]]
    >>> orc.check_adjoint(rotate)
    True
    """
    return WrappedOperator(domain, range, forward, transpose, name)


def pointwise(
    space: Space,
    function: Callable[[Array], Array],
    derivative: Callable[[Array], Array],
    *,
    name: str = "g",
) -> Operator:
    """Make the nonlinear operator that applies one function to each entry.

    Parameters
    ----------
    space : Space
        The space of the inputs and of the outputs, such as ``A.range``.
    function, derivative : callable
        Each takes a NumPy array, and gives the function or its derivative at every entry.
    name : str, default "g"
        The symbol that stands for the operator in a printed formula.

    Returns
    -------
    Operator
        It can be composed with others, as in ``LeastSquares(g @ A, y)``.

    Examples
    --------
    >>> square = orc.pointwise(odl.rn(2), lambda t: t**2, lambda t: 2 * t)
    >>> orc.LeastSquares(square, [0, 1]).grad([1, 2]).tolist()
    [2.0, 12.0]
    """
    return _Pointwise(space, name, {"function": function, "derivative": derivative})


class _Wrapped:
    """Holds a user's functions. They get copies of arrays, and even lambdas can be pickled."""

    _functions: dict[str, Callable[..., Any]]
    symbol: str

    def _wrap(self, name: str, functions: dict[str, Any]) -> None:
        for role, function in functions.items():
            if not callable(function):
                raise InputError(f"{role} must be a function of a NumPy array, not {function!r}.")
        self._functions = functions
        self.symbol = name

    def _array_from(self, role: str, x: Array, source: Space, target: Space, *more: float) -> Array:
        """Call the function named ``role``, and check that its result has the target's shape."""
        result = self._functions[role](natural(source, x.copy()), *more)
        if source.is_complex and not target.is_complex and role == "transpose":
            result = np.real(result)
        return array_in(target, result, f"What {role} returns", finite=False, dtype=x.dtype).copy()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_functions": cloudpickle.dumps(self._functions)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _functions=cloudpickle.loads(state["_functions"]))


class WrappedFunctional(_Wrapped, ArrayFunctional):
    def __init__(self, space: Space, name: str, functions: dict[str, Any]) -> None:
        super().__init__(space)
        self._wrap(name, functions)
        self._name = name
        self._has_gradient = "gradient" in functions
        self.has_corner = "proximal" in functions

    @property
    def _has_proximal(self) -> bool:
        return "proximal" in self._functions

    def _value(self, x: Array) -> float:
        in_float64 = natural(self.domain, x.astype(np.float64))  # so that it sums in float64
        value = self._functions["value"](in_float64)
        if np.ndim(value) != 0:
            raise InputError(f"value must return one number, not shape {np.shape(value)}. Sum it.")
        return float(value)

    def _partials(self, x: Array) -> Array:
        return self._array_from("gradient", x, self.domain, self.domain)

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        return self._value(x), self._partials(x)

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        return numerical_hessian(self._partials, x)

    def _proximal(self, x: Array, step: float | Array) -> Array:
        if not isinstance(step, float):
            raise NotImplementedError("This proximal needs a space with equal cell weights.")
        return self._array_from("proximal", x, self.domain, self.domain, step)


class WrappedOperator(_Wrapped, LinearArrayOperator):
    def __init__(
        self,
        domain: Space,
        range: Space,
        forward: Callable[[Array], Array],
        transpose: Callable[[Array], Array],
        name: str,
    ) -> None:
        require_any_space(domain, "domain")
        require_any_space(range, "range")
        super().__init__(domain, range)
        self._wrap(name, {"forward": forward, "transpose": transpose})

    def _apply(self, x: Array) -> Array:
        return self._array_from("forward", x, self.domain, self.range)

    def _apply_transpose(self, y: Array) -> Array:
        return self._array_from("transpose", y, self.range, self.domain)


class _Pointwise(_Wrapped, SmoothArrayOperator):
    def __init__(self, space: Space, name: str, functions: dict[str, Any]) -> None:
        require_space(space)
        super().__init__(space, space)
        self._wrap(name, functions)

    def _apply(self, x: Array) -> Array:
        return self._array_from("function", x, self.domain, self.range)

    def _slopes(self, x: Array) -> Array:
        return self._array_from("derivative", x, self.domain, self.range)

    def _linearised(self, x: Array) -> tuple[Array, LinearArrayOperator]:
        return self._apply(x), Diagonal(self.domain, self._slopes(x))

    def _bend(self, x: Array, slopes: Array) -> Callable[[Array], Array]:
        return numerical_hessian(lambda z: slopes * self._slopes(z), x)
