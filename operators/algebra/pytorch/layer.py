"""The layer that `torch_module` gives. Importing this file imports PyTorch."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from odlrecon.operators.algebra.batches import apply_batch
from odlrecon.operators.algebra.formulas import formula
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.types import Operator


class OperatorLayer(torch.nn.Module):
    """A linear operator, or its plain transpose, applied to the last axes of a tensor."""

    def __init__(self, operator: Operator, *, transposed: bool) -> None:
        super().__init__()
        self.operator = operator
        self.transposed = transposed
        spaces = operator.domain, operator.range
        self._source, self._target = spaces[::-1] if transposed else spaces

    @property
    def T(self) -> OperatorLayer:
        """The layer of the plain transpose."""
        return OperatorLayer(self.operator, transposed=not self.transposed)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if torch.compiler.is_compiling():  # the compiler must not look into our kernels
            return torch.compiler.disable(self._forward)(x)
        return self._forward(x)

    def _forward(self, x: torch.Tensor) -> torch.Tensor:
        self._require_fit(x)
        if not (x.is_floating_point() or x.is_complex()):
            x = x.to(torch.get_default_dtype())
        if self._source.is_complex:
            x = torch.view_as_real((x + 0j).resolve_conj())
        y = _Linear.apply(x, self)
        return torch.view_as_complex(y) if self._target.is_complex else y

    def _require_fit(self, x: torch.Tensor) -> None:
        if not torch.is_tensor(x):
            raise InputError(
                f"The layer takes a tensor, not a {type(x).__name__}. Use torch.as_tensor(array)."
            )
        shape = self._source.shape
        if x.shape[-len(shape) :] != shape:
            raise InputError(
                f"The input has shape {tuple(x.shape)}, but its last axes must be {shape}. Images are "
                "(..., x, y[, z]) and data are (..., view, column[, row])."
            )
        if x.is_complex() and not self._source.is_complex:
            raise InputError("The operator takes real numbers. Apply it to .real and to .imag.")

    def extra_repr(self) -> str:
        name = f"({formula(self.operator)})ᵀ" if self.transposed else formula(self.operator)
        return f"{name}: {self._source.shape} -> {self._target.shape}"


class _Linear(torch.autograd.Function):
    """Each derivative of a linear map is that map or its transpose, and so can be differentiated too."""

    @staticmethod
    def forward(x: torch.Tensor, layer: OperatorLayer) -> torch.Tensor:
        source, target = layout(layer._source).shape, layout(layer._target).shape
        leading = x.shape[: x.ndim - len(source)]
        if x.numel() == 0 or x.is_meta:
            return x.new_zeros((*leading, *target))
        precision = torch.float64 if x.dtype == torch.float64 else torch.float32
        batch = np.ascontiguousarray(x.to("cpu", precision).numpy(force=True)).reshape(-1, *source)
        result = apply_batch(layer.operator, batch, layer.transposed).reshape(*leading, *target)
        return torch.from_numpy(np.ascontiguousarray(result)).to(x.dtype).to(x.device)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        context.layer = inputs[1]

    @staticmethod
    def backward(context: Any, *slopes: torch.Tensor) -> tuple[torch.Tensor, None]:
        return _Linear.apply(slopes[0], context.layer.T), None

    @staticmethod
    def jvp(context: Any, *directions: torch.Tensor) -> torch.Tensor:
        return _Linear.apply(directions[0], context.layer)

    @staticmethod
    def vmap(_: Any, axes: tuple[int, None], *inputs: Any) -> tuple[torch.Tensor, int]:
        x, layer = inputs
        return _Linear.apply(x.movedim(axes[0], 0), layer), 0
