"""Solve one equation for each entry of an array."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from odlrecon.operators.support.types import Array

_MOST_STEPS = 60
_TOL = 1e-11  # of the first interval's length


def roots_between(
    function: Callable[[Array], tuple[Array, Array]], low: Array, high: Array, start: Array
) -> Array:
    """Where ``function`` goes from negative to positive, between ``low`` and ``high``.

    The function gives its values and its slopes. A step is Newton's if that stays inside the
    interval and is shorter than the step before. Otherwise it halves the interval. So a jump is
    found too. SciPy's ``find_root`` does without slopes, and is several times slower.
    """
    allowed = _TOL * (high - low) + 4 * np.spacing(np.maximum(np.abs(low), np.abs(high)))
    x = start
    last_move = np.inf
    for _ in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            value, slope = function(x)
            newton = np.where(value == 0, x, x - value / slope)
        low = np.where(value < 0, x, low)
        high = np.where(value > 0, x, high)
        is_good = (low <= newton) & (newton <= high)
        is_good &= np.abs(newton - x) <= np.maximum(0.9 * last_move, allowed)
        new = np.where(is_good, newton, (low + high) / 2)
        last_move = np.abs(new - x)
        x = new
        if (last_move <= allowed).all():
            break
    return x
