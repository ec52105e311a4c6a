"""Predict the noise of a minimiser from the objective's Hessian, with no more reconstructions."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor

import numpy as np
import odl

from odlrecon import simulate
from odlrecon.analysis.linearised import Linearised
from odlrecon.analysis.noise_statistics import NoiseMaps, Region
from odlrecon.operators.algebra.expressions import apply_transpose, linearised
from odlrecon.operators.algebra.terms import require_gradients, split, summands
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.functionals.fits.recognition import as_any_data_term
from odlrecon.operators.support.arrays import array_in, broadcast_in, reciprocal, require_space
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, ArrayLike, Functional, Operator, Seed
from odlrecon.operators.support.validation import positive
from odlrecon.operators.tomography.forward_model import gives_views


def predict_noise(
    objective: Functional,
    image: ArrayLike,
    photons: ArrayLike | None = None,
    *,
    variance: ArrayLike | None = None,
    n: int = 32,
    seed: Seed = None,
    executor: Executor | None = None,
    electronic_noise: float = 0,
    tol: float = 1e-3,
    keep: bool | None = None,
    rois: Iterable[Region] = (),
    pixels: Iterable[ArrayLike] = (),
) -> NoiseMaps:
    """Predict the noise of an objective's minimiser, by linearising (Wang 2017, equation 3.10).

    Each noise image δx solves ``(AᵀWA + ∇²R) δx = AᵀW δy`` by conjugate gradients, for random noise
    δy in the data. That is exact for a quadratic penalty R. Bounds are ignored, so the predicted
    noise is too high where the image lies on a bound, as in air.

    Parameters
    ----------
    objective : Functional
        One `LeastSquares` or `PoissonLikelihood`, plus any penalties.
    image : array-like
        The minimiser of the objective.
    photons : float or array-like, optional
        The mean count of each ray through air. For least squares, give either this or
        ``variance``. A Poisson likelihood needs neither.
    variance : float or array-like, optional
        The variance of the data in each ray. By default it follows from ``photons``.
    n : int, default 32
        The number of noise images. The map's relative error in a pixel is about 1/√(2n).
    seed : int or numpy.random.Generator, optional
        The same integer gives the same answer on any executor. The default gives new noise.
    executor : concurrent.futures.Executor, optional
        Runs the tasks in parallel, each on one core: a process pool, say, or Dask's
        ``client.get_executor()``. By default they run one after another.
    electronic_noise : float, default 0
        The standard deviation of the detector's electronic noise, in counts. It is used only with
        ``photons``.
    tol : float, default 1e-3
        The relative residual at which conjugate gradients stop.
    keep : bool, optional
        Whether to keep the n noise images in memory. The default keeps them, except in 3-D.
    rois : list of regions, default ()
        The rectangles that ``.nps`` will be asked for, each as slices or a mask. If the images are
        not kept, any other rectangle needs all n of them to be computed again.
    pixels : list of indices, default ()
        The pixels that ``.correlation`` will be asked for. If the images are not kept, any other
        pixel needs all n of them to be computed again.

    Returns
    -------
    NoiseMaps
        The noise map ``.std``, with ``.nps(roi)`` and ``.correlation(pixel)``.

    Examples
    --------
    >>> f = orc.LeastSquares(2 * odl.IdentityOperator(odl.rn(500)), np.zeros(500))
    >>> round(float(orc.predict_noise(f, np.zeros(500), variance=1, seed=0).std.mean()), 1)
    0.5
    """
    require_gradients(objective, "predict_noise")
    require_space(objective.domain, "The domain of the objective")
    image = array_in(objective.domain, image, "image").copy()
    A, ray_std = _gradient_noise(objective, image, photons, variance, electronic_noise)
    system = Linearised(objective, image, positive(tol, "tol"))

    def sample(seed: Seed) -> Array:
        draws = np.random.default_rng(seed).standard_normal(ray_std.shape)
        return system.solve(apply_transpose(A, (ray_std * draws).astype(image.dtype)))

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
    objective: Functional,
    image: Array,
    photons: ArrayLike | None,
    variance: ArrayLike | None,
    electronic_noise: float,
) -> tuple[Operator, Array]:
    """The model's derivative A, and the standard deviation of each rᵢ, where Aᵀr is the gradient."""
    found, _ = split(objective, as_any_data_term)
    likelihoods = [(factor, term) for factor, term in found if isinstance(term, PoissonLikelihood)]
    if len(likelihoods) == 1:
        factor, term = likelihoods[0]
        z, derivative = linearised(term.operator, image)
        mean = np.maximum(z + term.background, 0)
        return derivative, factor * np.sqrt(term.counts) * reciprocal(mean)
    squares = _likeliest_data_terms(objective)
    if likelihoods or len(squares) != 1:
        raise InputError(
            "predict_noise needs exactly one data term in the objective. Write a quadratic penalty "
            "with Roughness or PotentialSum, so that it cannot be taken for one, or use noise_maps."
        )
    if (photons is None) == (variance is None):
        raise InputError("Give either photons or variance, to say how noisy the data are.")
    ((factor, data),) = squares
    y = data.measured[0]
    if photons is not None:
        # The operator may scale the line integrals. Its data are then scaled too, with their noise.
        gains = 1.0 if data.model is None else data.model.gains
        gains = np.where(gains == 0, 1, gains)
        counts = simulate.photons_per_ray(photons, y.shape) * np.exp(-y / gains)
        electronic_noise = positive(electronic_noise, "electronic_noise", or_zero=True)
        variance = gains**2 * (counts + electronic_noise**2) / counts**2
    variance = broadcast_in(data.operator.range, variance, "variance")
    if variance.min() < 0:
        raise InputError("variance must not be negative.")
    weights = factor * (1 if data.precision is None else data.precision)
    return linearised(data.operator, image)[1], np.sqrt(variance) * weights


def _likeliest_data_terms(objective: Functional) -> list[tuple[float, DataTerm]]:
    """The terms that are most like a data term, in whatever order they were written.

    A penalty can be least squares too. So these signs decide, in turn: the term projects, it is
    written as a `DataTerm`, its operator is not the identity, and its data are not zero.
    """
    ranked = []
    for summand in summands(objective):
        factor, term = as_any_data_term(summand) or (0, None)
        if term is not None:
            A = term.operator
            projects = gives_views(A)
            is_plain = isinstance(A, odl.IdentityOperator)
            ranked.append(
                (
                    (projects, _holds_data_term(summand), not is_plain, term.data.any()),
                    (factor, term),
                )
            )
    best = max((signs for signs, _ in ranked), default=None)
    # Two scans are two data terms, whatever else tells them apart.
    return [term for signs, term in ranked if signs == best or signs[0]]


def _holds_data_term(f: Functional) -> bool:
    inner = getattr(f, "functional", getattr(f, "left", None))
    return isinstance(f, DataTerm) or (inner is not None and _holds_data_term(inner))
