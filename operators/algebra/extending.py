"""ODL operators and functionals from plain NumPy functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from odlrecon.operators.algebra.base import ArrayFunctional, LinearArrayOperator, numerical_hessian
from odlrecon.operators.support.arrays import array_in, require_space
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Space


def functional(
    space: Space,
    value: Callable[[Array], float],
    gradient: Callable[[Array], Array],
    *,
    name: str = "f",
) -> Any:
    """An ODL functional from two functions of a NumPy array. Its Hessian is found numerically.

    Parameters
    ----------
    space : ODL space
    value : callable
        Gives a number.
    gradient : callable
        Gives the plain partial derivatives, in the image's shape. ODL's cell volume is allowed for
        here. Test it with `check_gradient`.
    name : str
        How it prints in a formula.

    Examples
    --------
    >>> space = orc.image_space((4, 4), 0.5)
    >>> quartic = orc.functional(space, lambda x: np.sum(x**4), lambda x: 4 * x**3)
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
) -> Any:
    """A linear ODL operator from two functions of a NumPy array.

    ``transpose`` is the plain one, and ODL's adjoint is made from it. Test it with `check_adjoint`.

    Examples
    --------
    >>> space = orc.image_space((4, 4), 0.5)
    >>> orc.check_adjoint(orc.linear_operator(space, space, np.rot90, lambda y: np.rot90(y, -1)))
    True
    """
    return _LinearOperator(domain, range, forward, transpose, name)


class _Wrapped:
    """Holds a user's two functions. They get copies, and pickle even if they are lambdas."""

    _functions: dict[str, Any]
    symbol: str

    def _wrap(self, name: str, **functions: Any) -> None:
        for role, function in functions.items():
            if not callable(function):
                raise InputError(f"{role} must be a function of a NumPy array, not {function!r}.")
        self._functions, self.symbol = functions, name

    def _array_from(self, role: str, x: Array, space: Space) -> Array:
        result = self._functions[role](x.copy())
        if (
            np.shape(getattr(result, "data", result) if hasattr(result, "space") else result)
            != space.shape
        ):
            array_in(space, result, f"What {role} returns")  # raises, naming both shapes
        return np.array(result.data if hasattr(result, "space") else result, x.dtype, order="C")

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_functions": cloudpickle.dumps(self._functions)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _functions=cloudpickle.loads(state["_functions"]))


class _Functional(_Wrapped, ArrayFunctional):
    def __init__(self, space: Space, value: Any, gradient: Any, name: str) -> None:
        super().__init__(space)
        self._wrap(name, value=value, gradient=gradient)

    def _value(self, x: Array) -> float:
        value = self._functions["value"](x.astype(np.float64))  # so that its sums are too
        if np.ndim(value) != 0:
            raise InputError(f"value must return one number, not shape {np.shape(value)}. Sum it.")
        return float(value)

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        return self._value(x), self._array_from("gradient", x, self.domain)

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        return numerical_hessian(lambda z: self._array_from("gradient", z, self.domain), x)


class _LinearOperator(_Wrapped, LinearArrayOperator):
    def __init__(
        self, domain: Space, range: Space, forward: Any, transpose: Any, name: str
    ) -> None:
        require_space(domain, "domain")
        require_space(range, "range")
        super().__init__(domain, range)
        self._wrap(name, forward=forward, transpose=transpose)

    def _apply(self, x: Array) -> Array:
        return self._array_from("forward", x, self.range)

    def _apply_transpose(self, y: Array) -> Array:
        return self._array_from("transpose", y, self.domain)
