"""Many cheap steps on a few views each, corrected by one exact gradient.

A round begins with the exact gradient of the data terms at an image x̃. Each step then projects one
subset of the views, only to learn how that gradient has changed since:

    g = ∇L(x̃) + M (∇Lₘ(x) − ∇Lₘ(x̃)) + ∇R(x)

For least squares, that change is the subset's Hessian times x − x̃. It need not be exact, so it
comes from merged cells where those are far finer than the pixels.

This is SVRG (Johnson and Zhang 2013, Adv. Neural Inf. Process. Syst. 26), here with Nesterov's
momentum and the steps of a separable surrogate. The error of g shrinks with x − x̃, so unlike plain
ordered subsets it converges to the minimiser. A round costs one or two pairs of projections, and
achieves as much as twenty or more iterations of L-BFGS.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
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
from odlrecon.operators.support.layouts import is_plain
from odlrecon.operators.support.types import Array, Functional
from odlrecon.operators.tomography.view_subsets import (
    balanced_subsets,
    holds_projector,
    splits_cheaply,
    view_strengths,
)
from odlrecon.solvers.loop import Record
from odlrecon.solvers.parts.projected_lbfgs import few_iterations
from odlrecon.solvers.parts.subsets import (
    DataCurvature,
    Part,
    Subset,
    merged_in_pairs,
    telling_views,
)
from odlrecon.solvers.parts.surrogate import Surrogate
from odlrecon.solvers.parts.walk import Walk

_FEWEST_PER_SUBSET = 3  # views
_MOST_SUBSETS = 45
_FEWEST_TO_HALVE = (
    8  # views in a subset. With fewer, a step's other work outweighs its projections.
)
_FEWEST_STEPS = 35  # in a round, which is one or more passes over all subsets
_SAMPLE = 10  # the subsets that stand for all, in the estimate of the curvature
_LEAST_CURVATURE = 0.1  # of the median, for pixels that the sample hardly sees
# In a smaller job, the projections are not the main cost.
_FEWEST_VIEWS = 60
_FEWEST_VIEWS_WITH_FILTER = 250  # for a penalty on an operator's output, which every step applies
_LEAST_WORK = 3e6  # views times pixels

_FAR = 0.3  # of the objective. A start from which one step gains more gets a lead-in.
_LEAD_IN = 10

_ITERATIONS_PER_ROUND = 20  # of L-BFGS, which moves the image as far
# The image has settled when the way that is left is short beside its noise.
_OF_NOISE = 0.08
_LEAST_AND_MOST = (1e-3, 0.012)  # limits on that way, relative to the image
_SLOWEST = 2 / 3  # the most that counts of an earlier ratio of changes, while momentum built up

_strictness: ContextVar[tuple[float, float]] = ContextVar("strictness", default=(1, math.inf))


@contextmanager
def strictly(*, of_usual: float = 1, of_whole_way: float = math.inf) -> Iterator[None]:
    """Within this, the way that is left must be below these shares too. Noise maps need that."""
    token = _strictness.set((of_usual, of_whole_way))
    try:
        yield
    finally:
        _strictness.reset(token)


def is_strict() -> bool:
    return _strictness.get() != (1, math.inf)


class Exact(NamedTuple):
    """The objective at one image."""

    x: Array
    value: Total
    slopes: dict[int, Array]  # for each data term, the derivative with respect to each ray


def suits_rounds(objective: Functional, *, if_faster: bool = True) -> bool:
    """Whether the objective can have rounds, and by default also whether they would pay."""
    terms = _splittable_terms(objective)
    if not (terms and if_faster):
        return bool(terms)
    n_views = min(map(telling_views, terms.values(), _strengths(terms)))
    penalties = [f for place, f in enumerate(summands(objective)) if place not in terms]
    has_filter = any(peeled(f).op is not None for f in penalties)
    fewest = _FEWEST_VIEWS_WITH_FILTER if has_filter else _FEWEST_VIEWS
    return n_views >= fewest and n_views * objective.domain.size >= _LEAST_WORK


def _splittable_terms(objective: Functional) -> dict[int, LeastSquares]:
    """The data terms by their places in the sum, or none if some projector cannot be split."""
    terms = {}
    for place, summand in enumerate(summands(objective)):
        _, term = as_data_term(summand) or (0, None)
        if isinstance(term, LeastSquares) and splits_cheaply(term.operator):
            terms[place] = term
        elif term is not None and holds_projector(term.operator):
            return {}  # every step would project all of its views
    return terms if is_plain(objective.domain) else {}


def _strengths(terms: dict[int, LeastSquares]) -> list[Array]:
    return [view_strengths(term.operator, term.weights) for term in terms.values()]


class CorrectedSubsets:
    """The rounds for one objective, which must suit them: see `suits_rounds`."""

    def __init__(self, objective: Functional) -> None:
        self._summed = summands(objective)
        self._terms = _splittable_terms(objective)
        # The steps need only the Hessians.
        self._rough = {place: term._rough_copy() for place, term in self._terms.items()}
        self._subsets = self._dealt(is_stiff=False)
        self.n_subsets = 1  # in the last round that was kept
        self._span = 1  # the most rounds that have led up to a restart of the momentum

    def _dealt(self, *, is_stiff: bool) -> list[Subset]:
        """The subsets. A stiff penalty shortens the steps, which then bear smaller ones."""
        strengths = _strengths(self._terms)
        n_views = min(map(telling_views, self._terms.values(), strengths))
        per_subset = max(math.ceil(n_views / _MOST_SUBSETS), _FEWEST_PER_SUBSET)
        if is_stiff and per_subset >= _FEWEST_TO_HALVE:
            per_subset //= 2
        per_subset |= 1  # or else the views of a full turn would be opposite in pairs
        views = balanced_subsets(strengths, max(n_views // per_subset, 1))
        parts = [
            [Part(place, 1.0, term, subset) for subset in subsets]
            for (place, term), subsets in zip(self._rough.items(), views, strict=True)
        ]
        return [Subset(each) for each in zip(*parts, strict=True)]

    def _share(self, subsets: list[Subset]) -> float:
        """The number of all rays over that of these subsets."""
        return sum(s.n_rays for s in self._subsets) / sum(s.n_rays for s in subsets)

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
            left = _way_left(_sums(changes, self._span)) if stop_at_noise else math.inf
            is_near = left < of_whole_way * norm(x - start) / size
            if is_near and left < of_usual * self._negligible_change(after):
                return x, True
            if changes[-1] < (1 if stop_at_noise else _ITERATIONS_PER_ROUND) * tol:
                break
        return x, False

    def _rounds(self, box: Box, x: Array) -> Iterator[Exact]:
        """The start, and then each image that lowers the objective."""
        penalties = [f for place, f in enumerate(self._summed) if place not in self._terms]
        curvature = self._curvature(x)
        surrogate = Surrogate(penalties, curvature, x, 1)
        is_stiff = np.mean(curvature * surrogate.inverse_diagonal) < 0.5
        subsets = first_subsets = self._dealt(is_stiff=True) if is_stiff else self._subsets
        anchor = self._exact(x)
        yield anchor
        exact = self._gradient(anchor)
        downhill = box.free(x, exact)
        if dot(downhill, surrogate.inverse_diagonal * downhill) > _FAR * anchor.value:
            # A large, smooth error is what L-BFGS removes fastest, and subsets misjudge most.
            x = few_iterations(reduce(add, self._summed), box, x, _LEAD_IN)
            anchor = self._exact(x)
            exact = self._gradient(anchor)
        walk = Walk(x, box)
        while True:
            # 1. Step, with the exact gradient brought up to date by one subset at a time.
            n_rays = sum(subset.n_rays for subset in subsets)
            walk.measure_from(anchor.x)
            steps = subsets * math.ceil(_FEWEST_STEPS / len(subsets))
            for subset in steps:
                change = subset.hessian_times(walk.offset, anchor.x)
                gradients = (exact, change, surrogate.penalty_gradient(walk.ahead))
                walk.step(gradients, n_rays / subset.n_rays, surrogate.inverse_diagonal)

            # 2. Keep the image if it is better. If not, try once more with larger subsets.
            reached = self._exact(walk.x.copy())
            if reached.value < anchor.value:
                anchor = reached
                self.n_subsets = len(subsets)
                self._span = max(self._span, walk.longest_run // len(steps))
                yield anchor
                exact = self._gradient(anchor)
            elif subsets is first_subsets:
                subsets = merged_in_pairs(subsets)
                walk.restart(anchor.x)
            else:
                return

    def _gradient(self, at: Exact) -> Array:
        """The gradient of the data terms."""
        terms = self._terms.items()
        return reduce(add, (apply_transpose(t.operator, at.slopes[place]) for place, t in terms))

    def _curvature(self, x: Array) -> Array:
        sample = self._subsets[:_SAMPLE]
        share = self._share(sample)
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
        mass = np.abs(at.x) / (float(np.abs(at.x).sum(dtype=np.float64)) or 1)
        of_noise = of_columns = 0.0
        for rough in self._subsets[0].parts:
            part = Part(rough.place, 1.0, self._terms[rough.place], rough.views)
            slopes = at.slopes[part.place][part.views]
            signs = rng.choice(np.array([-1, 1], slopes.dtype), slopes.shape)
            noise = apply_transpose(part.operator, signs * slopes)
            columns = apply_transpose(part.operator, signs * part.weights(at.x) ** 0.5)
            of_noise += dot(mass * noise, noise)
            of_columns += dot(mass * columns, columns)
        share = self._share(self._subsets[:1])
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


def _sums(changes: list[float], span: int) -> list[float]:
    """The sums of ``span`` changes at a time, of which the last ends with the last change.

    After a restart of the momentum, the changes are small however long the way is. So only spans
    as long as the momentum takes to build up can be compared. On a short arc, that is many rounds.
    """
    ends = range(len(changes) % span + span, len(changes) + 1, span)
    return [sum(changes[end - span : end]) for end in ends]


def _way_left(changes: list[float]) -> float:
    """The sum of the changes to come, if they shrink as the last two did. It is at least the last one.

    With only one ratio to go by, the next is taken to be three times as large.
    """
    ratios = [new / old for old, new in itertools.pairwise(changes[-3:])]
    if not ratios:
        return math.inf
    ratio = 3 * ratios[0] if len(ratios) == 1 else max(min(ratios[0], _SLOWEST), ratios[1])
    if ratio >= (_SLOWEST if len(ratios) == 1 else 1):
        return math.inf
    return changes[-1] * max(ratio / (1 - ratio), 1)
