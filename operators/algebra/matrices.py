"""Operators as matrices, and matrices as operators. A matrix acts on arrays flattened in C order."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import odl

from odlrecon.operators.algebra.base import LinearArrayOperator
from odlrecon.operators.algebra.expressions import Transpose, apply, require_operator
from odlrecon.operators.support.arrays import as_array, require_any_space
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import as_complex, as_pairs, layout
from odlrecon.operators.support.types import Array, ArrayLike, Operator, Space

if TYPE_CHECKING:
    from scipy.sparse import sparray
    from scipy.sparse.linalg import LinearOperator


def as_scipy(op: Operator) -> LinearOperator:
    """Wrap a linear operator for SciPy's solvers, such as ``lsqr``, ``cg`` and ``svds``.

    Its transpose is the matrix's own. ODL's ``as_scipy_operator`` uses the adjoint there, which
    includes the cell volumes.

    Parameters
    ----------
    op : Operator
        Any linear operator.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        It has the shape ``op.shape``, and acts on arrays that are flattened in C order. It works
        in float64, unless it is given float32.

    Examples
    --------
    >>> from scipy.sparse.linalg import lsqr
    >>> A = orc.Projector(orc.image_space((2, 2), 0.5), orc.parallel_beam([0, 0.6, 1.5], 4, 0.5))
    >>> y = A @ np.array([[1, 2], [3, 4]])
    >>> lsqr(orc.as_scipy(A), y.ravel())[0].round(3).tolist()
    [1.0, 2.0, 3.0, 4.0]
    """
    from scipy.sparse.linalg import LinearOperator

    require_operator(op, "op", linear=True, any_space=True)
    return LinearOperator(
        matrix_shape(op),
        matvec=partial(apply_to_vector, op),
        rmatvec=partial(apply_to_vector, Transpose(op)),
        dtype=np.complex128 if op.domain.is_complex or op.range.is_complex else np.float64,
    )


def as_operator(
    matrix: ArrayLike | sparray | LinearOperator,
    domain: Space | None = None,
    range: Space | None = None,
) -> Operator:
    """Make a linear operator from a dense or a sparse matrix.

    Parameters
    ----------
    matrix : array-like, sparse matrix or scipy.sparse.linalg.LinearOperator
        It has a column for each pixel and a row for each measurement, both in C order. It is copied.
    domain : Space, optional
        The space of the inputs, such as ``image_space(shape)``. The default holds plain vectors.
    range : Space, optional
        The space of the outputs. The default holds plain vectors.

    Returns
    -------
    Operator
        The operator, with the right adjoint for these spaces.

    Examples
    --------
    >>> row_sums = orc.as_operator([[1, 1, 0, 0], [0, 0, 1, 1]], orc.image_space((2, 2)))
    >>> (row_sums @ np.array([[1, 2], [3, 4]])).tolist()
    [3.0, 7.0]
    """
    matrix = _checked(matrix)
    rows, columns = matrix.shape
    is_complex = matrix.dtype.kind == "c"
    if domain is None:
        domain = odl.tensor_space(columns, dtype=np.result_type(matrix.dtype, np.float32).name)
    require_any_space(domain, "domain")
    if range is None:
        dtype = np.result_type(layout(domain).dtype, 1j if is_complex or domain.is_complex else 1)
        range = odl.tensor_space(rows, dtype=dtype.name)
    require_any_space(range, "range")
    if (is_complex or domain.is_complex) and not range.is_complex:
        raise InputError("The products are complex, so range must be a complex space.")
    needed = (_count(range), _count(domain))
    if matrix.shape != needed:
        cure = (
            "Transpose it." if matrix.shape[::-1] == needed else "It needs a column for each pixel."
        )
        raise InputError(f"matrix has shape {matrix.shape}, but these spaces need {needed}. {cure}")
    return _Matrix(matrix, domain, range)


def _checked(matrix: ArrayLike | sparray | LinearOperator) -> Array | sparray | LinearOperator:
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator

    if isinstance(matrix, LinearOperator):
        return matrix
    dtype = np.complex128 if np.iscomplexobj(matrix) else None
    if sparse.issparse(matrix):
        copy = sparse.csr_array(matrix, copy=True)
        copy.data = as_array(copy.data, "matrix", dtype=dtype)
    else:
        copy = as_array(matrix, "matrix", dtype=dtype).copy()
    if copy.ndim != 2:
        raise InputError(f"matrix must have two axes, not the shape {copy.shape}.")
    return copy


class _Matrix(LinearArrayOperator):
    symbol = "M"

    def __init__(
        self, matrix: Array | sparray | LinearOperator, domain: Space, range: Space
    ) -> None:
        super().__init__(domain, range)
        self._matrix = matrix

    def _apply(self, x: Array) -> Array:
        return _from_vector(self.range, self._matrix @ _as_vector(self.domain, x), x.dtype)

    def _apply_transpose(self, y: Array) -> Array:
        product = self._matrix.T @ _as_vector(self.range, y).conj()
        return _from_vector(self.domain, product.conj(), y.dtype)


def matrix_shape(op: Operator) -> tuple[int, int]:
    """The number of outputs and the number of inputs."""
    return _count(op.range), _count(op.domain)


def apply_to_vector(op: Operator, vector: Array) -> Array:
    """``op`` applied to a flat array, in that array's precision."""
    if np.iscomplexobj(vector) and not op.domain.is_complex:
        if vector.imag.any():
            return apply_to_vector(op, vector.real) + 1j * apply_to_vector(op, vector.imag)
        vector = vector.real
    dtype = as_array(vector.real, "The vector", finite=False).dtype
    return _as_vector(op.range, apply(op, _from_vector(op.domain, vector, dtype)))


def _count(space: Space) -> int:
    size = layout(space).size
    return size // 2 if space.is_complex else size


def _as_vector(space: Space, x: Array) -> Array:
    return (as_complex(x) if space.is_complex else x).ravel()


def _from_vector(space: Space, vector: Array, dtype: np.dtype[np.floating]) -> Array:
    if space.is_complex:
        return as_pairs(np.array(vector, np.result_type(dtype, 1j))).reshape(layout(space).shape)
    return np.array(vector.real, dtype).reshape(layout(space).shape)
