"""Variance-reduced subsets (SVRG): many cheap steps on a few views each, and one exact gradient.

An epoch begins with the exact gradient of the data terms at an image x̃. Each step then projects one
subset of the views, only to learn how that gradient has changed since:

    g = ∇L(x̃) + M (∇Lₘ(x) − ∇Lₘ(x̃)) + ∇R(x)

For least squares, that change is the subset's Hessian times x − x̃. It need not be exact, so it
comes from merged cells where those are far finer than the pixels.

This is the method of Johnson and Zhang (2013, Adv. Neural Inf. Process. Syst. 26), here with
Nesterov's momentum and the steps of a separable surrogate. The error of g shrinks with x − x̃, so
unlike plain ordered subsets it converges to the minimiser.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from odlrecon.operators.algebra.expressions import Total, apply, apply_transpose, evaluate
from odlrecon.operators.algebra.terms import peeled, summands
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.functionals.fits.recognition import as_data_term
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
from odlrecon.solvers.parts.momentum import Momentum
from odlrecon.solvers.parts.projected_lbfgs import MEMORY, few_iterations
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
_FEWEST_TO_HALVE = 8  # views in a subset. With fewer, a step's other work outweighs them.
_FEWEST_STEPS = 35  # in an epoch, which is one or more passes over all subsets
_SAMPLE = 10  # the subsets that stand for all, in the estimate of the curvature
_LEAST_CURVATURE = 0.1  # of the median, for pixels that the sample hardly sees
# In a smaller job, the projections are not the main cost.
_FEWEST_VIEWS = 60
_FEWEST_VIEWS_WITH_FILTER = 250  # for a penalty on an operator's output, which every step applies
_LEAST_WORK = 3e6  # views times pixels

_FAR = 0.3  # of the objective. A start from which one step gains more gets a lead-in.
_LEAD_IN = 10

_SMALL_CHANGE = 0.025  # of the image, in the last epoch of a rough solve

ITERATIONS_PER_EPOCH = 20
"""L-BFGS needs so many to move the image as far. An epoch costs one or two pairs of projections."""


class Exact(NamedTuple):
    """The objective at one image."""

    x: Array
    value: Total
    slopes: dict[int, Array]  # for each data term, the derivative with respect to each ray


def suits_svrg(objective: Functional, *, if_faster: bool = True) -> bool:
    """Whether SVRG can take the objective, and by default also whether it would be faster."""
    terms = _splittable_terms(objective)
    if not (terms and if_faster):
        return bool(terms)
    n_views = _strengths(terms)[1]
    penalties = [f for place, f in enumerate(summands(objective)) if place not in terms]
    has_filter = any(peeled(f).op is not None for f in penalties)
    fewest = _FEWEST_VIEWS_WITH_FILTER if has_filter else _FEWEST_VIEWS
    return n_views >= fewest and n_views * objective.domain.size >= _LEAST_WORK


def _splittable_terms(objective: Functional) -> dict[int, tuple[float, DataTerm]]:
    """The data terms and their factors by their places in the sum, or none if one cannot be split."""
    terms = {}
    for place, found in enumerate(map(as_data_term, summands(objective))):
        if found is None or not holds_projector(found[1].operator):
            continue
        if isinstance(found[1], PoissonLikelihood) or not splits_cheaply(found[1].operator):
            return {}  # every step would project all of its views
        terms[place] = found
    return terms if is_plain(objective.domain) else {}


def _strengths(terms: dict[int, tuple[float, DataTerm]]) -> tuple[list[Array], int]:
    """How much each view of each term counts, and the fewest views that a term has to share out."""
    strengths = [view_strengths(term.operator, term.precision) for _, term in terms.values()]
    return strengths, min(map(telling_views, (term for _, term in terms.values()), strengths))


def rough_solve(objective: Functional, box: Box, x: Array, n_iter: int) -> Array:
    """The image after so many iterations of L-BFGS, or after as much progress by SVRG."""
    if not suits_svrg(objective):
        return few_iterations(objective, box, x, n_iter, memory=MEMORY)
    x = box.clip(x)
    for count, reached in enumerate(SVRG(objective).epochs(box, x), start=1):
        is_small = norm(reached.x - x) < _SMALL_CHANGE * norm(reached.x)
        x = reached.x
        if count * ITERATIONS_PER_EPOCH >= (n_iter if is_small else 2 * n_iter):
            break
    return x


class SVRG:
    """The epochs for one objective, which must suit them: see `suits_svrg`."""

    def __init__(self, objective: Functional) -> None:
        self._summed = summands(objective)
        self._terms = _splittable_terms(objective)
        self._rough = {  # the steps of least squares need only its Hessian
            place: (factor, term._rough_copy() if isinstance(term, LeastSquares) else term)
            for place, (factor, term) in self._terms.items()
        }
        self._subsets = self._dealt(is_stiff=False)
        self.n_subsets = 1  # in the last epoch that was kept
        self.span = 1  # the most epochs that have led up to a restart of the momentum

    def _dealt(self, *, is_stiff: bool) -> list[Subset]:
        """The subsets. A stiff penalty shortens the steps, which then bear smaller ones."""
        strengths, n_views = _strengths(self._terms)
        per_subset = max(math.ceil(n_views / _MOST_SUBSETS), _FEWEST_PER_SUBSET)
        if is_stiff and per_subset >= _FEWEST_TO_HALVE:
            per_subset //= 2
        per_subset |= 1  # or else the views of a full turn would be opposite in pairs
        views = balanced_subsets(strengths, max(n_views // per_subset, 1))
        parts = [
            [Part(place, *term, subset) for subset in subsets]
            for (place, term), subsets in zip(self._rough.items(), views, strict=True)
        ]
        return [Subset(each) for each in zip(*parts, strict=True)]

    def epochs(self, box: Box, x: Array) -> Iterator[Exact]:
        """The image after each epoch, for as long as they lower the objective."""
        penalties = [f for place, f in enumerate(self._summed) if place not in self._terms]
        curvature = self._curvature(x)
        surrogate = Surrogate(penalties, curvature, x, 1)
        is_stiff = np.mean(curvature * surrogate.inverse_diagonal) < 0.5
        subsets = first_subsets = self._dealt(is_stiff=True) if is_stiff else self._subsets
        anchor = self._exact(x)
        exact = self._gradient(anchor)
        least = sum(factor * term.least_value for factor, term in self._terms.values())
        downhill = box.free(x, exact)
        if dot(downhill, surrogate.inverse_diagonal * downhill) > _FAR * (anchor.value - least):
            # A large, smooth error is what L-BFGS removes fastest, and subsets misjudge most.
            x = few_iterations(reduce(add, self._summed), box, x, _LEAD_IN)
            anchor = self._exact(x)
            exact = self._gradient(anchor)
        momentum = Momentum(x, box)
        while True:
            # 1. Step, with the exact gradient brought up to date by one subset at a time.
            n_rays = sum(subset.n_rays for subset in subsets)
            momentum.measure_from(anchor.x)
            steps = subsets * math.ceil(_FEWEST_STEPS / len(subsets))
            for subset in steps:
                change = subset.gradient_change(momentum.offset, momentum.ahead, anchor.slopes)
                gradients = (exact, change, surrogate.penalty_gradient(momentum.ahead))
                momentum.step(gradients, n_rays / subset.n_rays, surrogate.inverse_diagonal)

            # 2. Keep the image if it is better. If not, try once more with larger subsets.
            reached = self._exact(momentum.x.copy())
            if reached.value < anchor.value:
                anchor = reached
                self.n_subsets = len(subsets)
                self.span = max(self.span, momentum.longest_run // len(steps))
                yield anchor
                exact = self._gradient(anchor)
            elif subsets is first_subsets:
                subsets = merged_in_pairs(subsets)
                momentum.restart(anchor.x)
            else:
                return

    def _gradient(self, at: Exact) -> Array:
        """The gradient of the data terms."""
        terms = self._terms.items()
        return reduce(
            add, (apply_transpose(t.operator, at.slopes[place]) for place, (_, t) in terms)
        )

    def _curvature(self, x: Array) -> Array:
        sample = self._subsets[:_SAMPLE]
        share = sum(s.n_rays for s in self._subsets) / sum(s.n_rays for s in sample)
        parts_by_term = [list(parts) for parts in zip(*(s.parts for s in sample), strict=True)]
        curvature = share * DataCurvature(parts_by_term, x).for_subsets(len(sample))
        some = curvature.ravel()[::7]
        return np.maximum(
            curvature, _LEAST_CURVATURE * np.median(some[some > 0]) if some.any() else 0
        )

    def _exact(self, x: Array) -> Exact:
        values = []
        slopes = {}
        for place, summand in enumerate(self._summed):
            if place in self._terms:
                factor, term = self._terms[place]
                value, slope = term.fit(apply(term.operator, x))
                value, slopes[place] = factor * value, slope if factor == 1 else factor * slope
            else:
                value = evaluate(summand, x)[0]
            values.append(value)
        return Exact(x, Total(sum(values), values), slopes)
