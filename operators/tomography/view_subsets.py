"""Split the views of any linear operator into ordered subsets."""

from __future__ import annotations

import numpy as np
import odl
from odl.applications import tomo

from odlrecon.operators.algebra.base import Diagonal, LinearArrayOperator
from odlrecon.operators.algebra.expressions import apply, apply_transpose
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Operator
from odlrecon.operators.support.validation import whole
from odlrecon.operators.tomography.geometry import with_views


def spread_order(count: int) -> Array:
    """An order of ``range(count)`` in which each item is far from the last few (golden section)."""
    positions = np.arange(count) * (5**0.5 - 1) / 2 % 1
    return np.argsort(np.argsort(positions))


def interleaved(views: int, n_subsets: int, name: str = "n_subsets") -> list[slice]:
    """Subsets that use each view once, in a well-spread order."""
    if whole(n_subsets, name) > views:
        raise InputError(f"{name} is {n_subsets}, but there are only {views} views.")
    return [slice(int(first), None, n_subsets) for first in spread_order(n_subsets)]


def splits_cheaply(A: Operator) -> bool:
    """Whether some views of ``A`` can be computed without computing all of them."""
    if isinstance(A, odl.OperatorComp):
        return splits_cheaply(A.right if _scales_rays(A.left) else A.left)
    if isinstance(A, odl.OperatorLeftScalarMult):
        return splits_cheaply(A.operator)
    if hasattr(A, "subset"):
        return True
    return isinstance(A, tomo.RayTransform) and A.geometry.motion_partition.ndim == 1


def _scales_rays(op: Operator) -> bool:
    """Whether ``op`` only multiplies each ray by a factor."""
    return isinstance(op, odl.MultiplyOperator | odl.ScalingOperator) and op.domain == op.range


def restricted(A: Operator, views: slice) -> Operator:
    """The operator that gives ``A(x)[views]``."""
    index = np.arange(A.range.shape[0])[views]
    if len(index) == A.range.shape[0]:
        return A
    if not splits_cheaply(A):
        return _Rows(A, views)
    if isinstance(A, odl.OperatorComp) and _scales_rays(A.left):
        part = restricted(A.right, views)
        factors = apply(A.left, np.ones(A.range.shape, A.range.dtype))
        return Diagonal(part.range, factors[views]) @ part
    if isinstance(A, odl.OperatorComp):
        return restricted(A.left, views) @ A.right
    if isinstance(A, odl.OperatorLeftScalarMult):
        return A.scalar * restricted(A.operator, views)
    if hasattr(A, "subset"):
        return A.subset(views)
    return tomo.RayTransform(A.domain, with_views(A.geometry, index), impl=A._impl_type)


class _Rows(LinearArrayOperator):
    """Applies the whole operator, and keeps some entries of its first axis."""

    def __init__(self, operator: Operator, views: slice) -> None:
        count, *rest = operator.range.shape
        shape = (len(range(count)[views]), *rest)
        super().__init__(operator.domain, odl.rn(shape, dtype=operator.range.dtype.name))
        self.operator = operator
        self.views = views

    def _apply(self, x: Array) -> Array:
        return apply(self.operator, x)[self.views].copy()

    def _apply_transpose(self, y: Array) -> Array:
        full = np.zeros(self.operator.range.shape, y.dtype)
        full[self.views] = y
        return apply_transpose(self.operator, full)
