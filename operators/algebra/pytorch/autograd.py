"""Functionals and operators from PyTorch functions. Autograd gives their derivatives."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from odlrecon.operators.algebra.base import (
    ArrayFunctional,
    LinearArrayOperator,
    SmoothArrayOperator,
)
from odlrecon.operators.algebra.pytorch.tensors import (
    TorchFunction,
    natural_tensor,
    pytorch,
    recording,
    to_array,
    to_tensor,
)
from odlrecon.operators.support.arrays import require_any_space
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import is_stack, layout
from odlrecon.operators.support.types import Array, Functional, Operator, Space

if TYPE_CHECKING:
    from torch import Tensor


def torch_functional(
    space: Space, value: Callable[[Tensor], Tensor], *, name: str = "f", device: str | None = None
) -> Functional:
    """Make a functional from a PyTorch function. Autograd gives its gradient and its Hessian.

    It can be added to others, scaled, composed, and given to any solver for smooth terms.

    Parameters
    ----------
    space : Space
        The space of the images, such as ``A.domain``.
    value : callable
        ``value(x)`` gives one number, as a tensor, for a tensor x in the shape of ``space``. It may
        hold a network in ``.eval()`` mode. It should be smooth, so round any corners.
    name : str, default "f"
        The symbol that stands for the functional in a printed formula, and in a history.
    device : str, optional
        Where x is sent, such as "cuda". The default is the CPU, or the device of ``value`` if that
        is a module.

    Returns
    -------
    Functional
        The functional on ``space``.

    Examples
    --------
    >>> quartic = orc.torch_functional(orc.image_space((2,)), lambda x: (x**4).sum())
    >>> quartic([1, 2]), quartic.gradient([1, 2]).data.tolist()
    (17.0, [4.0, 32.0])
    """
    return TorchFunctional(space, TorchFunction(value, "value", device), name)


def torch_operator(
    domain: Space,
    range: Space,
    function: Callable[[Tensor], Tensor],
    *,
    name: str = "F",
    device: str | None = None,
) -> Operator:
    """Make an operator from a PyTorch function or a network. Autograd gives its derivatives.

    It may be the forward model of a data term, as in ``LeastSquares(F, y)``, or stand inside a
    penalty, as in ``TotalVariation(F.range) @ F``. It counts as nonlinear.

    Parameters
    ----------
    domain : Space
        The space of the inputs.
    range : Space
        The space of the outputs.
    function : callable
        ``function(x)`` gives a tensor in the shape of ``range``, for a tensor x in the shape of
        ``domain``. For a network that wants a batch and a channel, pass
        ``lambda x: network(x[None, None])``. Leading axes of length 1 are dropped.
    name : str, default "F"
        The symbol that stands for the operator in a printed formula.
    device : str, optional
        Where x is sent, such as "cuda". The default is the CPU, or the device of ``function`` if
        that is a module.

    Returns
    -------
    Operator
        The operator F from ``domain`` to ``range``. ``F.derivative(x)`` is its Jacobian.

    Examples
    --------
    >>> space = orc.image_space((2,))
    >>> F = orc.torch_operator(space, space, lambda x: x.exp())
    >>> orc.lbfgs(orc.LeastSquares(F, [1, np.e**2])).image.round(3).tolist()
    [0.0, 2.0]
    """
    return TorchOperator(domain, range, TorchFunction(function, "function", device), name)


class TorchFunctional(ArrayFunctional):
    def __init__(self, space: Space, function: TorchFunction, name: str) -> None:
        super().__init__(space)
        self._function = function
        self.symbol = self._name = name

    def _traced(self, x: Array) -> tuple[Tensor, Tensor]:
        tensor, value = self._function(x, lambda f, t: f(natural_tensor(self.domain, t)))
        if value.numel() != 1 or value.is_complex():
            raise InputError(
                f"value must return one real number, not {value.dtype} of shape "
                f"{tuple(value.shape)}. Sum it."
            )
        return tensor, value.reshape(())

    def _value(self, x: Array) -> float:
        with recording():  # the function may use autograd itself
            return float(self._traced(x)[1].detach())

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        with recording():
            tensor, value = self._traced(x)
            partials = to_array(_gradient(value, tensor, self._function), x.dtype)
        if value.isfinite() and not np.isfinite(partials).all():
            raise InputError(
                f"Autograd gives NaN or infinity for the gradient of {self.symbol}. That happens at "
                "the root or a fractional power of zero. Round the corner, as in sqrt(t**2 + 1e-8)."
            )
        return float(value.detach()), partials

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        with recording():
            tensor, value = self._traced(x)
            return _pullback(_gradient(value, tensor, self._function, traced=True), tensor)


class TorchOperator(SmoothArrayOperator):
    def __init__(self, domain: Space, range: Space, function: TorchFunction, name: str) -> None:
        require_any_space(domain, "domain")
        require_any_space(range, "range")
        if not is_stack(range):
            raise InputError("range must hold one array. Make an operator for each of its parts.")
        super().__init__(domain, range)
        self._function = function
        self.symbol = name

    def _traced(self, x: Array) -> tuple[Tensor, Tensor]:
        tensor, output = self._function(x, lambda f, t: f(natural_tensor(self.domain, t)))
        shape = self.range.shape
        extra = max(output.ndim - len(shape), 0)
        if output.shape != (1,) * extra + shape or output.is_complex() != self.range.is_complex:
            raise InputError(
                f"function returns {output.dtype} of shape {tuple(output.shape)}, but range holds "
                f"{self.range.dtype} of shape {shape}."
            )
        output = pytorch().view_as_real(output.resolve_conj()) if output.is_complex() else output
        return tensor, output.reshape(layout(self.range).shape)

    def _apply(self, x: Array) -> Array:
        with recording():
            return to_array(self._traced(x)[1], x.dtype)

    def _linearised(self, x: Array) -> tuple[Array, LinearArrayOperator]:
        jacobian = _Jacobian(self, x)
        return to_array(jacobian.output, x.dtype), jacobian

    def _bend(self, x: Array, slopes: Array) -> Callable[[Array], Array]:
        with recording():
            tensor, output = self._traced(x)
            value = (output * to_tensor(slopes, output)).sum()
            return _pullback(_gradient(value, tensor, self._function, traced=True), tensor)


class _Jacobian(LinearArrayOperator):
    """The derivative of a `TorchOperator` at one point."""

    def __init__(self, of: TorchOperator, point: Array) -> None:
        super().__init__(of.domain, of.range)
        self._of = of
        self._point = point
        self.symbol = f"{of.symbol}′"
        with recording():
            self._input, self.output = of._traced(point)
        _require_traced(self.output.requires_grad, of._function)

    def _apply(self, x: Array) -> Array:
        return self._forward(x)

    def _apply_transpose(self, y: Array) -> Array:
        return _pullback(self.output, self._input)(y)

    @cached_property
    def _forward(self) -> Callable[[Array], Array]:
        """Jᵀu is linear in u, so its own transpose is J. That needs no forward mode."""
        with recording():
            u = pytorch().zeros_like(self.output, requires_grad=True)
            value = (self.output * u).sum()
            return _pullback(_gradient(value, self._input, self._of._function, traced=True), u)

    def __reduce__(self) -> tuple[type[_Jacobian], tuple[TorchOperator, Array]]:
        return _Jacobian, (self._of, self._point)


def _gradient(value: Tensor, x: Tensor, source: TorchFunction, *, traced: bool = False) -> Tensor:
    _require_traced(value.requires_grad, source)
    (gradient,) = pytorch().autograd.grad(value, x, create_graph=traced, allow_unused=True)
    _require_traced(gradient is not None, source)
    return gradient


def _require_traced(is_traced: bool, source: TorchFunction) -> None:
    if not is_traced:
        raise InputError(
            f"Autograd cannot follow {source.role} back to its input. Take any .detach(), .numpy() "
            "and torch.no_grad() out of it."
        )


def _pullback(output: Tensor, x: Tensor) -> Callable[[Array], Array]:
    """Multiplication by the transposed derivative of ``output`` with respect to ``x``."""

    def multiply(v: Array) -> Array:
        if not output.requires_grad:  # it is constant
            return np.zeros(x.shape, v.dtype)
        with recording():
            (product,) = pytorch().autograd.grad(
                output, x, to_tensor(v, output), retain_graph=True, allow_unused=True
            )
        return np.zeros(x.shape, v.dtype) if product is None else to_array(product, v.dtype)

    return multiply
