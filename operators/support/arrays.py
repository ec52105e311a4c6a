"""Convert the user's input to checked NumPy arrays, and do simple arithmetic on arrays."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from odl.core.space.base_tensors import Tensor, TensorSpace

from odlrecon.operators.support.compiled import reducing_kernel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import (
    Array,
    ArrayLike,
    Space,
)


def as_array(
    x: ArrayLike, name: str, *, dtype: DTypeLike | None = None, finite: bool = True
) -> Array:
    """Convert an array, ODL element or result to a C-ordered float array in native byte order.

    The array may share memory with ``x``. Without ``dtype``, float32 stays and everything else
    becomes float64. With ``finite``, NaN and infinity are errors. Messages call the input ``name``.
    """
    try:
        array = np.asarray(x.data if isinstance(x, Tensor) else x)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        found = type(x).__name__ if array.dtype == object else array.dtype.name
        raise InputError(f"{name} must be an array of real numbers, not {found}.")
    if dtype is None:
        is_float32 = array.dtype.str[1:] == "f4"  # in either byte order
        dtype = np.float32 if is_float32 else np.float64
    with np.errstate(over="ignore"):
        array = np.require(array, dtype, ("C_CONTIGUOUS", "ALIGNED", "WRITEABLE"))
    if finite and not np.isfinite(array).all():
        bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
        raise InputError(
            f"{name} has {len(bad)} NaN or infinite (non-finite) values, the first at "
            f"{tuple(bad[0].tolist())}. Replace them. In data, give those rays zero weight."
        )
    return array


def array_in(space: Space, x: ArrayLike, name: str, *, finite: bool = True) -> Array:
    """Convert ``x`` to an array with the dtype of ``space``, and require the space's shape."""
    array = as_array(x, name, dtype=space.dtype, finite=finite)
    if array.shape != space.shape:
        transposed = array.shape[::-1] == space.shape
        advice = "Transpose it: images" if transposed else "Images"
        raise InputError(
            f"{name} has shape {array.shape}, but {space.shape} is expected. "
            f"{advice} are (x, y[, z]) and data are (view, column[, row])."
        )
    return array


def broadcast_in(space: Space, x: ArrayLike, name: str, *, finite: bool = True) -> Array:
    """Like `array_in`, but also accept a number, or an array that broadcasts to the shape."""
    array = as_array(x, name, finite=False)
    try:
        array = np.broadcast_to(array, space.shape)
    except ValueError:
        return array_in(space, array, name)  # raises, naming both shapes
    return array_in(space, array, name, finite=finite)


def require_space(space: object, name: str = "space") -> None:
    """Raise an `InputError` unless this is an ODL space of real NumPy arrays with the 2-norm."""
    if not isinstance(space, TensorSpace) or space.impl != "numpy":
        raise InputError(
            f"{name} must be an ODL space of NumPy arrays, such as image_space(shape), "
            f"not a {type(space).__name__}."
        )
    if space.dtype not in (np.float32, np.float64) or space.exponent != 2:
        raise InputError(f"{name} must have dtype float32 or float64, and exponent 2.")


def space_of(x: ArrayLike) -> Any:
    """The space of an ODL element or a result, and None for a plain array."""
    return getattr(x, "space", None)


def dot(a: Array, b: Array) -> float:
    """The plain sum of products, in float64. It avoids BLAS, whose threads compete with ours."""
    return _dot(a.ravel(), b.ravel())


def norm(a: Array) -> float:
    """The plain 2-norm, summed in float64."""
    return math.sqrt(dot(a, a))


@reducing_kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += np.float64(a[i]) * np.float64(b[i])
    return total


def reciprocal(values: Array, negligible: float = 1e-7) -> Array:
    """``1 / values``, but zero where a value is at most ``negligible`` times the largest."""
    large_enough = values > negligible * values.max()
    return np.divide(1, values, out=np.zeros_like(values), where=large_enough)


def weighted_data(
    space: Space, y: ArrayLike, weights: ArrayLike | None
) -> tuple[Array, Array | None]:
    """Checked copies of data and their weights. Non-finite data of zero weight become zero."""
    if weights is None:
        return array_in(space, y, "y").copy(), None
    weights = broadcast_in(space, weights, "weights").copy()
    if weights.min() < 0 or weights.max() == 0:
        raise InputError(
            "weights must not be negative, nor all zero. Give zero only to the rays to leave out."
        )
    data = array_in(space, y, "y", finite=False)
    data = np.where((weights > 0) | np.isfinite(data), data, 0)
    return array_in(space, data, "y"), weights
