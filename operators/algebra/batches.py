"""Apply a linear expression to a batch of arrays, so that its projectors can share their weights."""

from __future__ import annotations

import numpy as np
import odl

from odlrecon.operators.algebra.base import LinearArrayOperator, is_ours
from odlrecon.operators.algebra.expressions import Transpose, apply, apply_transpose, factors_of
from odlrecon.operators.support.types import Array, Operator


def apply_batch(op: Operator, batch: Array, transposed: bool) -> Array:
    """``op``, or its transpose, applied to each entry of the first axis."""
    if isinstance(op, Transpose):
        return apply_batch(op.operator, batch, not transposed)
    if is_ours(op, LinearArrayOperator):
        return op._apply_transpose_batch(batch) if transposed else op._apply_batch(batch)
    if isinstance(op, odl.OperatorSum):
        return apply_batch(op.left, batch, transposed) + apply_batch(op.right, batch, transposed)
    factors = factors_of(op)
    if factors is None:
        return np.stack([(apply_transpose if transposed else apply)(op, x) for x in batch])
    for factor in factors if transposed else factors[::-1]:
        batch = apply_batch(factor, batch, transposed)
    return batch
