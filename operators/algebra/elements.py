"""What our operators return: ODL elements that NumPy can also use.

Arithmetic with numbers and elements gives an element, as in ODL. Arithmetic with arrays, and any
function of NumPy, gives an array.
"""

from __future__ import annotations

from collections.abc import Callable
from numbers import Number
from typing import Any

import numpy as np
import odl
from numpy.typing import DTypeLike
from odl.backends.arrays.npy_tensors import NumpyTensor
from odl.core.discr.discr_space import DiscretizedSpaceElement
from odl.core.set.space import LinearSpaceElement
from odl.core.space.pspace import ProductSpaceElement

from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.places import grid_of, place_of, turned_like
from odlrecon.operators.support.types import Array, Element, Space

_OF_THE_ARRAY = frozenset(
    [
        "all",
        "any",
        "argmax",
        "argmin",
        "clip",
        "flatten",
        "item",
        "max",
        "mean",
        "min",
        "ravel",
        "reshape",
        "round",
        "squeeze",
        "std",
        "sum",
        "tolist",
        "transpose",
        "var",
    ]
)
_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_REFLECTED = {
    np.add: "__radd__",
    np.subtract: "__rsub__",
    np.multiply: "__rmul__",
    np.divide: "__rtruediv__",
}


class LikeArray(LinearSpaceElement):
    """Stands before one of ODL's element classes, and adds NumPy's protocols."""

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.asarray(), dtype=dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        is_plain_call = method == "__call__" and not options
        if is_plain_call and ufunc in _REFLECTED and isinstance(inputs[0], np.generic):
            return getattr(self, _REFLECTED[ufunc])(inputs[0])  # a NumPy scalar is a number
        options = {
            name: tuple(map(_unwrapped, value)) if name == "out" else _unwrapped(value)
            for name, value in options.items()
        }
        return getattr(ufunc, method)(*map(_unwrapped, inputs), **options)

    def __getattr__(self, name: str) -> Any:
        if name in _OF_THE_ARRAY:
            return getattr(self.asarray(), name)
        raise AttributeError(f"An ODL element has no attribute {name!r}. Its .data is an array.")

    def __getitem__(self, indices: Any) -> Any:
        return for_numpy(super().__getitem__(_unwrapped(indices)))

    def __abs__(self) -> Array:
        return np.abs(self.asarray())

    def __invert__(self) -> Array:
        return ~self.asarray()

    def __and__(self, other: Any) -> Array:
        return self.asarray() & _unwrapped(other)

    def __or__(self, other: Any) -> Array:
        return self.asarray() | _unwrapped(other)

    def copy(self) -> Element:
        return for_numpy(super().copy())


def _unwrapped(value: Any) -> Any:
    return value.asarray() if isinstance(value, LinearSpaceElement) else value


def _turned(other: Any, space: Space) -> Any:
    """An image that has the same voxels as ``space``, as an element of it. Anything else is kept."""
    grid = grid_of(other)
    if place_of(space) is None or place_of(grid) in (None, place_of(space)):
        return other
    values = as_array(other, "The other image", dtype=space.dtype, finite=False)
    turned = turned_like(values, grid, space)
    return space.element(turned) if turned is not values and turned.shape == space.shape else other


def _arithmetic(name: str) -> Callable[[LikeArray, Any], Any]:
    """The method of this name, such as ``__add__``, for operands of every kind."""

    def method(self: LikeArray, other: Any) -> Any:
        if isinstance(other, odl.Operator):
            return NotImplemented  # the operator answers
        if isinstance(other, np.generic):
            other = other.item()
        other = _turned(other, self.space)
        is_number = isinstance(other, Number) and name not in ("__eq__", "__ne__")
        is_array = hasattr(other, "__array__") or isinstance(other, Number | list | tuple)
        if is_number or isinstance(other, LinearSpaceElement) or not is_array:
            return for_numpy(getattr(super(LikeArray, self), name)(other))
        result = getattr(self.asarray(), name)(np.asarray(other))
        if not name.startswith("__i"):
            return result
        if isinstance(self, ProductSpaceElement):  # its array was a copy
            self.assign(result)
        return self

    return method


for _name in (*_COMPARISONS, *(form + kind for kind in _ARITHMETIC for form in ("", "r", "i"))):
    setattr(LikeArray, f"__{_name}__", _arithmetic(f"__{_name}__"))


class _OneArray(LikeArray):
    def __setitem__(self, indices: Any, values: Any) -> None:
        self.data[_unwrapped(indices)] = _unwrapped(values)

    def astype(self, dtype: DTypeLike) -> Element:
        return for_numpy(super().astype(dtype))


class OnGrid(_OneArray, DiscretizedSpaceElement):
    """An image or a sinogram."""


class OffGrid(_OneArray, NumpyTensor):
    """An element of a space with no grid, such as ``odl.rn(3)``, or a slice of an image."""


class InProduct(LikeArray, ProductSpaceElement):
    """An element with several components."""

    @property
    def data(self) -> Array:
        """A copy of the components, stacked along a first axis."""
        return self.asarray()


def for_numpy(x: Any) -> Any:
    """The same element, in a class that NumPy can use. Anything else is returned as it is."""
    if type(x) is DiscretizedSpaceElement and x.space.impl == "numpy":
        return OnGrid(x.space, x.tensor)
    if type(x) is NumpyTensor:
        return OffGrid(x.space, x.data)
    if type(x) is ProductSpaceElement:
        return InProduct(x.space, [for_numpy(part) for part in x.parts])
    return x
