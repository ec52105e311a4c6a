"""The data terms of an objective, cut into subsets of views, and the curvature that they have."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from odlrecon.operators.algebra.expressions import apply, apply_transpose, hessian, linearised
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.fits.recognition import as_any_data_term
from odlrecon.operators.support.arrays import reciprocal
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.linear_systems import largest_eigenvalue
from odlrecon.operators.support.types import Array, Functional
from odlrecon.operators.tomography.view_subsets import ViewSubset, restricted, splits_cheaply

_LONGEST_STEP = 1.25  # times what a subset's own surrogate allows. Momentum is stable up to 4/3.
_BLUR = 1.5  # pixels. Later steps would be slow to remove the noise of a few views.


def chosen_terms(terms: list[Functional]) -> dict[int, tuple[float, DataTerm]]:
    """The data terms to split into subsets, with their factors, by their places in the sum.

    These are the terms whose operator can project some views alone. If there is none, it is the
    term with the most data.
    """
    found = {}
    for index, summand in enumerate(terms):
        factor, term = as_any_data_term(summand) or (0, None)
        if term is not None:
            found[index] = (factor, term)
    if not found:
        raise InputError(
            "ordered_subsets needs a LeastSquares(A, y) or another DataTerm in the "
            "objective. Use lbfgs for others."
        )
    chosen = [index for index in found if splits_cheaply(found[index][1].operator)]
    largest = max(found, key=lambda index: layout(found[index][1].operator.range).size)
    return {index: found[index] for index in chosen or [largest]}


def telling_views(term: DataTerm, strengths: Array) -> int:
    """How many views there are to share among subsets. It is 1 if they cannot be projected apart."""
    if not splits_cheaply(term.operator):
        return 1
    # Where a few views outweigh the others, only those few count.
    equally_strong = strengths.sum() ** 2 / (np.sum(strengths**2) or 1)
    return min(int(np.count_nonzero(strengths)), int(2 * equally_strong))


class Part:
    """Some views of one data term, which is ``factor * term`` and has this place in the sum."""

    def __init__(self, place: int, factor: float, term: DataTerm, views: ViewSubset) -> None:
        self.place = place
        self.factor = factor
        self.term = term
        self.views = views
        self.operator = restricted(term.operator, views)
        self.n_rays = layout(self.operator.range).size

    def evaluate(self, x: Array, values: Array) -> Array:
        """Return the gradient, and add the value to its place in ``values``."""
        z, derivative = linearised(self.operator, x)
        value, slope = self.term.fit(z, self.views)
        values[self.place] += self.factor * value
        return apply_transpose(derivative, self.factor * slope)

    def hessian_times(self, v: Array, x: Array) -> Array:
        return apply_transpose(self.operator, self.weights(x) * apply(self.operator, v))

    def gradient_change(self, move: Array, x: Array, slopes: Array) -> Array:
        if isinstance(self.term, LeastSquares):
            return self.hessian_times(move, x)
        slope = self.factor * self.term.fit(apply(self.operator, x), self.views)[1]
        return apply_transpose(self.operator, slope - slopes[self.views])

    def weights(self, x: Array) -> Array | float:
        """The curvature of each ray's surrogate at ``x``."""
        if isinstance(self.term, LeastSquares):
            return 1.0 if self.term.weights is None else self.term.weights[self.views]
        return self.factor * self.term._surrogate_curvature(apply(self.operator, x), self.views)


class Subset:
    """The parts that one step uses. At the start it has one part of each data term."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts
        self.n_rays = sum(part.n_rays for part in parts)

    def evaluate(self, x: Array, values: Array) -> Array:
        """Return the gradient of Lₘ, and add its terms to ``values``."""
        gradients = [part.evaluate(x, values) for part in self.parts]
        return sum(gradients[1:], gradients[0])

    def gradient_change(self, move: Array, x: Array, slopes: dict[int, Array]) -> Array:
        """``∇Lₘ(x) − ∇Lₘ(x − move)``. ``slopes`` has each term's derivatives at ``x − move``."""
        changes = [part.gradient_change(move, x, slopes[part.place]) for part in self.parts]
        return sum(changes[1:], changes[0])


def first_image(parts: Sequence[Part], box: Box, x: Array) -> Array:
    """A smooth image that roughly fits the data of these parts, from a step of SART on each."""
    from scipy.ndimage import gaussian_filter

    ones = np.ones_like(x)
    for part in parts:
        A, (data, weights) = part.operator, part.term.measured
        lengths = apply(A, ones)
        used = np.ones_like(lengths) * (1 if weights is None else weights[part.views] > 0)
        misses = used * (data[part.views] - apply(A, x)) * reciprocal(lengths, 1e-3)
        move = apply_transpose(A, misses) * reciprocal(apply_transpose(A, used), 1e-3)
        x = box.step(x, -1.0, move)
    return box.clip(gaussian_filter(x, _BLUR))


def merged_in_pairs(subsets: list[Subset]) -> list[Subset]:
    pairs = [subsets[first : first + 2] for first in range(0, len(subsets), 2)]
    return [Subset([part for subset in pair for part in subset.parts]) for pair in pairs]


class DataCurvature:
    """A diagonal that is at least as large as the data terms' Hessian AᵀWA, as a step sees it.

    For the whole scan it is ``AᵀWA 1`` if A has no negative entry, and the largest eigenvalue
    otherwise. A step takes M times the gradient of one subset. So where one subset holds more than
    its share of a pixel's rays, the diagonal is raised to match, or that step would overshoot.

    ``AᵀWA u / u`` is such a diagonal too, for any positive image u (De Pierro 1995, IEEE TMI 14,
    132). It gives longer steps where u is large. With u = x, these are the steps of EM.
    """

    def __init__(self, parts_by_term: list[list[Part]], x: Array, u: Array | None = None) -> None:
        u = np.ones_like(x) if u is None else u
        self._whole = np.zeros_like(x)
        self._of_strongest = np.zeros_like(x)  # M times that of the strongest subset
        for parts in parts_by_term:
            term = parts[0].term
            if not term.has_no_negative_entries:
                eigenvalue = parts[0].factor * largest_eigenvalue(hessian(term, x), term.domain)
                self._whole += eigenvalue
                self._of_strongest += eigenvalue
                continue
            n_rays = sum(part.n_rays for part in parts)
            strongest = np.zeros_like(x)
            for part in parts:
                own = part.hessian_times(u, x) / u
                self._whole += np.maximum(own, 0)
                np.maximum(strongest, n_rays / part.n_rays * own, out=strongest)
            self._of_strongest += strongest

    def for_subsets(self, count: int) -> Array:
        """The diagonal when the subsets have merged into ``count``."""
        return np.clip(self._of_strongest / _LONGEST_STEP, self._whole, count * self._whole)
