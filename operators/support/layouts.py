"""Hold an element of any space in one real array, so that the solvers see only real arrays.

| Space | Its array | What the user sees |
|---|---|---|
| Real | The element's own | The same |
| Complex | A last axis holds the real and the imaginary part | A complex array |
| A product of equal spaces | The components, stacked along a first axis | The same |
| Any other product | The components, flat and end to end | A tuple of arrays |
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import odl
from odl.core.space.base_tensors import TensorSpace

from odlrecon.operators.support.types import Array, Element, Space


class Layout(NamedTuple):
    """The shape and the dtype of the real array that holds an element."""

    shape: tuple[int, ...]
    dtype: np.dtype[np.floating]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def full(self, value: float | Array) -> Array:
        return np.full(self.shape, value, self.dtype)


def layout(space: Space) -> Layout:
    if not isinstance(space, odl.ProductSpace):
        if space.is_complex:
            return Layout((*space.shape, 2), np.finfo(space.dtype).dtype)
        return Layout(space.shape, space.dtype)
    if space.is_power_space:
        shape, dtype = layout(space.spaces[0])
        return Layout((len(space), *shape), dtype)
    parts = [layout(part) for part in space.spaces]
    size = sum(part.size for part in parts)
    shape = (size // 2, 2) if space.is_complex else (size,)
    return Layout(shape, np.result_type(*(part.dtype for part in parts)))


def has_layout(space: object) -> bool:
    """Whether the elements of ``space`` are made of arrays. A functional's range is not."""
    if isinstance(space, odl.ProductSpace):
        return len(space) > 0 and all(map(has_layout, space.spaces))
    return isinstance(space, TensorSpace)


def is_plain(space: object) -> bool:
    """Whether an element of ``space`` is one real array."""
    return isinstance(space, TensorSpace) and not space.is_complex


def components(space: odl.ProductSpace, x: Array) -> list[Array]:
    """The arrays of the components of ``x``. They share its memory."""
    if space.is_power_space:
        return list(x)
    parts = [layout(part) for part in space.spaces]
    pieces = np.split(x.ravel(), np.cumsum([part.size for part in parts[:-1]]))
    return [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=True)]


def joined(space: odl.ProductSpace, parts: Sequence[Array]) -> Array:
    """The opposite of `components`, as a new array."""
    return np.concatenate([part.ravel() for part in parts]).reshape(layout(space).shape)


def as_complex(pairs: Array) -> Array:
    """The complex numbers whose two parts lie along the last axis."""
    return np.ascontiguousarray(pairs).view(np.result_type(pairs, 1j))[..., 0]


def as_pairs(numbers: Array) -> Array:
    """The opposite of `as_complex`."""
    return np.ascontiguousarray(numbers[..., None]).view(numbers.real.dtype)


def natural(space: Space, x: Array) -> Any:
    """The array or the tuple that the user sees. It may share memory with ``x``."""
    if is_stack(space):
        return as_complex(x) if space.is_complex else x
    return tuple(map(natural, space.spaces, components(space, x)))


def is_stack(space: Space) -> bool:
    """Whether the user sees an element as one array."""
    if isinstance(space, odl.ProductSpace):
        return space.is_power_space and is_stack(space.spaces[0])
    return True


def element(space: Space, x: Array) -> Element:
    """Wrap an array as an element of ``space``. It may share memory with the array."""
    if isinstance(space, odl.ProductSpace):
        return space.element(list(map(element, space.spaces, components(space, x))))
    return space.element(np.asarray(natural(space, x), space.dtype))


def array_of(x: Element) -> Array:
    """The opposite of `element`."""
    if isinstance(x.space, odl.ProductSpace):
        return joined(x.space, [array_of(part) for part in x.parts])
    return as_pairs(x.data) if x.space.is_complex else np.ascontiguousarray(x.data)


def image_axes(space: Space) -> tuple[int, ...]:
    """The axes of the array that count pixels. The others count components, or complex parts."""
    if not isinstance(space, odl.ProductSpace):
        return tuple(range(space.ndim))
    if not is_stack(space):
        return ()
    return tuple(axis + 1 for axis in image_axes(space.spaces[0]))
