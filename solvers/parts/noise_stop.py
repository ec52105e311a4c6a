"""Stop a solve when further iterations would change the image by much less than its noise."""

from __future__ import annotations

import itertools
import math

import numpy as np

from odlrecon.operators.algebra.expressions import apply, apply_transpose
from odlrecon.operators.algebra.terms import split
from odlrecon.operators.functionals.fits.recognition import as_data_term
from odlrecon.operators.support.arrays import dot, norm
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Functional
from odlrecon.operators.tomography.view_subsets import splits_cheaply, spread_views, used_views
from odlrecon.solvers.parts.subsets import Part

_OF_NOISE = 0.08
_LEAST_AND_MOST = (1e-3, 0.012)  # limits on the remaining change, relative to the image
_OF_DISTANCE = 0.3  # from the start
_SLOWEST = 2 / 3  # the most that counts of an earlier ratio of changes, while momentum built up
_VIEWS = 9  # from which the noise is estimated


class NoiseStop:
    """Call it with the image after each epoch. It says whether to stop."""

    def __init__(self, objective: Functional, start: Array) -> None:
        self._parts = []
        for factor, term in split(objective, as_data_term)[0]:
            count = len(term.data)
            views = spread_views(
                term.precision, count, _VIEWS if splits_cheaply(term.operator) else count
            )
            share = len(used_views(term.precision, count)) / len(views)
            self._parts.append((share, Part(0, factor, term, views)))
        if not self._parts:
            raise InputError("stop_at_noise needs a data term with a linear model. Use tol.")
        self._start = self._last = start
        self._changes: list[float] = []

    def __call__(self, x: Array, span: int = 1) -> bool:
        """After a restart of the momentum, the changes are small however far off the solution is.

        So they are compared in sums of ``span``, the epochs that the momentum takes to build up.
        """
        self._changes.append(norm(x - self._last))
        self._last = x
        ends = range(len(self._changes) % span + span, len(self._changes) + 1, span)
        remaining = remaining_change([sum(self._changes[end - span : end]) for end in ends])
        if remaining > _LEAST_AND_MOST[1] * norm(x):
            return False
        negligible = _OF_NOISE * self._pixel_noise(x) * math.sqrt(x.size)
        # A warm start is close to its solution, and must still come much closer.
        of_distance = _OF_DISTANCE * max(norm(x - self._start), negligible)
        return remaining < min(max(negligible, _LEAST_AND_MOST[0] * norm(x)), of_distance)

    def _pixel_noise(self, x: Array) -> float:
        """``‖Aᵀ W e‖ / ‖column of √W A‖²``, where e is the residual with random signs.

        That is the noise of a pixel if all other pixels were known.
        """
        rng = np.random.default_rng(0)
        mass = np.abs(x) / (float(np.abs(x).sum(dtype=np.float64)) or 1)
        of_noise = of_columns = 0.0
        for share, part in self._parts:
            slopes = part.factor * part.term.fit(apply(part.operator, x), part.views)[1]
            signs = rng.choice(np.array([-1, 1], slopes.dtype), slopes.shape)
            noise = apply_transpose(part.operator, signs * slopes)
            columns = apply_transpose(part.operator, signs * part.weights(x) ** 0.5)
            of_noise += share * dot(mass * noise, noise)
            of_columns += share * dot(mass * columns, columns)
        return math.sqrt(of_noise) / (of_columns or math.inf)


def remaining_change(changes: list[float]) -> float:
    """The sum of the changes to come, if they shrink as the last two did. It is at least the last one.

    With only one ratio to go by, the next is taken to be three times as large.
    """
    ratios = [new / old if old else 0.0 for old, new in itertools.pairwise(changes[-3:])]
    if not ratios:
        return math.inf
    ratio = 3 * ratios[0] if len(ratios) == 1 else max(min(ratios[0], _SLOWEST), ratios[1])
    if ratio >= (_SLOWEST if len(ratios) == 1 else 1):
        return math.inf
    return changes[-1] * max(ratio / (1 - ratio), 1)
