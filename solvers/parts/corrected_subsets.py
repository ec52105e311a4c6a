"""Many cheap steps on a few views each, corrected by one exact gradient.

A round begins with the exact gradient of the data terms at an image x̃. Each step then projects one
subset of the views, only to learn how that gradient has changed since:

    g = ∇L(x̃) + M (∇Lₘ(x) − ∇Lₘ(x̃)) + ∇R(x)

This is SVRG (Johnson and Zhang 2013, Adv. Neural Inf. Process. Syst. 26), here with Nesterov's
momentum and the steps of a separable surrogate. The error of g shrinks with x − x̃, so unlike plain
ordered subsets it converges to the minimiser. A round costs one or two pairs of projections, and
achieves as much as twenty or more iterations of L-BFGS.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from odlrecon.operators.algebra.expressions import Total, apply, apply_transpose, evaluate
from odlrecon.operators.algebra.terms import peeled, summands
from odlrecon.operators.functionals.fits.data_terms import as_data_term
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.support.arrays import dot, norm
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.compiled import in_parallel, kernel
from odlrecon.operators.support.layouts import is_plain
from odlrecon.operators.support.types import Array, Functional
from odlrecon.operators.tomography.view_subsets import (
    ViewSubset,
    balanced_subsets,
    holds_projector,
    splits_cheaply,
    view_strengths,
)
from odlrecon.solvers.loop import Record
from odlrecon.solvers.parts.projected_lbfgs import projected_lbfgs
from odlrecon.solvers.parts.subsets import (
    DataCurvature,
    Part,
    Subset,
    merged_in_pairs,
    telling_views,
)
from odlrecon.solvers.parts.surrogate import Surrogate

_FEWEST_PER_SUBSET = 3  # views
_MOST_SUBSETS = 45
_FEWEST_STEPS = 35  # in a round, which is one or more passes over all subsets
_SAMPLE = 10  # the subsets that stand for all, in the estimate of the curvature
_LEAST_CURVATURE = 0.1  # of the median, for pixels that the sample hardly sees
# In a smaller job, the projections are not the main cost.
_FEWEST_VIEWS = 60
_FEWEST_VIEWS_WITH_FILTER = 250  # for a penalty on an operator's output, which every step applies
_LEAST_WORK = 3e6  # views times pixels

_FAR = 0.3  # of the objective. A start from which one step gains more gets a lead-in.
_LEAD_IN = 10
_MEMORY = 4

_ITERATIONS_PER_ROUND = 20  # of L-BFGS, which moves the image as far
# The image has settled when the way that is left is short beside its noise.
_OF_NOISE = 0.08
_LEAST_AND_MOST = (1e-3, 0.012)  # limits on that way, relative to the image
_SLOWEST = 2 / 3  # the most that a round is taken to leave of the last change, once changes fall

_strictness: ContextVar[tuple[float, float]] = ContextVar("strictness", default=(1, math.inf))


@contextmanager
def strictly(*, of_usual: float = 1, of_whole_way: float = math.inf) -> Iterator[None]:
    """Within this, the way that is left must be below these shares too. Noise maps need that."""
    token = _strictness.set((of_usual, of_whole_way))
    try:
        yield
    finally:
        _strictness.reset(token)


class Exact(NamedTuple):
    """The objective at one image."""

    x: Array
    value: Total
    slopes: dict[int, Array]  # for each data term, the derivative with respect to each ray


class CorrectedSubsets:
    """The rounds for one objective. `of` gives None if they would not pay."""

    def __init__(
        self,
        summed: list[Functional],
        terms: dict[int, LeastSquares],
        views: list[list[ViewSubset]],
    ) -> None:
        self._summed = summed
        self._terms = terms
        parts = [
            [Part(place, 1.0, term, subset) for subset in subsets]
            for (place, term), subsets in zip(terms.items(), views, strict=True)
        ]
        self._subsets = [Subset(each) for each in zip(*parts, strict=True)]
        self._n_rays = sum(subset.n_rays for subset in self._subsets)
        self.n_subsets = len(self._subsets)

    @classmethod
    def of(cls, objective: Functional, *, if_faster: bool = True) -> CorrectedSubsets | None:
        summed = summands(objective)
        terms = {}
        for place, summand in enumerate(summed):
            _, term = as_data_term(summand) or (0, None)
            if isinstance(term, LeastSquares) and splits_cheaply(term.operator):
                terms[place] = term
            elif term is not None and holds_projector(term.operator):
                return None  # every step would project all of its views
        if not (terms and is_plain(objective.domain)):
            return None
        strengths = [view_strengths(term.operator, term.weights) for term in terms.values()]
        n_views = min(map(telling_views, terms.values(), strengths))
        has_filter = any(
            peeled(f).op is not None for place, f in enumerate(summed) if place not in terms
        )
        fewest = _FEWEST_VIEWS_WITH_FILTER if has_filter else _FEWEST_VIEWS
        if if_faster and (n_views < fewest or n_views * objective.domain.size < _LEAST_WORK):
            return None
        # With an even number of views in a subset, those of a full turn would be opposite in pairs.
        per_subset = max(math.ceil(n_views / _MOST_SUBSETS), _FEWEST_PER_SUBSET) | 1
        return cls(summed, terms, balanced_subsets(strengths, max(n_views // per_subset, 1)))

    def descend(
        self, box: Box, x: Array, record: Record, tol: float, stop_at_noise: bool
    ) -> tuple[Array, bool]:
        """Pass the image after each round to ``record``. Return the last, and whether it has settled.

        The rounds also end if they fail, or once iterations of L-BFGS would be shorter than ``tol``.
        """
        start = x
        changes = []
        of_usual, of_whole_way = _strictness.get()
        for before, after in itertools.pairwise(self._rounds(box, x)):
            x = after.x
            record(x, after.value)
            size = norm(x) or 1
            changes.append(norm(x - before.x) / size)
            left = _way_left(changes) if stop_at_noise else math.inf
            is_near = left < of_whole_way * norm(x - start) / size
            if is_near and left < of_usual * self._negligible_change(after):
                return x, True
            if changes[-1] < (1 if stop_at_noise else _ITERATIONS_PER_ROUND) * tol:
                break
        return x, False

    def _rounds(self, box: Box, x: Array) -> Iterator[Exact]:
        """The start, and then each image that lowers the objective."""
        penalties = [f for place, f in enumerate(self._summed) if place not in self._terms]
        surrogate = Surrogate(penalties, self._curvature(x), x, 1)
        subsets = self._subsets
        anchor = self._exact(x)
        yield anchor
        exact = self._gradient(anchor)
        downhill = box.free(x, exact)
        if dot(downhill, surrogate.inverse_diagonal * downhill) > _FAR * anchor.value:
            x = self._led_in(box, x)
            anchor = self._exact(x)
            exact = self._gradient(anchor)
        ahead = x  # x plus the momentum: the point where the gradient is taken
        age = 0  # the number of steps since the momentum restarted
        while True:
            # 1. Step, with the exact gradient brought up to date by one subset at a time.
            for subset in subsets * math.ceil(_FEWEST_STEPS / len(subsets)):
                change = subset.change_of_gradient(ahead, anchor.slopes)
                gradients = (exact, change, surrogate.penalty_gradient(ahead))
                share = self._n_rays / subset.n_rays
                x, ahead = _step(x, ahead, gradients, share, surrogate.inverse_diagonal, age, box)
                age += 1

            # 2. Keep the image if it is better. If not, try once more with larger subsets.
            reached = self._exact(x)
            if reached.value < anchor.value:
                anchor = reached
                yield anchor
                exact = self._gradient(anchor)
            elif subsets is self._subsets:
                subsets = merged_in_pairs(subsets)
                x = ahead = anchor.x
                age = 0
            else:
                return

    def _led_in(self, box: Box, x: Array) -> Array:
        """The image after a few iterations of L-BFGS.

        A large, smooth error is what those remove fastest, and what the subsets misjudge most.
        """
        count = itertools.count(1)
        latest = x

        def keep(x: Array, value: float, gap: float | None = None) -> None:
            nonlocal latest
            latest = x
            if next(count) == _LEAD_IN:
                raise StopIteration

        with suppress(StopIteration):
            projected_lbfgs(reduce(add, self._summed), box, _MEMORY, None, x, keep)
        return latest

    def _gradient(self, at: Exact) -> Array:
        """The gradient of the data terms."""
        terms = self._terms.items()
        return reduce(add, (apply_transpose(t.operator, at.slopes[place]) for place, t in terms))

    def _curvature(self, x: Array) -> Array:
        sample = self._subsets[:_SAMPLE]
        share = self._n_rays / sum(subset.n_rays for subset in sample)
        parts_by_term = [list(parts) for parts in zip(*(s.parts for s in sample), strict=True)]
        curvature = share * DataCurvature(parts_by_term, x).for_subsets(len(sample))
        some = curvature.ravel()[::7]
        return np.maximum(
            curvature, _LEAST_CURVATURE * np.median(some[some > 0]) if some.any() else 0
        )

    def _negligible_change(self, at: Exact) -> float:
        """A relative change that is far below the noise.

        The noise of a pixel is taken as ``‖Aᵀ W e‖ / ‖column of √W A‖²``, where e is the residual
        with random signs. That is its noise if all other pixels were known.
        """
        rng = np.random.default_rng(0)
        subset = self._subsets[0]
        mass = np.abs(at.x) / (float(np.abs(at.x).sum(dtype=np.float64)) or 1)
        of_noise = of_columns = 0.0
        for part in subset.parts:
            slopes = at.slopes[part.place][part.views]
            signs = rng.choice(np.array([-1, 1], slopes.dtype), slopes.shape)
            noise = apply_transpose(part.operator, signs * slopes)
            columns = apply_transpose(part.operator, signs * part.weights(at.x) ** 0.5)
            of_noise += dot(mass * noise, noise)
            of_columns += dot(mass * columns, columns)
        share = self._n_rays / subset.n_rays
        pixel_noise = math.sqrt(of_noise / share) / (of_columns or math.inf)
        relative = _OF_NOISE * pixel_noise * math.sqrt(at.x.size) / (norm(at.x) or 1)
        return float(np.clip(relative, *_LEAST_AND_MOST))

    def _exact(self, x: Array) -> Exact:
        values = []
        slopes = {}
        for place, summand in enumerate(self._summed):
            if place in self._terms:
                term = self._terms[place]
                value, slopes[place] = term._fit(apply(term.operator, x))
            else:
                value = evaluate(summand, x)[0]
            values.append(value)
        return Exact(x, Total(sum(values), values), slopes)


def _way_left(changes: list[float]) -> float:
    """The sum of the changes to come, if they shrink as the last two did. It is at least the last one.

    With only one ratio to go by, the next is taken to be three times as large.
    """
    ratios = [new / old for old, new in itertools.pairwise(changes[-3:])]
    ratio = 3 * ratios[0] if len(ratios) == 1 else max(ratios, default=1)
    if not ratios or ratios[-1] >= 1 or (len(ratios) == 1 and ratio >= _SLOWEST):
        return math.inf
    ratio = min(ratio, _SLOWEST)
    return changes[-1] * max(ratio / (1 - ratio), 1)


def _step(
    x: Array,
    ahead: Array,
    gradients: tuple[Array, Array, Array],
    share: float,
    steps: Array,
    age: int,
    box: Box,
) -> tuple[Array, Array]:
    """The next image, and the next point ahead of it."""
    new = np.empty_like(x), np.empty_like(x)
    arrays = [array.ravel() for array in (x, ahead, *gradients, steps, *new)]
    factors = np.array([share, age / (age + 3)], x.dtype)

    def update(start: int, stop: int) -> None:
        limits = (
            limit if len(limit) == 1 else limit[start:stop] for limit in (box.lower, box.upper)
        )
        _update(*(array[start:stop] for array in arrays), *limits, *factors)

    in_parallel(update, x.size, x.size)
    return new


@kernel
def _update(
    x: Array,
    ahead: Array,
    exact: Array,
    change: Array,
    of_penalty: Array,
    steps: Array,
    new_x: Array,
    new_ahead: Array,
    lower: Array,
    upper: Array,
    share: float,
    momentum: float,
) -> None:
    is_uniform = len(lower) == 1
    low, high = lower[0], upper[0]
    for i in range(len(x)):
        value = ahead[i] - steps[i] * (exact[i] + share * change[i] + of_penalty[i])
        value = min(max(value, low), high) if is_uniform else min(max(value, lower[i]), upper[i])
        new_x[i] = value
        new_ahead[i] = value + momentum * (value - x[i])
