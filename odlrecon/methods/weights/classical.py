"""The classical rules of `choose_weight`. Each gives a weight, and the curve from which it was read."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from odlrecon.methods.options import reporting
from odlrecon.methods.weights.fidelity import closest_fidelity
from odlrecon.methods.weights.trials import DataTerms, Trials, lowest_score
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.support.arrays import dot, norm, reciprocal
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array, ArrayLike
from odlrecon.solvers.result import Result

_DISTURBANCE = 0.5  # of the noise. A smaller one would be lost in the solver's own error.
_MOST_FOLLOWED = 0.9
_L_CURVE = np.logspace(1.5, -3, 14)  # times the first weight
_MOST_EXCESS = 0.1  # of the noise's misfit


class Curve(NamedTuple):
    """What a rule found."""

    weight: float
    scores: dict[float, float]  # by weight
    label: str
    start: ArrayLike  # for the last reconstruction


def discrepancy(trials: Trials, first: float, noise: list[float]) -> Curve:
    """Find the weight at which the misfit is as large as that of the true image (Morozov 1966)."""
    data = trials.data
    expected = expected_misfit(data, noise)
    if expected == 0:
        raise InputError(
            'The noise cannot be read from these data. Give noise=, or use rule="held-out".'
        )

    def solve(weight: float, _: ArrayLike) -> Result:
        return reporting(trials(weight), weight=weight, fidelity=data.fidelity(trials(weight)))

    found = closest_fidelity(solve, first, 0, math.sqrt(2 * expected))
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
    The disturbance has random signs, and about half the size of the noise.
    """
    data = trials.data
    pushes = []
    for residual, used in zip(data.residuals(trials(first)), data.used(), strict=True):
        size = _DISTURBANCE * norm(residual) / math.sqrt(np.count_nonzero(used))
        pushes.append((size * used * rng.choice([-1, 1], used.shape)).astype(residual.dtype))
    disturbed = data.changed(_disturbed, pushes)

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


def _disturbed(term: DataTerm, noise: Array) -> DataTerm:
    """The term with noise added to its data, in the unit of the standard residual."""
    change = noise if term.precision is None else noise * np.sqrt(reciprocal(term.precision, 0))
    if isinstance(term, PoissonLikelihood):
        term = term.restated()
        term.data = np.maximum(term.data + change, 0)
        return term
    return term.restated(shift=-change)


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
