"""The noise of a minimiser, from the objective's Hessian in place of more reconstructions."""

from __future__ import annotations

from typing import Any

import numpy as np

from odlrecon import simulate
from odlrecon.analysis.linearised import Linearised
from odlrecon.analysis.noise_statistics import NoiseMaps
from odlrecon.operators.algebra.expressions import apply, apply_transpose, require_functional
from odlrecon.operators.algebra.terms import split
from odlrecon.operators.functionals.data_terms import as_least_squares, as_likelihood
from odlrecon.operators.support.arrays import array_in, broadcast_in, reciprocal
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import positive


def predict_noise(
    objective: Any,
    image: Any,
    photons: Any = None,
    *,
    variance: Any = None,
    n: int = 32,
    seed: Any = None,
    executor: Any = None,
    electronic_noise: float = 0,
    tol: float = 1e-3,
    keep: bool | None = None,
    rois: Any = (),
    pixels: Any = (),
) -> NoiseMaps:
    """The noise of an objective's minimiser, linearised about it (Wang 2017, equation 3.10).

    Each noise image solves ``(AᵀWA + ∇²R) δx = AᵀW δy`` by conjugate gradients. That is exact for
    a quadratic penalty. Bounds are ignored, so the noise is overstated where they hold, as in air.
    The other arguments and the result are those of `noise_maps`.

    Parameters
    ----------
    objective : ODL functional
        One `LeastSquares` or `PoissonLikelihood`, plus penalties.
    image : array
        Its minimiser.
    photons : float or array, optional
        For least squares: the mean count of a ray through air. Or give the data's ``variance``.
    tol : float
        Of the linear solves.

    Examples
    --------
    >>> f = orc.LeastSquares(2 * odl.IdentityOperator(odl.rn(500)), np.zeros(500))
    >>> round(float(orc.predict_noise(f, np.zeros(500), variance=1, seed=0).std.mean()), 1)
    0.5
    """
    require_functional(objective, "objective")
    image = array_in(objective.domain, image, "image").copy()
    A, spread = _gradient_noise(objective, image, photons, variance, electronic_noise)
    system = Linearised(objective, image, positive(tol, "tol"))

    def sample(seed: Any) -> Array:
        draws = np.random.default_rng(seed).standard_normal(spread.shape)
        return system.solve(apply_transpose(A, (spread * draws).astype(image.dtype)))

    return NoiseMaps(
        image,
        objective.domain,
        sample,
        n=n,
        seed=seed,
        executor=executor,
        keep=keep,
        rois=rois,
        pixels=pixels,
    )


def _gradient_noise(
    objective: Any, image: Array, photons: Any, variance: Any, electronic_noise: float
) -> tuple[Any, Array]:
    """The data term's operator, and the standard deviation of each ray's share of its gradient."""
    likelihoods, squares = split(objective, as_likelihood)[0], split(objective, as_least_squares)[0]
    if len(likelihoods) == 1:
        factor, term = likelihoods[0]
        mean = np.maximum(apply(term.operator, image) + term.background, 0)
        return term.operator, factor * np.sqrt(term.counts) * reciprocal(mean)
    squares = [term for term in squares if hasattr(term.operator, "geometry")] or squares[:1]
    if likelihoods or len(squares) != 1:
        raise InputError(
            "predict_noise needs exactly one data term in the objective. Use noise_maps."
        )
    if (photons is None) == (variance is None):
        raise InputError("Give either photons or variance, to say how noisy the data are.")
    (data,) = squares
    if variance is None:
        counts = simulate.photons_per_ray(photons, data.data.shape) * np.exp(-data.data)
        variance = (
            counts + positive(electronic_noise, "electronic_noise", or_zero=True) ** 2
        ) / counts**2
    variance = broadcast_in(data.operator.range, variance, "variance")
    if variance.min() < 0:
        raise InputError("variance must not be negative.")
    return data.operator, np.sqrt(variance) * (1 if data.weights is None else data.weights)
