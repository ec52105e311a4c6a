"""Differences between neighbouring pixels, as arrays and as operators."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from odlrecon.operators.algebra.base import LinearArrayOperator
from odlrecon.operators.support.arrays import require_any_space
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import image_axes
from odlrecon.operators.support.types import Array, Space


def differences(x: Array, axes: Sequence[int] | None = None) -> Array:
    """The differences along each axis, stacked along a new first axis. Each begins with a zero."""
    axes = range(x.ndim) if axes is None else axes
    result = np.zeros((len(axes), *x.shape), x.dtype)
    for component, axis in zip(result, axes, strict=True):
        source = x.swapaxes(0, axis)
        np.subtract(source[1:], source[:-1], out=component.swapaxes(0, axis)[1:])
    return result


def differences_transpose(field: Array, axes: Sequence[int] | None = None) -> Array:
    """Apply the transpose of `differences`."""
    axes = range(len(field)) if axes is None else axes
    result = np.zeros(field.shape[1:], field.dtype)
    for component, axis in zip(field, axes, strict=True):
        source = component.swapaxes(0, axis)
        target = result.swapaxes(0, axis)
        target[1:] += source[1:]
        target[:-1] -= source[1:]
    return result


class Differences(LinearArrayOperator):
    """The difference ``xⱼ − xⱼ₋ₐ`` between each pixel and its preceding neighbour along each axis a.

    It is not divided by the pixel size, and it is zero in the first pixel along the axis. So
    ``GroupL1Norm(D.range) @ D`` is `TotalVariation`, and ``L1Norm(D.range) @ D`` is anisotropic TV.
    The range is ``space ** n``, with one component for each of the n axes.

    Parameters
    ----------
    space : Space
        The space of the images. In a product such as ``space ** 2``, each image is treated alike.
    axes : int or sequence of int, optional
        The axes of an image along which to take differences. The default is all of them.

    Examples
    --------
    >>> D = orc.Differences(orc.image_space((2, 2)))
    >>> along_x, along_y = D @ np.array([[1, 2], [4, 8]])
    >>> along_x.tolist(), along_y.tolist()
    ([[0.0, 0.0], [3.0, 6.0]], [[0.0, 1.0], [0.0, 4.0]])
    """

    symbol = "D"
    _settled = ("axes",)

    def __init__(self, space: Space, *, axes: int | Sequence[int] | None = None) -> None:
        require_any_space(space)
        of_image = image_axes(space)
        if not of_image:
            raise InputError(
                "Differences need one image, or several in the same space, like space ** 2. "
                "Otherwise compose a penalty with each of the unknowns."
            )
        self.axes = _checked_axes(axes, len(of_image))
        self.array_axes = [of_image[axis] for axis in self.axes]
        super().__init__(space, space ** len(self.axes))

    def _apply(self, x: Array) -> Array:
        return differences(x, self.array_axes)

    def _apply_transpose(self, y: Array) -> Array:
        return differences_transpose(y, self.array_axes)


def _checked_axes(axes: int | Sequence[int] | None, ndim: int) -> tuple[int, ...]:
    if axes is None:
        return tuple(range(ndim))
    try:
        chosen = normalize_axis_tuple(axes, ndim)
    except (TypeError, ValueError):
        chosen = ()
    if not chosen:
        raise InputError(f"axes must be some of {tuple(range(ndim))}, each once, not {axes!r}.")
    return chosen
