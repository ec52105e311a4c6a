"""A linear operator as a PyTorch layer."""

from __future__ import annotations

from typing import TYPE_CHECKING

from odlrecon.operators.algebra.expressions import require_operator
from odlrecon.operators.algebra.pytorch.tensors import pytorch
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import is_stack
from odlrecon.operators.support.types import Operator

if TYPE_CHECKING:
    from torch.nn import Module


def torch_module(op: Operator) -> Module:
    """Make a PyTorch layer from a linear operator, with derivatives of any order.

    The layer maps a tensor of shape ``(..., *op.domain.shape)`` to ``(..., *op.range.shape)``. So
    any leading axes are batches or channels. The result has the input's dtype and device. The work
    is done on the CPU, and a 2-D projector shares its weights among the images of a batch.

    Parameters
    ----------
    op : Operator
        Any linear operator, such as a `Projector`, a `FilteredBackProjection`, or ``A.T @ A``.

    Returns
    -------
    torch.nn.Module
        The layer, which has no parameters. Its ``.T`` is the layer of the plain transpose.

    Examples
    --------
    >>> import torch
    >>> A = orc.Projector(orc.image_space((8, 8), 0.5), orc.parallel_beam([0.0, 1.0], 12, 0.5))
    >>> x = torch.ones(4, 1, 8, 8, requires_grad=True)
    >>> y = orc.torch_module(A)(x)
    >>> y.sum().backward()
    >>> tuple(y.shape), round(x.grad[0, 0, 4, 4].item(), 3)  # two rays, each 0.5 long
    ((4, 1, 2, 12), 1.0)
    """
    pytorch()
    from odlrecon.operators.algebra.pytorch.layer import OperatorLayer

    require_operator(op, "op", linear=True, any_space=True)
    if not (is_stack(op.domain) and is_stack(op.range)):
        raise InputError("A layer maps one array to one array. Make one for each unknown.")
    return OperatorLayer(op, transposed=False)
