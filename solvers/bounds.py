"""Limits on each pixel."""

from __future__ import annotations

from typing import Any

import numpy as np

from odlrecon.operators.support.arrays import broadcast_in
from odlrecon.operators.support.compiled import kernel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Space


class Box:
    """From ``bounds``: None, or a pair whose members are None, numbers or images.

    ``lower`` and ``upper`` are flat arrays, of length 1 where all pixels share the limit.
    """

    def __init__(self, space: Space, bounds: Any) -> None:
        if bounds is None:
            bounds = (None, None)
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise InputError(
                "bounds must be a pair (lower, upper) of numbers, images or None, like (0, None)."
            )
        limits = [
            -np.inf if bounds[0] is None else bounds[0],
            np.inf if bounds[1] is None else bounds[1],
        ]
        if all(isinstance(limit, int | float) for limit in limits):
            self.lower, self.upper = np.array(limits, space.dtype)[:, None]
        else:
            self.lower, self.upper = (
                broadcast_in(space, limit, "bounds", finite=False).flatten() for limit in limits
            )
        if not np.all((self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)):
            raise InputError(
                "bounds must have lower <= upper in every pixel, and no NaN. For a support, "
                "use (0, np.where(mask, np.inf, 0))."
            )

    def clip(self, x: Array) -> Array:
        return np.clip(x.ravel(), self.lower, self.upper).reshape(x.shape)

    def step(self, x: Array, length: float, direction: Array) -> Array:
        """``clip(x - length * direction)``."""
        return _step(x.ravel(), length, direction.ravel(), self.lower, self.upper).reshape(x.shape)

    def free(self, x: Array, gradient: Array, values: Array | None = None) -> Array:
        """``values``, or the gradient, with zeros where a bound blocks the way down."""
        flat = (gradient if values is None else values).ravel()
        return _free(x.ravel(), gradient.ravel(), flat, self.lower, self.upper).reshape(x.shape)


@kernel
def _step(x: Array, length: float, direction: Array, lower: Array, upper: Array) -> Array:
    result, low, high, varies = np.empty_like(x), lower[0], upper[0], len(lower) > 1
    for i in range(len(x)):
        if varies:
            low, high = lower[i], upper[i]
        value = x[i] - length * direction[i]
        result[i] = low if value < low else high if value > high else value  # keeps a NaN
    return result


@kernel
def _free(x: Array, gradient: Array, values: Array, lower: Array, upper: Array) -> Array:
    result, low, high, varies = np.empty_like(x), lower[0], upper[0], len(lower) > 1
    for i in range(len(x)):
        if varies:
            low, high = lower[i], upper[i]
        blocked = ((x[i] <= low) & (gradient[i] > 0)) | ((x[i] >= high) & (gradient[i] < 0))
        value = values[i]
        result[i] = 0 if blocked else value
    return result
