"""The noise of a reconstruction, from the one scan that it was made of (Wang 2017, chapter 3)."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from odlrecon import simulate
from odlrecon.analysis.linearised import Linearised
from odlrecon.analysis.noise_statistics import NoiseMaps
from odlrecon.operators.arrays import Array, array_in, as_array, broadcast_in, norm, space_of
from odlrecon.operators.errors import InputError, positive, warn, whole
from odlrecon.operators.expressions import apply, apply_transpose, require_functional
from odlrecon.operators.subsets import reciprocal
from odlrecon.operators.terms import as_least_squares, as_likelihood, split

_MOST_DRIFT = 0.2  # of the noise


def noise_maps(
    reconstruct: Callable[[Any, Any], Any],
    y: Any,
    photons: Any,
    *,
    n: int = 32,
    seed: Any = None,
    executor: Any = None,
    electronic_noise: float = 0,
    keep: bool | None = None,
    rois: Any = (),
    pixels: Any = (),
) -> NoiseMaps:
    """Add fresh noise to a measured scan n times, and see how its reconstruction changes.

    Parameters
    ----------
    reconstruct : callable
        ``reconstruct(y, x0)`` gives an image. The first call has ``x0=None``, and the others get
        its result as a warm start. Keep weights and automatic parameters fixed inside it. A method
        that relies on stopping early, like `mlem`, should ignore ``x0``.
    y : array
        Line integrals, or emission counts.
    photons : float, array or None
        The mean count of each ray through air. None says that ``y`` holds emission counts.
    n : int
    seed : int, optional
        A seed gives the same answer on any executor.
    executor : concurrent.futures.Executor, optional
        Such as a process pool, or Dask's ``client.get_executor()``. Each task uses one core.
    electronic_noise : float
        A standard deviation, in counts.
    keep : bool, optional
        Whether to keep the n noise images. The default is to, except in 3-D.
    rois, pixels : list, optional
        Those that ``.nps`` and ``.correlation`` will be asked for. If the images are not kept,
        any other one takes all n reconstructions again.

    Returns
    -------
    NoiseMaps
        With ``.std``, ``.nps(roi)`` and ``.correlation(pixel)``. Two more reconstructions check
        that ``reconstruct`` converges well enough, and a warning says if it does not.

    Examples
    --------
    >>> maps = orc.noise_maps(lambda y, x0: y, np.zeros((32, 32)), photons=1e4, seed=0)
    >>> round(float(maps.std.mean()), 3)
    0.01
    """
    y = as_array(y, "y").copy()
    if not callable(reconstruct):
        raise InputError("reconstruct must be a function (y, x0) that gives an image.")
    if photons is None and electronic_noise:
        raise InputError("Emission counts have no electronic noise. Give photons for a CT scan.")

    def noisy(seed: Any) -> Array:
        if photons is None:
            return simulate.emission(y, seed=seed).astype(y.dtype)
        return simulate.transmission(y, photons, electronic_noise=electronic_noise, seed=seed)

    def run(data: Array, start: Array) -> Array:
        with warnings.catch_warnings():  # a converged warm start is expected to stay
            warnings.filterwarnings("ignore", ".*start unchanged")
            return as_array(reconstruct(data.copy(), start.copy()), "The reconstruction").copy()

    trial = noisy(0)
    whole(n, "n")
    first = reconstruct(y.copy(), None)
    image = as_array(first, "The reconstruction").copy()
    maps = NoiseMaps(
        image,
        space_of(first),
        lambda seed: as_array(reconstruct(noisy(seed), image.copy()), "The reconstruction") - image,
        n=n,
        seed=seed,
        executor=executor,
        keep=keep,
        rois=rois,
        pixels=pixels,
    )

    sample, size = run(trial, image), norm(maps.std) or np.inf
    drifts = {
        "The reconstruction has not converged, so the map overstates the noise": norm(
            run(y, image) - image
        ),
        "The warm starts stop early, so the map understates the noise": norm(
            run(trial, sample) - sample
        ),
    }
    for problem, drift in drifts.items():
        if drift > _MOST_DRIFT * size:
            warn(
                f"{problem}: running on moves the image by {drift / size:.0%} of it. Let it "
                "converge (more iterations, a lower tol), or ignore x0 if it must stop early."
            )
            break
    return maps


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
