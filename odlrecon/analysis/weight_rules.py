"""The rules of `choose_weight`. Each gives a weight, and the curve from which it was read."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from odlrecon.analysis.weight_trials import DataTerms, Trials, lowest_score
from odlrecon.methods.fidelity import solve_to_fidelity
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.functionals.fits.scan_term import ScanTerm
from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.errors import InputError, quietly, warn
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.types import Array, ArrayLike
from odlrecon.operators.tomography.forward_model import factorize, pixel_path
from odlrecon.operators.tomography.view_subsets import used_views

_ONE_IN = 5  # views is held out
_DISTURBANCE = 0.5  # of the noise. A smaller one would be lost in the solver's own error.
_MOST_FOLLOWED = 0.9
_L_CURVE = np.logspace(1.5, -3, 14)  # times the first weight
_STANDARD_ERRORS = 0.4  # by which a smoother image may predict worse than the best
_MOST_EXCESS = 0.1  # of the best score


class Curve(NamedTuple):
    """What a rule found."""

    weight: float
    scores: dict[float, float]  # by weight
    label: str
    start: ArrayLike  # for the last reconstruction


def held_out(trials: Trials, first: float, rng: np.random.Generator) -> Curve:
    """Reconstruct without some views, and score how well the image predicts them.

    Projections hardly show fine noise, so the best prediction comes from an image that is too
    noisy. The answer is therefore the largest weight that predicts almost as well. This is a mild
    form of the one-standard-error rule (Hastie, Tibshirani and Friedman 2009, section 7.10).
    """
    data = trials.data
    used = data.used()
    held = [_held_rays(term, mask, rng) for (_, term), mask in zip(data.terms, used, strict=True)]
    unseen = data.changed(lambda term, mask: term._only(mask), held)
    kept = [1 - mask for mask in held]
    training = trials.with_data(data.changed(lambda term, mask: term._only(mask), kept))

    def score(weight: float) -> float:
        return unseen.misfit(training(weight))

    best, scores = lowest_score(score, first)
    error = _standard_error(unseen.residuals(training(best)))
    allowed = scores[best] * min(_STANDARD_ERRORS * error, _MOST_EXCESS)
    if scores[max(scores)] - scores[best] < allowed:
        scores[3 * max(scores)] = score(3 * max(scores))
    weight = _where_it_rises(scores, best, allowed)
    return Curve(weight, scores, "misfit of the held-out data", training.start_for(weight))


def _standard_error(residuals: list[Array]) -> float:
    """Of the sum of squares, as a share of it. It is judged from the scatter between the views."""
    sums = np.concatenate(
        [np.sum(r.reshape(len(r), -1) ** 2, axis=1, dtype=float) for r in residuals]
    )
    sums = sums[sums > 0]
    return float(sums.std(ddof=1) / sums.mean() / math.sqrt(len(sums))) if len(sums) > 1 else 0.0


def _where_it_rises(scores: dict[float, float], best: float, rise: float) -> float:
    """The weight above the best at which the score has risen by so much."""
    weights = [weight for weight in scores if weight >= best]
    # Near a minimum, the root of the rise is about linear.
    roots = np.sqrt(
        np.maximum.accumulate([abs(scores[weight] - scores[best]) for weight in weights])
    )
    return math.exp(np.interp(math.sqrt(abs(rise)), roots, np.log(weights)))


def _held_rays(term: ScanTerm, used: Array, rng: np.random.Generator) -> Array:
    """Ones in evenly spread views of a scan. For other data, in entries that are drawn at random."""
    space = term.operator.range
    views = used_views(used, len(used))
    is_scan = factorize(term.operator) is not None or pixel_path(term.operator) is not None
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


def discrepancy(trials: Trials, first: float, noise: list[float]) -> Curve:
    """Find the weight at which the misfit is as large as that of the true image (Morozov 1966)."""
    data = trials.data
    expected = expected_misfit(data, noise)
    if expected == 0:
        raise InputError('The data show no noise. Give noise=, or use rule="held-out".')
    with quietly():  # this search takes the root of twice the misfit, and needs no start
        found = solve_to_fidelity(
            lambda weight, _: trials(weight), first, 0, data.misfit, math.sqrt(2 * expected)
        )
    scores = {weight: data.misfit(trials(weight)) / expected for weight in sorted(trials.results)}
    ratio = data.misfit(found) / expected
    if abs(ratio - 1) > _MOST_EXCESS:
        warn(
            f"No weight makes the misfit match the noise. The nearest gives {ratio:.3g} times "
            'that. Give a better noise=, with the errors of the model in it, or use rule="held-out".'
        )
    return Curve(found.parameters["weight"], scores, "misfit over that of the noise", found)


def expected_misfit(data: DataTerms, noise: list[float]) -> float:
    """What the true image leaves: half a variance for each ray. An empty bin has no noise."""
    total = 0.0
    for (factor, term), used, sigma in zip(data.terms, data.used(), noise, strict=True):
        noisy = used & (term.counts > 0) if isinstance(term, PoissonLikelihood) else used
        total += factor * np.count_nonzero(noisy) * sigma**2 / 2
    return total


def gcv(trials: Trials, first: float, rng: np.random.Generator) -> Curve:
    """Minimise ``misfit / (1 − f)²``, where the fit follows the share f of a change in the data.

    A second reconstruction from disturbed data measures f (Ramani et al. 2012, IEEE TIP 21, 3659).
    The disturbance is a residual with random signs, so that it is strong where the noise is.
    """
    data = trials.data
    pushes = [
        _DISTURBANCE * residual * rng.choice([-1, 1], residual.shape).astype(residual.dtype)
        for residual in data.residuals(trials(first))
    ]
    disturbed = data.changed(lambda term, push: term._disturbed(push), pushes)

    def score(weight: float) -> float:
        result = trials(weight)
        other = trials.solve(disturbed.objective() + weight * trials.penalty, result)
        changes = map(np.subtract, data.residuals(other), data.residuals(result))
        followed = sum(map(dot, changes, pushes)) / (sum(map(dot, pushes, pushes)) or 1)
        # Where nearly all is followed, the ratio is that of two of the solver's errors.
        return data.misfit(result) / (1 - followed) ** 2 if followed < _MOST_FOLLOWED else math.inf

    weight, scores = lowest_score(score, first)
    scores = {weight: score for weight, score in scores.items() if math.isfinite(score)}
    return Curve(weight, scores, "GCV", trials(weight))


def l_curve(trials: Trials, first: float) -> Curve:
    """Find the corner of the curve of log penalty against log misfit (Hansen 1992)."""
    weights = (first * _L_CURVE).tolist()
    values = np.array([[trials.data.misfit(trials(w)), trials.penalty_value(w)] for w in weights])
    points = np.log(np.maximum(values, 1e-12 * values.max(axis=0) + 1e-300))
    # The weight falls along the list. So the curve goes left, and turns upwards at the corner.
    steps = np.diff(points, axis=0)
    turns = -np.diff(np.unwrap(np.arctan2(steps[:, 1], steps[:, 0])))
    lengths = np.linalg.norm(steps, axis=1)
    # A solver's small errors make sharp turns between points that nearly coincide.
    curvatures = turns / (lengths[:-1] + lengths[1:] + 0.02 * lengths.sum())
    scores = dict(sorted(zip(weights[1:-1], curvatures.tolist(), strict=True)))
    weight = max(scores, key=scores.__getitem__)
    if scores[weight] <= 0:
        warn('The L-curve has no corner, so its weight means little. Use rule="held-out".')
    return Curve(weight, scores, "curvature of the L-curve", trials(weight))
