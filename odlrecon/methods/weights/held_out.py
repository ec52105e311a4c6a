"""The default rule of `choose_weight`: how well does an image predict data that it has not seen?"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from odlrecon.methods.defaults.stages import is_non_convex
from odlrecon.methods.weights.classical import Curve, gcv
from odlrecon.methods.weights.trials import Trials, lowest_score, standard_residual
from odlrecon.operators.algebra.expressions import apply
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.support.arrays import array_in, dot
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.forward_model import factorize, gives_views
from odlrecon.operators.tomography.geometry import cell_at_axis
from odlrecon.operators.tomography.view_subsets import used_views

_LABEL = "misfit of the held-out data"
_ONE_IN = 5  # views is held out
_MOST_GROUPS = 32  # of held-out views, whose scatter gives the standard error
_MOST_EXCESS = 0.1  # of the best score
_FLAT = 1e-3  # of the best score
_PIXEL_BLUR = 1 / 8  # half the variance, in pixels², of the most blur that the grid can explain


def held_out(trials: Trials, first: float, rng: np.random.Generator) -> Curve:
    """Reconstruct without some views, and score how well the image predicts them.

    Projections hardly show fine noise, so the best prediction comes from an image that is too
    noisy. The answer is therefore the largest weight that predicts as well within one standard
    error (Hastie, Tibshirani and Friedman 2009, section 7.10). That error is of the difference
    from the best score, view by view.
    """
    data = trials.data
    tests = [
        _Test(factor, term, used, rng)
        for (factor, term), used in zip(data.terms, data.used(), strict=True)
    ]
    kept = [1 - test.held for test in tests]
    training = trials.with_data(data.changed(lambda term, mask: term.restated(weights=mask), kept))

    @cache
    def misfits(weight: float) -> Array:
        x = array_in(trials.penalty.domain, training(weight), "The image")
        return np.concatenate([test.misfits(x) for test in tests])

    def score(weight: float) -> float:
        return float(misfits(weight).sum()) - sum(test.least for test in tests)

    best, scores = lowest_score(score, first)
    if max(scores.values()) - scores[best] <= _FLAT * scores[best]:
        warn(
            "The held-out data are predicted equally well with any weight, because nothing ties "
            'them to the other data. So rule="gcv" is used.'
        )
        return gcv(trials, first, rng)

    if is_non_convex(trials.penalty):  # its noise is false edges, which the projections do show
        return Curve(best, scores, _LABEL, training.start_for(best))

    def excess(weight: float) -> float:
        """The rise above the best score, as a share of what is allowed."""
        rises = misfits(weight) - misfits(best)
        error = rises.std(ddof=1) * math.sqrt(len(rises)) if len(rises) > 1 else 0
        return float(rises.sum()) / (min(error, _MOST_EXCESS * scores[best]) or 1e-300)

    if excess(max(scores)) < 1:
        scores[3 * max(scores)] = score(3 * max(scores))
    larger = [weight for weight in scores if weight >= best]
    excesses = np.maximum.accumulate(list(map(excess, larger)))
    weight = math.exp(np.interp(1, excesses, np.log(larger)))
    return Curve(weight, scores, _LABEL, training.start_for(weight))


class _Test:
    """The held-out part of one data term."""

    def __init__(
        self, factor: float, term: DataTerm, used: Array, rng: np.random.Generator
    ) -> None:
        parts = factorize(term.operator)
        is_scan = gives_views(term.operator)
        self.held = _held_rays(term, used, rng, is_scan)
        self._factor = factor
        self._term = term.restated(weights=self.held)
        self.least = factor * self._term.least_value
        views = np.flatnonzero(self.held.reshape(len(used), -1).any(axis=1))
        self._groups = np.array_split(views, min(len(views), _MOST_GROUPS))
        self._cells_per_pixel = np.ones(used.ndim - 1 if is_scan else 0)
        if parts is not None and hasattr(parts.projector, "geometry"):
            sides = parts.projector.domain.cell_sides[::2]  # along x, and along z
            self._cells_per_pixel = sides / cell_at_axis(parts.projector.geometry)

    def misfits(self, x: Array) -> Array:
        """The value of the term in each group of views."""
        z = self._sharpened(apply(self._term.operator, x))
        return self._factor * np.array([self._term.fit(z[g], g)[0] for g in self._groups])

    def _sharpened(self, z: Array) -> Array:
        """The prediction, without as much of the pixels' blur as the held-out data ask for.

        A real object is sharper than the means of its pixels. Without this step, an image that
        rings at the edges would predict better than the true image.
        """
        change = np.zeros_like(z)
        for axis, cells in enumerate(self._cells_per_pixel, start=1):
            stride = max(1, round(cells))
            index = np.arange(z.shape[axis])
            before, after = (z.take(index + step, axis, mode="clip") for step in (-stride, stride))
            change += _PIXEL_BLUR * (cells / stride) ** 2 * (2 * z - before - after)
        change = np.maximum(change, -np.abs(z) / 2)  # a mean count must stay positive
        residual = self.held * standard_residual(self._term, z)
        effect = self.held * standard_residual(self._term, z + change) - residual
        share = -dot(residual, effect) / (dot(effect, effect) or 1)
        return z + min(max(share, 0), 1) * change


def _held_rays(term: DataTerm, used: Array, rng: np.random.Generator, is_scan: bool) -> Array:
    """Ones in evenly spread views of a scan. For other data, in entries that are drawn at random."""
    space = term.operator.range
    views = used_views(used, len(used))
    if is_scan and len(views) >= _ONE_IN:
        held = np.zeros(used.shape, bool)
        held[views[_ONE_IN // 2 :: _ONE_IN]] = True
    else:
        shape = (*used.shape[:-1], 1) if space.is_complex else used.shape
        held = rng.random(shape) < 1 / _ONE_IN
    held = held & used
    if not held.any() or not (used & ~held).any():
        raise InputError(
            'There are too few data to hold some out. Use rule="discrepancy" or "gcv".'
        )
    return held.astype(layout(space).dtype)
