"""Call a user's PyTorch function on arrays."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import components, is_stack
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import optional_library

if TYPE_CHECKING:
    from torch import Tensor


def pytorch() -> ModuleType:
    return optional_library("torch", "torch", "This")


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


def natural_tensor(space: Space, x: Tensor) -> Tensor | tuple[Tensor, ...]:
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

    def __call__(
        self, x: Array, prepare: Callable[[Tensor], object], *more: float
    ) -> tuple[Tensor, Tensor]:
        """The tensor that holds ``x``, and ``function(prepare(tensor), *more)``."""
        torch = pytorch()
        own = getattr(torch, x.dtype.name)
        try:
            tensor, output = self._call(x, prepare, more, self._dtype or own)
        except (RuntimeError, TypeError) as error:
            if self._dtype is not None or not _is_about_precision(error):
                raise
            other = torch.float32 if own == torch.float64 else torch.float64
            tensor, output = self._call(x, prepare, more, other)
            self._dtype = other
        if not self._is_checked:
            self._require_repeatable(output, self._call(x, prepare, more, tensor.dtype)[1])
        return tensor, output

    def _call(
        self, x: Array, prepare: Callable[[Tensor], object], more: tuple[float, ...], dtype: object
    ) -> tuple[Tensor, Tensor]:
        torch = pytorch()
        tensor = torch.from_numpy(x.copy()).to(dtype).to(self._device)
        tensor.requires_grad_(torch.is_grad_enabled())
        output = self.function(prepare(tensor.clone()), *more)  # it may write to the clone
        if not torch.is_tensor(output):
            raise InputError(
                f"{self.role} must return a tensor, not a {type(output).__name__}. Use only "
                "PyTorch's functions in it, and neither NumPy's nor .item()."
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


def _is_about_precision(error: Exception) -> bool:
    words = str(error).lower()
    return "float" in words and ("double" in words or "float64" in words)


def on_pictures(network: Callable[..., Tensor]) -> Callable[..., Array]:
    """A network as a function of one image, which gets an axis for the batch and one for the channel."""
    function = TorchFunction(network, "The network", None)

    def call(image: Array, *more: float) -> Array:
        with pytorch().no_grad():
            output = function(image, lambda tensor: tensor[None, None], *more)[1]
        return to_array(output[0, 0] if output.ndim == image.ndim + 2 else output, image.dtype)

    return call
