"""Carry the weight of TV over to any other penalty."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from odlrecon.methods.defaults.solver import needs_proximal
from odlrecon.operators.algebra.expressions import value_of
from odlrecon.operators.algebra.formulas import formula
from odlrecon.operators.algebra.terms import summands
from odlrecon.operators.support.arrays import norm
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Functional
from odlrecon.operators.support.typical import typical_value
from odlrecon.solvers.parts.svrg import rough_solve
from odlrecon.solvers.pdhg import few_pdhg_steps

_NOISE = 0.03  # of the object's typical value: about what is left in a regularized image
_SHARPENING = 0.5
_AS_GOOD = 1.1
_REFERENCE_ITERATIONS = 30
_TRIAL_ITERATIONS = 20
_MOST_TRIALS = 12
_PROXIMAL_SLOWDOWN = 5  # iterations of PDHG for one of L-BFGS


def matching_weight(
    penalty: Functional, TV: Functional, data: Functional, pilot: Array, box: Box
) -> tuple[float, Array]:
    """The weight at which the penalty stands in for ``TV``, and an image to go on from.

    ``TV`` has its weight, and ``pilot`` is a rough image made with it. A penalty that spares the
    edges at least as well as TV gets the weight at which noise costs the same. Any other must trade
    noise for blur. It gets the weight whose image is closest to TV's, from a few short solves.
    """
    from scipy.ndimage import gaussian_filter

    noise = np.random.default_rng(0).standard_normal(pilot.shape).astype(pilot.dtype)
    noisy = pilot + _NOISE * typical_value(pilot) * noise
    sharp = pilot + _SHARPENING * (pilot - gaussian_filter(pilot, 1))
    if box.lower.min() >= 0:  # where the penalty may have no value
        noisy, sharp = np.abs(noisy), np.maximum(sharp, 0)

    def costs(f: Functional) -> Array:
        return np.array([value_of(f, noisy), value_of(f, sharp)]) - value_of(f, pilot)

    with np.errstate(all="ignore"):
        of_noise, of_edges = (costs(penalty) / costs(TV)).tolist()
    if 0 < of_noise < math.inf and of_edges <= _AS_GOOD * of_noise:
        return 1 / of_noise, pilot
    if not 0 < of_edges < math.inf:
        raise InputError(
            f"{formula(penalty)} does not grow with an image's noise or edges, so it gets no "
            'automatic weight. Give a number, or weight="held-out".'
        )

    reference = rough_solve(data + TV, box, pilot, _REFERENCE_ITERATIONS)
    has_corners = any(map(needs_proximal, summands(penalty)))

    @cache
    def image(power: int) -> Array:
        objective = data + 2.0**power / of_edges * penalty
        if has_corners:
            return few_pdhg_steps(objective, box, reference, _PROXIMAL_SLOWDOWN * _TRIAL_ITERATIONS)
        return rough_solve(objective, box, reference, _TRIAL_ITERATIONS)

    def miss(power: int) -> float:
        return norm(image(power) - reference) ** 2

    best, step = (-1, -1) if miss(-1) < miss(0) else (0, 1)
    while abs(best) < _MOST_TRIALS and miss(best + step) < miss(best):
        best += step
    below, here, above = map(miss, (best - 1, best, best + 1))
    vertex = (below - above) / (2 * (below + above - 2 * here) or math.inf)
    return 2.0 ** (best + min(max(vertex, -0.5), 0.5)) / of_edges, image(best)
