"""What an operator and a NumPy array give together, such as ``A @ x``, ``w * A`` and ``A - y``.

`odl_changes` gives these meanings to ODL's operators. Each is the meaning for a matrix.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import odl

from odlrecon.operators.algebra.base import Diagonal
from odlrecon.operators.algebra.expressions import Transpose, apply, require_operator
from odlrecon.operators.algebra.matrices import apply_to_vector, as_operator, matrix_shape
from odlrecon.operators.support.arrays import array_in, broadcast_in
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import element, layout, natural
from odlrecon.operators.support.types import Array, ArrayLike, Image, Operator, Space

if TYPE_CHECKING:
    from scipy.sparse import sparray


def times_array(op: Operator, x: ArrayLike) -> Image:
    """``op @ x``. The array may also be flat, or have a flat array in each column."""
    if op.is_functional:
        raise InputError("A functional cannot be multiplied by an array with @. Call it: f(x).")
    require_operator(op, "The left side of @", any_space=True)
    shape = getattr(x, "shape", ())
    is_flat = shape[:1] == matrix_shape(op)[1:] and shape != op.domain.shape
    if is_flat and len(shape) in (1, 2):
        return np.apply_along_axis(lambda column: apply_to_vector(op, column), 0, np.asarray(x))
    result = apply(op, array_in(op.domain, x, "The array after @"))
    return natural(op.range, result.astype(layout(op.range).dtype, copy=False))


def array_times(op: Operator, y: Array) -> Image:
    """``y @ op``, which is ``op.T @ y``."""
    require_operator(op, "The right side of @", linear=True, any_space=True)
    if y.ndim == 2 and y.shape != op.range.shape and y.shape[1] == matrix_shape(op)[0]:
        return np.transpose(times_array(Transpose(op), y.T))
    return times_array(Transpose(op), y)


def with_sparse(op: Operator, matrix: sparray, *, on_the_left: bool) -> Operator:
    """``matrix @ op`` or ``op @ matrix``. A square matrix keeps the operator's spaces."""
    rows, columns = matrix.shape
    if on_the_left:
        return as_operator(matrix, op.range, op.range if rows == columns else None) @ op
    source = op.domain if rows == columns else odl.rn(columns, dtype=layout(op.domain).dtype.name)
    return op @ as_operator(matrix, source, op.domain)


def scaled_output(op: Operator, w: Array) -> Operator:
    """``w * op``: x ↦ w · op(x)."""
    if op.is_functional:
        raise InputError(
            "A functional gives one number, so an array cannot scale it. Scale it by a number. For "
            "a factor on each term of its sum, give the array when you make it: weights= in "
            "TotalVariation and the data terms, or kappa= in Roughness. To weight its input, write "
            "f @ (w * odl.IdentityOperator(f.domain))."
        )
    return _multiplication(op.range, w) @ op


def scaled_input(op: Operator, w: Array) -> Operator:
    """``op * w``: x ↦ op(w · x)."""
    return op @ _multiplication(op.domain, w)


def divided_input(op: Operator, w: Array) -> Operator:
    """``op / w``: x ↦ op(x / w)."""
    if w.shape == getattr(op.range, "shape", None) != op.domain.shape:
        raise InputError("A / w divides the input. To divide the output, write (1 / w) * A.")
    with np.errstate(divide="ignore"):
        return scaled_input(op, 1 / w)


def shifted(op: Operator, y: Array) -> Operator:
    """``op + y``: x ↦ op(x) + y."""
    if op.is_functional:
        raise InputError(
            "A functional gives one number, so an array cannot be added to it. To shift its "
            "input, write f.translated(array)."
        )
    y = _spread(op.range, y)
    return odl.OperatorVectorSum(op, element(op.range, array_in(op.range, y, "The array").copy()))


def _multiplication(space: Space, w: Array) -> Operator:
    w = _spread(space, w)
    if np.iscomplexobj(w):
        return odl.MultiplyOperator(element(space, array_in(space, w, "The factor").copy()))
    return Diagonal(space, broadcast_in(space, w, "The factor").copy())


def _spread(space: Space, values: Array) -> Array:
    """The values in the shape of the space, if they broadcast to it or are flat."""
    if values.shape in ((space.size,), (space.size, 1)):
        return values.reshape(space.shape)
    try:
        return np.broadcast_to(values, space.shape)
    except ValueError:
        return values  # the conversion raises, naming both shapes


class DotT(Transpose):
    """What ``A.T`` gives. Its ``@`` applies it to an element too, as in ``A.T @ A(x)``."""

    def __matmul__(self, other: object) -> Operator | Image:
        if other in self.domain:
            return times_array(self, other)
        return super().__matmul__(other)


def dot_t(op: Operator) -> Operator:
    require_operator(op, "An operator with a transpose", linear=True, any_space=True)
    return op.operator if isinstance(op, Transpose) else DotT(op)
