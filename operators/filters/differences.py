"""Backward differences along every axis, zero at the first pixel, and their transpose."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.types import Array


def differences(x: Array) -> Array:
    """An array ``(ndim, *x.shape)``."""
    result = np.zeros((x.ndim, *x.shape), x.dtype)
    for axis in range(x.ndim):
        source, target = x.swapaxes(0, axis), result[axis].swapaxes(0, axis)
        np.subtract(source[1:], source[:-1], out=target[1:])
    return result


def differences_transpose(field: Array) -> Array:
    result = np.zeros(field.shape[1:], field.dtype)
    for axis, component in enumerate(field):
        source, target = component.swapaxes(0, axis), result.swapaxes(0, axis)
        target[1:] += source[1:]
        target[:-1] -= source[1:]
    return result
