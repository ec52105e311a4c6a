"""Lower and upper limits on each pixel, and steps that stay within them."""

from __future__ import annotations

from typing import Any

import numpy as np
import odl

from odlrecon.operators.support.arrays import broadcast_in
from odlrecon.operators.support.compiled import kernel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.types import Array, ArrayLike, Bounds, Space


class Box:
    """The set of images with ``lower ≤ x ≤ upper`` in every pixel.

    ``lower`` and ``upper`` are flat arrays, of length 1 where all pixels share the limit.
    """

    def __init__(self, space: Space, bounds: Bounds) -> None:
        limits = _limits(space, bounds)
        if all(isinstance(limit, int | float) for limit in limits):
            self.lower, self.upper = np.array(limits, layout(space).dtype)[:, None]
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

    @property
    def is_open(self) -> bool:
        """Whether no pixel has a limit."""
        return bool(np.isinf(self.lower).all() and np.isinf(self.upper).all())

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


def _limits(space: Space, bounds: Bounds) -> tuple[ArrayLike, ArrayLike]:
    """The lower and the upper limit, with infinity in the place of None."""
    pairs = _pair_for_each_unknown(space, bounds)
    if pairs:
        lowers, uppers = zip(*map(_limits, space.spaces, pairs), strict=True)
        return lowers, uppers
    if bounds is None:
        bounds = (None, None)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError(
            "bounds must be a pair (lower, upper) of numbers, images or None, like (0, None). "
            "For several unknowns, it may be a list with one such pair for each."
        )
    lower, upper = bounds
    if space.is_complex:
        is_default = isinstance(lower, int | float) and lower == 0
        if upper is not None or not (lower is None or is_default):
            raise InputError("Complex numbers have no order, so they take no bounds.")
        return -np.inf, np.inf
    return _or_infinite(lower, -np.inf), _or_infinite(upper, np.inf)


def _pair_for_each_unknown(space: Space, bounds: Bounds) -> list[Any]:
    """The bounds as such a list. It is empty if they are not of that form."""
    if not isinstance(space, odl.ProductSpace) or not isinstance(bounds, tuple | list):
        return []
    is_pair = [pair is None or (isinstance(pair, tuple) and len(pair) == 2) for pair in bounds]
    if len(bounds) != len(space) or not all(is_pair):
        return []
    if isinstance(bounds, tuple) and len(space) == 2 and any(bounds):
        raise InputError(
            "These bounds can be read in two ways. Write a list with a pair for each unknown, like "
            "[(0, 1), (None, None)], or a pair of lists, like ([0, None], [1, None])."
        )
    return list(bounds)


def _or_infinite(limit: ArrayLike | None, infinity: float) -> ArrayLike:
    if isinstance(limit, tuple | list):
        return [_or_infinite(part, infinity) for part in limit]
    return infinity if limit is None else limit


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
