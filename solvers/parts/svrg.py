"""Variance-reduced subsets (SVRG): many cheap steps on a few views each, and one exact gradient.

An epoch begins with the exact gradient of the data terms at an image x̃. Each step then projects one
subset of the views, only to learn how that gradient has changed since:

    g = ∇L(x̃) + M (∇Lₘ(x) − ∇Lₘ(x̃)) + ∇R(x)

For least squares, that change is the subset's Hessian times x − x̃. It need not be exact, so it
comes from merged cells where those are far finer than the pixels.

This is the method of Johnson and Zhang (2013, Adv. Neural Inf. Process. Syst. 26), here with
Nesterov's momentum and the steps of a separable surrogate. The error of g shrinks with x − x̃, so
unlike plain ordered subsets it converges to the minimiser.

Any other data term has a curvature that depends on the image, so its steps are worked out again as
the image moves. For counts they are those of EM, shortened by the penalty's curvature (Ehrhardt,
Kereta and Schramm 2025, Front. Nucl. Med. 5, 1641215). A ray with a count but almost no mean would
throw its pixels far off, so before such a barrier a step changes each pixel by a few percent at most.
"""

from __future__ import annotations

import itertools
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
    first_image,
    merged_in_pairs,
    telling_views,
)
from odlrecon.solvers.parts.surrogate import Surrogate

_FEWEST_PER_SUBSET = 3  # views
_MOST_SUBSETS = 45
_FEWEST_TO_HALVE = 8  # views in a subset. With fewer, a step's other work outweighs them.
_FEWEST_STEPS = 35  # in an epoch, which is one or more passes over all subsets
_MOST_PASSES = 3  # in an epoch, if the curvature depends on the image
_SAMPLE = 10  # the subsets that stand for all, in the estimate of the curvature
_LEAST_CURVATURE = 0.1  # of the median, for pixels that the sample hardly sees
# In a smaller job, the projections are not the main cost.
_FEWEST_VIEWS = 60
_FEWEST_VIEWS_WITH_FILTER = 250  # for a penalty on an operator's output, which every step applies
_LEAST_WORK = 3e6  # views times pixels

_FAR = 0.3  # of the objective. A start from which one step gains more gets a lead-in.
_LEAD_IN = 10

