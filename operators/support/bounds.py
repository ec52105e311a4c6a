"""Lower and upper limits on each pixel, and steps that stay within them."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.arrays import broadcast_in
from odlrecon.operators.support.compiled import kernel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Bounds, Space


class Box:
    """The set of images with ``lower ≤ x ≤ upper`` in every pixel.

    ``bounds`` is None, or a pair of limits. Each limit is a number, an image or None.
    ``lower`` and ``upper`` are flat arrays, of length 1 where all pixels share the limit.
    """

    def __init__(self, space: Space, bounds: Bounds) -> None:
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
        has_room = (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)
        if not has_room.all():
            raise InputError(
                "bounds must have lower <= upper in every pixel, and no NaN. For a support, "
                "use (0, np.where(mask, np.inf, 0))."
            )

    def clip(self, x: Array) -> Array:
        """The nearest image within the bounds."""
        return np.clip(x.ravel(), self.lower, self.upper).reshape(x.shape)

    def step(self, x: Array, length: float, direction: Array) -> Array:
        """``clip(x - length * direction)``, in one pass over memory."""
        return _step(x.ravel(), length, direction.ravel(), self.lower, self.upper).reshape(x.shape)

    def free(self, x: Array, gradient: Array, values: Array | None = None) -> Array:
        """``values``, by default the gradient, with zeros in the blocked pixels.

        A pixel is blocked if it is on a bound and a step against the gradient would cross that
        bound. All other pixels are free.
        """
        if values is None:
            values = gradient
        flat = _free(x.ravel(), gradient.ravel(), values.ravel(), self.lower, self.upper)
        return flat.reshape(x.shape)


@kernel
def _step(x: Array, length: float, direction: Array, lower: Array, upper: Array) -> Array:
    result = np.empty_like(x)
    low, high = lower[0], upper[0]
    limits_vary = len(lower) > 1
    for i in range(len(x)):
        if limits_vary:
            low, high = lower[i], upper[i]
        value = x[i] - length * direction[i]
        result[i] = low if value < low else high if value > high else value  # keeps a NaN
    return result


@kernel
def _free(x: Array, gradient: Array, values: Array, lower: Array, upper: Array) -> Array:
    result = np.empty_like(x)
    low, high = lower[0], upper[0]
    limits_vary = len(lower) > 1
    for i in range(len(x)):
        if limits_vary:
            low, high = lower[i], upper[i]
        blocked_below = (x[i] <= low) & (gradient[i] > 0)
        blocked_above = (x[i] >= high) & (gradient[i] < 0)
        value = values[i]
        result[i] = 0 if blocked_below | blocked_above else value
    return result
