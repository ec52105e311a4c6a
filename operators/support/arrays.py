"""Convert the user's input to checked NumPy arrays, and do simple arithmetic on arrays."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import odl
from numpy.typing import DTypeLike
from odl.core.set.space import LinearSpaceElement
from odl.core.space.base_tensors import TensorSpace

from odlrecon.operators.support.compiled import reducing_kernel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import as_pairs, is_plain, joined
from odlrecon.operators.support.places import grid_of, turned_like
from odlrecon.operators.support.types import Array, ArrayLike, Space


def as_array(
    x: ArrayLike, name: str, *, dtype: DTypeLike | None = None, finite: bool = True
) -> Array:
    """Convert an array, ODL element or result to a C-ordered float array in native byte order.

    The array may share memory with ``x``. Without ``dtype``, float32 stays and everything else
    becomes float64. With ``finite``, NaN and infinity are errors. Messages call the input ``name``.
    Complex numbers are errors too, unless ``dtype`` is complex.
    """
    try:
        array = np.asarray(x.asarray() if isinstance(x, LinearSpaceElement) else x)
    except (TypeError, ValueError, RuntimeError) as error:
        if hasattr(x, "requires_grad"):
            raise InputError(
                f"{name} is a PyTorch tensor that NumPy cannot read. Pass x.detach().cpu(), or use "
                "torch_module(A) to keep its derivatives."
            ) from None
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    may_be_complex = dtype is not None and np.dtype(dtype).kind == "c"
    if array.dtype.kind not in ("biufc" if may_be_complex else "biuf"):
        found = type(x).__name__ if array.dtype == object else array.dtype.name
        cure = " Take its modulus, with np.abs." if array.dtype.kind == "c" else ""
        raise InputError(f"{name} must be an array of real numbers, not {found}.{cure}")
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


def array_in(
    space: Space, x: ArrayLike, name: str, *, finite: bool = True, dtype: DTypeLike | None = None
) -> Array:
    """Convert ``x`` to the real array of ``space``, and require the space's shape.

    The array has the space's precision, unless ``dtype`` names another. See `layouts`. An image that
    lies the other way round in the patient is turned.
    """
    if isinstance(space, odl.ProductSpace):
        parts = [
            array_in(part_space, part, f"Component {i} of {name}", finite=finite, dtype=dtype)
            for i, (part_space, part) in enumerate(_parts_in(space, x, name))
        ]
        return joined(space, parts)
    dtype = space.dtype if dtype is None else dtype
    if space.is_complex:
        dtype = np.result_type(dtype, 1j)
    array = turned_like(as_array(x, name, dtype=dtype, finite=finite), grid_of(x), space)
    if array.shape != space.shape:
        transposed = array.shape[::-1] == space.shape
        advice = "Transpose it: images" if transposed else "Images"
        raise InputError(
            f"{name} has shape {array.shape}, but {space.shape} is expected. "
            f"{advice} are (x, y[, z]) and data are (view, column[, row])."
        )
    return as_pairs(array) if space.is_complex else array


def _parts_in(space: odl.ProductSpace, x: ArrayLike, name: str) -> list[tuple[Space, ArrayLike]]:
    """Each component of ``x``, with its space."""
    parts = entries_of(x)
    if len(parts) != len(space):
        shapes = ", ".join(str(part.shape) for part in space.spaces)
        found = f"shape {x.shape}" if hasattr(x, "shape") else f"{len(parts)} components"
        raise InputError(
            f"{name} has {found}, but {len(space)} arrays are expected, of shapes {shapes}."
        )
    return list(zip(space.spaces, parts, strict=True))


def entries_of(x: ArrayLike) -> list[ArrayLike]:
    """The entries along the first axis of ``x``. A number has none."""
    values = getattr(x, "parts", getattr(x, "image", x))  # of a product's element, or of a result
    return list(values) if np.iterable(values) else []


def broadcast_in(space: Space, x: ArrayLike, name: str, *, finite: bool = True) -> Array:
    """Real factors for the array of ``space``, from a number or an array that broadcasts.

    A product of spaces also takes one such factor for each component.
    """
    if isinstance(space, odl.ProductSpace):
        parts = entries_of(x) if _has_a_part_for_each(space, x) else [x] * len(space)
        spread = partial(broadcast_in, name=name, finite=finite)
        return joined(space, list(map(spread, space.spaces, parts)))
    if space.is_complex:
        return np.stack([broadcast_in(space.real_space, x, name, finite=finite)] * 2, axis=-1)
    array = as_array(x, name, finite=False)
    try:
        array = np.broadcast_to(array, space.shape)
    except ValueError:
        return array_in(space, array, name)  # raises, naming both shapes
    return array_in(space, array, name, finite=finite)


def _has_a_part_for_each(space: odl.ProductSpace, x: ArrayLike) -> bool:
    """Whether ``x`` lists the components, and is not one array that all of them share."""
    if getattr(x, "shape", None) == space.spaces[0].shape:
        return False
    return len(entries_of(x)) == len(space)


def require_space(space: object, name: str = "space") -> None:
    """Raise an `InputError` unless an element of this space is one real NumPy array."""
    require_any_space(space, name)
    if not is_plain(space):
        kind = "a product of spaces" if isinstance(space, odl.ProductSpace) else "a complex space"
        raise InputError(
            f"{name} must be an ODL space of float32 or float64 arrays, such as "
            f"image_space(shape), not {kind}."
        )


def require_any_space(space: object, name: str = "space") -> None:
    """Like `require_space`, but the space may also be complex, or a product of spaces."""
    if isinstance(space, odl.ProductSpace) and len(space) > 0:
        for part in space.spaces:
            require_any_space(part, name)
        return
    if getattr(space, "impl", None) == "pytorch":
        raise InputError(
            f"{name} holds PyTorch tensors, but a space of NumPy arrays is needed. Build it with "
            "image_space(shape), and use torch_module(A) to apply an operator to tensors."
        )
    if not isinstance(space, TensorSpace) or space.impl != "numpy":
        raise InputError(
            f"{name} must be an ODL space of NumPy arrays, such as image_space(shape), "
            f"not a {type(space).__name__}."
        )
    if (
        space.dtype not in (np.float32, np.float64, np.complex64, np.complex128)
        or space.exponent != 2
    ):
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
    return as_array(data, "y"), weights


def weighted(values: Array, weights: Array | None) -> Array:
    """The values times their weights. None stands for 1."""
    return values if weights is None else values * weights