# For a term whose curvature depends on the image.
_SHORTER = 1.6  # the divisor of the steps, after an epoch that did not lower the objective
_REACH = (0.06, 0.5)  # limits on the share by which a step changes a pixel, before a barrier
_DIM = 0.01  # of the image's mean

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
        if not splits_cheaply(found[1].operator):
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
    """The epochs for one objective.

    ``terms`` are the linear data terms to split, by their places in the sum. Without them, the
    objective must pass `suits_svrg`. The other options are those of `ordered_subsets`.
    """

    def __init__(
        self,
        objective: Functional,
        terms: dict[int, tuple[float, DataTerm]] | None = None,
        *,
        n_subsets: int | None = None,
        momentum: bool = True,
        refresh: int = 1,
    ) -> None:
        self._summed = summands(objective)
        self._terms = terms or _splittable_terms(objective)
        self._rough = {  # the steps of least squares need only its Hessian
            place: (factor, term._rough_copy() if isinstance(term, LeastSquares) else term)
            for place, (factor, term) in self._terms.items()
        }
        others = [term for _, term in self._terms.values() if not isinstance(term, LeastSquares)]
        self._is_quadratic = not others
        self._has_barrier = any(term.has_barrier for term in others)
        self._wanted, self._has_momentum, self._refresh = n_subsets, momentum, refresh
        self.subsets = self._dealt(is_stiff=False)
        self.n_subsets = 1  # in the last epoch that was kept
        self.span = 1  # the most epochs that have led up to a restart of the momentum

    def _dealt(self, *, is_stiff: bool) -> list[Subset]:
        """The subsets. A stiff penalty shortens the steps, which then bear smaller ones."""
        strengths, n_views = _strengths(self._terms)
        per_subset = max(math.ceil(n_views / _MOST_SUBSETS), _FEWEST_PER_SUBSET)
        if is_stiff and per_subset >= _FEWEST_TO_HALVE:
            per_subset //= 2
        per_subset |= 1  # or else the views of a full turn would be opposite in pairs
        count = max(n_views // per_subset, 1) if self._wanted is None else self._wanted
        views = balanced_subsets(strengths, count)
        parts = [
            [Part(place, *term, subset) for subset in subsets]
            for (place, term), subsets in zip(self._rough.items(), views, strict=True)
        ]
        return [Subset(each) for each in zip(*parts, strict=True)]

    def epochs(self, box: Box, x: Array, retries: int = 1) -> Iterator[Exact]:
        """The image after each epoch. They end when one fails, and so many retries fail too."""
        penalties = [f for place, f in enumerate(self._summed) if place not in self._terms]
        x = self._usable(box, x)
        curvature = self._curvature(x)
        surrogate = Surrogate(
            penalties, curvature, x, self._refresh, is_local=not self._is_quadratic
        )
        is_stiff = np.mean(curvature * surrogate.inverse_diagonal) < 0.5
        subsets = self._dealt(is_stiff=True) if is_stiff else self.subsets
        anchor = self._exact(x)
        exact = self._gradient(anchor)
        least = sum(factor * term.least_value for factor, term in self._terms.values())
        downhill = box.free(x, exact)
        gain = dot(downhill, surrogate.inverse_diagonal * downhill)
        if gain > _FAR * (anchor.value - least) and not self._has_barrier:
            # A large, smooth error is what L-BFGS removes fastest, and subsets misjudge most.
            x = few_iterations(reduce(add, self._summed), box, x, _LEAD_IN)
            anchor = self._exact(x)
            exact = self._gradient(anchor)
        momentum = Momentum(x, box, is_on=self._has_momentum)
        failures = 0
        for count in itertools.count(1):
            # 1. Step, with the exact gradient brought up to date by one subset at a time.
            n_subsets, n_rays = len(subsets), sum(subset.n_rays for subset in subsets)
            if self._has_barrier:
                momentum.limit(float(np.clip(2 / n_subsets, *_REACH)), _DIM * _mean_size(anchor.x))
            momentum.measure_from(anchor.x)
            n_passes = math.ceil(_FEWEST_STEPS / n_subsets)
            steps = subsets * (n_passes if self._is_quadratic else min(n_passes, _MOST_PASSES))
            for subset in steps:
                change = subset.gradient_change(momentum.offset, momentum.ahead, anchor.slopes)
                gradients = (exact, change, surrogate.penalty_gradient(momentum.ahead, n_subsets))
                momentum.step(gradients, n_rays / subset.n_rays, surrogate.inverse_diagonal)

            # 2. Keep the image if it is better. If not, try again with larger subsets or shorter steps.
            reached = self._exact(momentum.x.copy())
            if reached.value < anchor.value:
                anchor = reached
                self.n_subsets = n_subsets
                self.span = max(self.span, momentum.longest_run // len(steps))
                yield anchor
                exact = self._gradient(anchor)
                failures = failures if self._is_quadratic else 0
            elif (failures := failures + 1) > retries:
                return
            else:
                momentum.restart(anchor.x)
                if self._is_quadratic:
                    subsets = merged_in_pairs(subsets)
                else:
                    momentum.length /= _SHORTER

            # 3. Let the steps follow the image. The data's part costs projections, so it waits longer.
            if not self._is_quadratic:
                curvature = self._curvature(anchor.x) if count.bit_count() == 1 else curvature
                surrogate.follow(anchor.x, curvature)

    def _usable(self, box: Box, x: Array) -> Array:
        """The start. A flat one says nothing about the curvature, and gives way to a rough fit."""
        if self._is_quadratic or np.ptp(x) > 0:
            return x
        parts = [part for subset in self.subsets[:_SAMPLE] for part in subset.parts]
        scans = [p for p in parts if p.term.model and not isinstance(p.term, LeastSquares)]
        if scans and all(part.term.has_no_negative_entries for part in scans):
            x = first_image(scans, box, x)
        elif self._has_barrier and not x.any():
            data = sum(np.abs(part.term.measured[0][part.views]).sum() for part in parts)
            x = x + float(data / (sum(np.abs(apply(p.operator, x + 1)).sum() for p in parts) or 1))
        return box.clip(np.maximum(x, _DIM * _mean_size(x))) if self._has_barrier else x

    def _gradient(self, at: Exact) -> Array:
        """The gradient of the data terms."""
        terms = self._terms.items()
        return reduce(
            add, (apply_transpose(t.operator, at.slopes[place]) for place, (_, t) in terms)
        )

    def _curvature(self, x: Array) -> Array:
        sample = self.subsets[:_SAMPLE]
        share = sum(s.n_rays for s in self.subsets) / sum(s.n_rays for s in sample)
        parts_by_term = [list(parts) for parts in zip(*(s.parts for s in sample), strict=True)]
        u = np.abs(x) + (_mean_size(x) or 1) if self._has_barrier else None
        curvature = share * DataCurvature(parts_by_term, x, u).for_subsets(len(sample))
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


def _mean_size(x: Array) -> float:
    return float(np.abs(x).mean(dtype=np.float64))
