"""From whatever the user holds to clean NumPy arrays."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from odl.core.space.base_tensors import Tensor, TensorSpace

from odlrecon.operators.support.compiled import reducing_kernel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Space


def as_array(x: Any, name: str, *, dtype: Any = None, finite: bool = True) -> Array:
    """An array, ODL element or result as a C-ordered, native float array. It may share memory.

    Without ``dtype``, float32 stays and everything else becomes float64.
    """
    try:
        array = np.asarray(x.data if isinstance(x, Tensor) else x)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        found = type(x).__name__ if array.dtype == object else array.dtype.name
        raise InputError(f"{name} must be an array of real numbers, not {found}.")
    if dtype is None:
        dtype = np.float32 if array.dtype.str[1:] == "f4" else np.float64
    with np.errstate(over="ignore"):
        array = np.require(array, dtype, ("C", "A", "W"))
    if finite and not np.isfinite(array).all():
        bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
        raise InputError(
            f"{name} has {len(bad)} NaN or infinite (non-finite) values, the first at "
            f"{tuple(bad[0].tolist())}. Replace them; in data, give those rays zero weight."
        )
    return array


def array_in(space: Space, x: Any, name: str, *, finite: bool = True) -> Array:
    """Like `as_array`, with the shape and dtype of ``space``."""
    array = as_array(x, name, dtype=space.dtype, finite=finite)
    if array.shape != space.shape:
        transposed = array.shape[::-1] == space.shape
        cure = "Transpose it: images" if transposed else "Images"
        raise InputError(
            f"{name} has shape {array.shape}, but {space.shape} is expected. "
            f"{cure} are (x, y[, z]) and data are (view, column[, row])."
        )
    return array


def broadcast_in(space: Space, x: Any, name: str, *, finite: bool = True) -> Array:
    """Like `array_in`, and a number or an array that broadcasts to the space will do."""
    array = as_array(x, name, finite=False)
    try:
        array = np.broadcast_to(array, space.shape)
    except ValueError:
        return array_in(space, array, name)  # raises, naming both shapes
    return array_in(space, array, name, finite=finite)


def require_space(space: Any, name: str = "space") -> None:
    if not isinstance(space, TensorSpace) or space.impl != "numpy":
        raise InputError(
            f"{name} must be an ODL space of NumPy arrays, such as image_space(shape), "
            f"not a {type(space).__name__}."
        )
    if space.dtype not in (np.float32, np.float64) or space.exponent != 2:
        raise InputError(f"{name} must have dtype float32 or float64, and exponent 2.")


def space_of(x: Any) -> Any:
    """The space of an ODL element or a result, and None for a plain array."""
    return getattr(x, "space", None)


def dot(a: Array, b: Array) -> float:
    """The plain sum of products in float64, without waking the BLAS threads."""
    return _dot(a.ravel(), b.ravel())


def norm(a: Array) -> float:
    return math.sqrt(dot(a, a))


@reducing_kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += np.float64(a[i]) * np.float64(b[i])
    return total


def reciprocal(values: Array, negligible: float = 1e-7) -> Array:
    """``1 / values``, and zero where they are negligible."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > negligible * values.max())
