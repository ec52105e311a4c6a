"""Steps with Nesterov's momentum, each in one pass over memory that is used again."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.compiled import in_parallel, kernel, reducing_kernel
from odlrecon.operators.support.types import Array

# Momentum that has built up for long is not given up for one subset's error: the slope that
# restarts it is then a running sum.
_OLD = 100  # steps
_MEMORY = 0.95  # of that sum, from one step to the next
_NEAREST = 1e-12  # of a dim pixel: how near a pixel comes to its bound, under a limit


class Momentum:
    """An image ``x``, and the point ``ahead`` of it at which the next gradient is taken.

    The momentum restarts whenever it has led uphill (O'Donoghue and Candès 2015, Found. Comput.
    Math. 15, 715). A step overwrites ``x`` and ``offset``, and the ``ahead`` before the last.
    """

    def __init__(self, x: Array, box: Box, *, is_on: bool = True) -> None:
        self.x = x.copy()
        self.ahead = x.copy()
        self._spare = np.empty_like(x)
        self._box = box
        self._is_on = is_on
        self._limit: tuple[float, float] | None = None
        self.length = 1.0  # the factor on all steps
        self._age = 0  # the number of steps since the momentum restarted
        self._rise = 0.0
        self.longest_run = 0  # the most steps that have led up to a restart

    def measure_from(self, origin: Array) -> None:
        """From now on, ``offset`` is ``ahead − origin``."""
        self._origin = origin
        self.offset = self.ahead - origin

    def limit(self, share: float, dim: float) -> None:
        """From now on, a step changes a pixel by at most ``length · share · (|x| + dim)``.

        It also stops short of the lower bound.
        """
        self._limit = (share, dim)

    def step(self, gradients: tuple[Array, Array, Array], share: float, steps: Array) -> None:
        """Go against the sum of three gradients, of which the second is multiplied by ``share``."""
        steps = steps if self.length == 1 else self.length * steps
        state = (self.x, self.ahead, self._spare, self._origin, self.offset)
        arrays = [array.ravel() for array in (*state, *gradients, steps)]
        factors = np.array([share, self._is_on * self._age / (self._age + 3)], self.x.dtype)
        limits = self._box.lower, self._box.upper
        if self._limit is not None:
            limits = _narrowed(
                self.x.ravel(), *limits, self.length * self._limit[0], self._limit[1]
            )
        rises = []

        def update(start: int, stop: int) -> None:
            own = (limit if len(limit) == 1 else limit[start:stop] for limit in limits)
            rises.append(_update(*(array[start:stop] for array in arrays), *own, *factors))

        in_parallel(update, self.x.size, self.x.size)
        self.ahead, self._spare = self._spare, self.ahead
        self._age += 1
        self._rise = sum(rises) + (_MEMORY * self._rise if self._age > _OLD else 0)
        if self._rise > 0:
            self.restart(self.x)
            self.measure_from(self._origin)

    def restart(self, x: Array) -> None:
        """Go on from ``x``, at rest."""
        self.x[...] = self.ahead[...] = x
        self.longest_run = max(self.longest_run, self._age)
        self._age = 0


@kernel
def _narrowed(
    x: Array, lower: Array, upper: Array, share: float, dim: float
) -> tuple[Array, Array]:
    """The bounds for one step: see `Momentum.limit`."""
    low, high = np.empty_like(x), np.empty_like(x)
    for i in range(len(x)):
        j = i if len(lower) > 1 else 0
        size = abs(x[i]) + dim
        room = max(x[i] - lower[j] - _NEAREST * dim, 0)
        low[i] = x[i] - share * min(size, room)
        high[i] = min(x[i] + share * size, upper[j])
    return low, high


@reducing_kernel
def _update(
    x: Array,
    ahead: Array,
    new_ahead: Array,
    origin: Array,
    offset: Array,
    exact: Array,
    change: Array,
    of_penalty: Array,
    steps: Array,
    lower: Array,
    upper: Array,
    share: float,
    momentum: float,
) -> float:
    """Return the gradient times the move."""
    rise = 0.0
    if len(lower) == 1:  # a loop of its own, so that it is vectorised
        low, high = lower[0], upper[0]
        for i in range(len(x)):
            gradient = exact[i] + share * change[i] + of_penalty[i]
            offset[i] = min(max(ahead[i] - steps[i] * gradient, low), high)
            rise += np.float64(gradient) * (offset[i] - x[i])
    else:
        for i in range(len(x)):
            gradient = exact[i] + share * change[i] + of_penalty[i]
            offset[i] = min(max(ahead[i] - steps[i] * gradient, lower[i]), upper[i])
            rise += np.float64(gradient) * (offset[i] - x[i])
    for i in range(len(x)):  # offset holds the new x until here
        value = offset[i]
        new_ahead[i] = value + momentum * (value - x[i])
        x[i] = value
        offset[i] = new_ahead[i] - origin[i]
    return rise
