"""Make ODL operators and functionals from plain NumPy functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from odlrecon.operators.algebra.base import ArrayFunctional, LinearArrayOperator, numerical_hessian
from odlrecon.operators.support.arrays import array_in, require_space
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import (
    Array,
    ArrayLike,
    Functional,
    Operator,
    Space,
)


def functional(
    space: Space,
    value: Callable[[Array], float],
    gradient: Callable[[Array], Array],
    *,
    name: str = "f",
) -> Functional:
    """Make an ODL functional from two functions of a NumPy array.

    The functional can be added to others, scaled, and given to a solver. Its Hessian comes from
    central differences of the gradient. Test the gradient with `check_gradient`.

    Parameters
    ----------
    space : Space
        The space of the images, such as ``A.domain``.
    value : callable
        ``value(x)`` gives one number for the array x.
    gradient : callable
        ``gradient(x)`` gives the plain partial derivatives of the value, in the shape of x. Do not
        divide them by ODL's cell volume, because the functional does that.
    name : str, default "f"
        The symbol that stands for the functional in a printed formula.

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
    return _Functional(space, value, gradient, name)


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
        transpose, without ODL's cell volumes.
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


class _Wrapped:
    """Holds a user's two functions. They get copies of arrays, and even lambdas can be pickled."""

    _functions: dict[str, Callable[[Array], Any]]
    symbol: str

    def _wrap(self, name: str, **functions: Callable[[Array], ArrayLike]) -> None:
        for role, function in functions.items():
            if not callable(function):
                raise InputError(f"{role} must be a function of a NumPy array, not {function!r}.")
        self._functions = functions
        self.symbol = name

    def _array_from(self, role: str, x: Array, space: Space) -> Array:
        """Call the function named ``role``, and check that its result has the space's shape."""
        result = self._functions[role](x.copy())
        values = getattr(result, "data", result) if hasattr(result, "space") else result
        if np.shape(values) != space.shape:
            array_in(space, result, f"What {role} returns")  # raises, naming both shapes
        return np.array(values, x.dtype, order="C")

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_functions": cloudpickle.dumps(self._functions)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _functions=cloudpickle.loads(state["_functions"]))


class _Functional(_Wrapped, ArrayFunctional):
    def __init__(
        self,
        space: Space,
        value: Callable[[Array], float],
        gradient: Callable[[Array], Array],
        name: str,
    ) -> None:
        super().__init__(space)
        self._wrap(name, value=value, gradient=gradient)

    def _value(self, x: Array) -> float:
        value = self._functions["value"](x.astype(np.float64))  # so that it sums in float64
        if np.ndim(value) != 0:
            raise InputError(f"value must return one number, not shape {np.shape(value)}. Sum it.")
        return float(value)

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        return self._value(x), self._array_from("gradient", x, self.domain)

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        return numerical_hessian(lambda z: self._array_from("gradient", z, self.domain), x)


class WrappedOperator(_Wrapped, LinearArrayOperator):
    def __init__(
        self,
        domain: Space,
        range: Space,
        forward: Callable[[Array], Array],
        transpose: Callable[[Array], Array],
        name: str,
    ) -> None:
        require_space(domain, "domain")
        require_space(range, "range")
        super().__init__(domain, range)
        self._wrap(name, forward=forward, transpose=transpose)

    def _apply(self, x: Array) -> Array:
        return self._array_from("forward", x, self.range)

    def _apply_transpose(self, y: Array) -> Array:
        return self._array_from("transpose", y, self.domain)
