"""Call a user's PyTorch function on arrays."""

from __future__ import annotations

import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import components, is_stack
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import optional_library

if TYPE_CHECKING:
    from torch import Tensor
    from torch.nn import Module

_Call: TypeAlias = "Callable[[Callable[..., Tensor], Tensor], Tensor]"

_NO_NUMPY = "Use only PyTorch's functions in it, and neither NumPy's nor .item()."
_CURES = {
    r"call numpy\(\)": _NO_NUMPY,
    r"input to conv\dd": (
        "Its convolutions need other axes. Give a batch and a channel, as in "
        "lambda x: network(x[None, None]), and give a 2-D network one slice at a time."
    ),
}


def pytorch() -> ModuleType:
    return optional_library("torch", "torch", "Each of the torch_ functions")


def is_network(function: object) -> bool:
    """Whether it is a ``torch.nn.Module``. PyTorch is not imported to find out."""
    return "torch" in sys.modules and isinstance(function, sys.modules["torch"].nn.Module)


@contextmanager
def recording() -> Iterator[None]:
    """Let autograd work, even if the caller has turned it off."""
    with pytorch().inference_mode(False), pytorch().enable_grad():
        yield


def to_array(tensor: Tensor, dtype: np.dtype) -> Array:
    """A new array in C order."""
    kind = getattr(pytorch(), np.dtype(dtype).name)
    return tensor.detach().cpu().to(kind).numpy(force=True).copy()


def to_tensor(x: Array, like: Tensor) -> Tensor:
    """A copy of ``x``, with the dtype and the device of ``like``."""
    return pytorch().from_numpy(x.copy()).to(like.dtype).to(like.device)


def natural_tensor(space: Space, x: Tensor) -> Tensor | tuple:
    """What the user sees of the real tensor that holds an element. See `layouts`."""
    if is_stack(space):
        return pytorch().view_as_complex(x.contiguous()) if space.is_complex else x
    shapes = [part.shape for part in components(space, np.empty(x.shape, bool))]
    parts = x.reshape(-1).split([int(np.prod(shape)) for shape in shapes])
    return tuple(
        natural_tensor(each, part.reshape(shape))
        for each, part, shape in zip(space.spaces, parts, shapes, strict=True)
    )


class TorchFunction:
    """A function of one tensor, with the device and the precision that it needs.

    It gets the precision of the array. If it holds weights of the other precision, the first call
    fails, and from then on it gets that one.
    """

    def __init__(self, function: Callable[..., Tensor], role: str, device: str | None) -> None:
        torch = pytorch()
        if not callable(function):
            raise InputError(f"{role} must be a function of a PyTorch tensor, not {function!r}.")
        self.function = function
        self.role = role
        self._dtype = None
        self._is_checked = False
        weights = next(function.parameters(), None) if is_network(function) else None  # type: ignore[attr-defined]
        if weights is not None:
            self._dtype = weights.dtype
            device = device or weights.device
        try:
            self._device = torch.empty(0, device=device or "cpu").device
        except (RuntimeError, AssertionError, TypeError) as error:
            raise InputError(f"PyTorch cannot use the device {device!r}: {error}") from None

    def __call__(self, x: Array, call: _Call) -> tuple[Tensor, Tensor]:
        """The tensor that holds ``x``, and ``call(function, tensor)``."""
        if self._is_checked:
            return self._in_right_precision(x, call)
        with _refusing_training():
            tensor, output = self._in_right_precision(x, call)
        self._require_repeatable(output, self._call(x, call, tensor.dtype)[1])
        return tensor, output

    def _in_right_precision(self, x: Array, call: _Call) -> tuple[Tensor, Tensor]:
        torch = pytorch()
        own = getattr(torch, x.dtype.name)
        try:
            return self._call(x, call, self._dtype or own)
        except (RuntimeError, TypeError) as error:
            if self._dtype is not None or not _is_about_precision(error):
                raise
            other = torch.float32 if own == torch.float64 else torch.float64
            found = self._call(x, call, other)
            self._dtype = other
            return found

    def _call(self, x: Array, call: _Call, dtype: object) -> tuple[Tensor, Tensor]:
        torch = pytorch()
        tensor = torch.from_numpy(x.copy()).to(dtype).to(self._device)
        tensor.requires_grad_(torch.is_grad_enabled())
        try:
            output = call(self.function, tensor.clone())  # it may write to the clone
        except RuntimeError as error:
            for sign, cure in _CURES.items():
                if re.search(sign, str(error)):
                    raise InputError(f"{self.role} fails on a tensor. {cure}") from error
            raise
        if not torch.is_tensor(output):
            raise InputError(
                f"{self.role} must return a tensor, not a {type(output).__name__}. {_NO_NUMPY}"
            )
        return tensor, output

    def _require_repeatable(self, first: Tensor, second: Tensor) -> None:
        difference = (first - second).detach().abs().nan_to_num().max()
        if difference > 1e-4 * first.detach().abs().nan_to_num().max():
            raise InputError(
                f"{self.role} gives another result on each call. If it holds a network with "
                "dropout, call network.eval() first."
            )
        self._is_checked = bool(first.any())

    def __getstate__(self) -> bytes:
        import cloudpickle

        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        import cloudpickle

        vars(self).update(cloudpickle.loads(state))


@contextmanager
def _refusing_training() -> Iterator[None]:
    """Stop at a layer that would learn the statistics of the images that it is given."""
    thread = threading.get_ident()

    def refuse(module: Module, _: object) -> None:
        learns = module.training and getattr(module, "track_running_stats", False)
        if learns and threading.get_ident() == thread:
            raise InputError(
                f"The network's {type(module).__name__} is in training mode, and would change with "
                "each call. Call network.eval() first."
            )

    with pytorch().nn.modules.module.register_module_forward_pre_hook(refuse):
        yield


def _is_about_precision(error: Exception) -> bool:
    words = str(error).lower()
    return "float" in words and ("double" in words or "float64" in words)


def on_pictures(network: Callable) -> Callable[..., Tensor]:
    """A network as a function of one array, which gets an axis for the batch and one for the channel."""
    function = TorchFunction(network, "The network", None)

    def call(image: Array, *more: float, **named: float) -> Tensor:
        with pytorch().no_grad():
            return function(image, lambda f, tensor: f(tensor[None, None], *more, **named))[1]

    return call
