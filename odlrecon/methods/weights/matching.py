"""Carry the weight of TV over to any other penalty."""

from __future__ import annotations

import math
from functools import cache, reduce
from operator import add

import numpy as np

from odlrecon.methods.defaults import scales
from odlrecon.methods.defaults.solver import needs_proximal
from odlrecon.methods.weights.trials import DataTerms
from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.algebra.expressions import apply, evaluate, hessian
from odlrecon.operators.algebra.formulas import formula
from odlrecon.operators.algebra.splitting.compound import rough_value
from odlrecon.operators.algebra.terms import summands
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.support.arrays import dot, norm, weighted
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.local_fourier import impulse, local_spectrum
from odlrecon.operators.support.types import Array, Functional
from odlrecon.operators.support.typical import typical_value
from odlrecon.solvers.parts.svrg import rough_solve, suits_svrg
from odlrecon.solvers.pdhg import few_pdhg_steps

_NOISE = 0.03  # of the object's typical value: about what is left in a regularized image
_SHARPENING = 0.5
_AS_GOOD = 1.1
_AS_STRONG = 0.8
_REFERENCE_ITERATIONS = 30
_TRIAL_ITERATIONS = 20
_MOST_TRIALS = 12
_PDHG_ITERATIONS = 100
_PATCH = 15  # pixels, over which the Hessian's diagonal is averaged


def matching_weight(
    penalty: Functional,
    weight: float,
    TV: Functional,
    pilot: Array,
    squares: list[LeastSquares],
    terms: list[tuple[float, DataTerm]],
    box: Box,
) -> tuple[float, Array]:
    """The weight at which the penalty stands in for ``weight * TV``, and an image to go on from.

    ``pilot`` is a rough image from ``squares`` and that TV. A penalty that spares the edges at least
    as well as TV gets the weight at which noise costs the same. Any other must trade noise for blur.
    It gets the weight whose image is closest to TV's, from a few short solves. So does any penalty
    if the data ``terms`` pull less than their squares do, as robust ones do at sharp edges.
    """
    from scipy.ndimage import gaussian_filter

    noise = np.random.default_rng(0).standard_normal(pilot.shape).astype(pilot.dtype)
    noisy = pilot + _NOISE * (typical_value(pilot) or 1) * noise
    sharp = pilot + _SHARPENING * (pilot - gaussian_filter(pilot, 1))
    if box.lower.min() >= 0:  # where the penalty may have no value
        noisy, sharp = np.abs(noisy), np.maximum(sharp, 0)

    def costs(f: Functional) -> Array:
        return np.array([rough_value(f, noisy), rough_value(f, sharp)]) - rough_value(f, pilot)

    with np.errstate(all="ignore"):
        of_noise, of_edges = (costs(penalty) / costs(TV)).tolist()
    spares_edges = 0 < of_noise < math.inf and not (weight and of_edges > _AS_GOOD * of_noise)
    if not (spares_edges or 0 < of_edges < math.inf):
        raise InputError(
            f"{formula(penalty)} does not grow with an image's noise or edges, so it gets no "
            'automatic weight. Give a number, or weight="held-out".'
        )
    first = weight / (of_noise if spares_edges else of_edges)
    share = _pull_share(terms, pilot)
    is_robust = share < _AS_STRONG
    if not first or (spares_edges and not is_robust):
        return first, pilot

    fit = reduce(add, squares)
    if suits_svrg(fit):  # the projections would cost more than the solve that follows
        fit = _Convolution(squares, pilot)
    reference = rough_solve(fit + weight * TV, box, pilot, _REFERENCE_ITERATIONS)
    if is_robust:
        fit = DataTerms(terms, None).objective()

    @cache
    def image(power: int) -> Array:
        objective = fit + 2.0**power * first * penalty
        if any(map(needs_proximal, summands(objective))):
            return few_pdhg_steps(objective, box, reference, _PDHG_ITERATIONS)
        return rough_solve(objective, box, reference, _TRIAL_ITERATIONS)

    def miss(power: int) -> float:
        return norm(image(power) - reference) ** 2

    best, step = (-1, -1) if miss(-1) < miss(0) else (0, 1)
    while abs(best) < _MOST_TRIALS and miss(best + step) < miss(best):
        best += step
    below, here, above = map(miss, (best - 1, best, best + 1))
    vertex = (below - above) / (2 * (below + above - 2 * here) or math.inf)
    if is_robust:  # it lets edges wear away slowly, which a short solve hardly shows
        first *= max(share, 0.5)
    return 2.0 ** (best + min(max(vertex, -0.5), 0.5)) * first, image(best)


def _pull_share(terms: list[tuple[float, DataTerm]], image: Array) -> float:
    """How hard the terms pull on an image, over how hard their closest least squares does."""
    if all(isinstance(term, LeastSquares | PoissonLikelihood) for _, term in terms):
        return 1.0
    pull = of_squares = 0.0
    for factor, term in terms:
        p = apply(term.operator, image)
        miss = p - term.measured[0]
        pull += factor * dot(term.fit(p)[1], miss)
        of_squares += factor * dot(weighted(miss, term.precision), miss)
    return pull / of_squares if pull > 0 else 1.0


class _Convolution(ArrayFunctional):
    """Least squares near an image, with a scaled convolution for its Hessian."""

    def __init__(self, terms: list[LeastSquares], near: Array) -> None:
        from scipy.ndimage import uniform_filter

        fit = reduce(add, terms)
        super().__init__(fit.domain)
        self._near = near
        self._at_near = evaluate(fit, near)
        centre = tuple(n // 2 for n in near.shape)
        response = hessian(fit, near)(impulse(near.shape, centre, near.dtype))
        self._spectrum = local_spectrum(response, centre, taper=True).astype(near.dtype)
        diagonal = sum(scales.noise_response(term.operator, term.weights) ** 2 for term in terms)
        self._scale = np.sqrt(uniform_filter(diagonal, _PATCH).clip(0) / (response[centre] or 1))

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        from scipy.fft import irfftn, rfftn

        move = x - self._near
        bend = self._scale * irfftn(self._spectrum * rfftn(self._scale * move), move.shape)
        value, slope = self._at_near
        return value + dot(move, slope) + dot(move, bend) / 2, slope + bend
