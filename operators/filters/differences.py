"""Backward differences along every axis, and their transpose."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.types import Array


def differences(x: Array) -> Array:
    """The differences, in the shape ``(ndim, *x.shape)``. The first along each axis is zero."""
    result = np.zeros((x.ndim, *x.shape), x.dtype)
    for axis in range(x.ndim):
        source = x.swapaxes(0, axis)
        target = result[axis].swapaxes(0, axis)
        np.subtract(source[1:], source[:-1], out=target[1:])
    return result


def differences_transpose(field: Array) -> Array:
    """Apply the transpose of `differences` to an array of shape ``(ndim, *image_shape)``."""
    result = np.zeros(field.shape[1:], field.dtype)
    for axis, component in enumerate(field):
        source = component.swapaxes(0, axis)
        target = result.swapaxes(0, axis)
        target[1:] += source[1:]
        target[:-1] -= source[1:]
    return result
