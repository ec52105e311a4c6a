"""The noise of a reconstruction, from the one scan that it was made of (Wang 2017, chapter 3)."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from odlrecon import simulate
from odlrecon.analysis.noise_statistics import NoiseMaps
from odlrecon.operators.support.arrays import as_array, norm, space_of
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import whole

_MOST_DRIFT = 0.2  # of the noise
# Of a sample's noise variance, given a projector. More lets the fit's errors into the map, and less
# makes it patchy.
_FRESH_SHARE = 0.25
_MOST_EXCESS = 0.1  # of the noise
_FEWEST_FOR_STATISTICS = 8  # samples, to regress on a control or to judge their mean


def noise_maps(
    reconstruct: Callable[[Any, Any], Any],
    y: Any,
    photons: Any,
    *,
    n: int = 32,
    seed: Any = None,
    executor: Any = None,
    electronic_noise: float = 0,
    centered: bool = False,
    projector: Callable[[Any], Any] | None = None,
    control: Callable[[Any], Any] | None = None,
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
    centered : bool
        Measure the samples from their own mean, and not from the scan's image as the paper does.
        Set it for a method that never settles, like `pocs_tv` or `em_tv`.
    projector : operator or callable, optional
        Gives the data that an image predicts, like ``A``. Pass it for a method that converges but
        is far from linear, like `tv`. It implies ``centered``. Fresh noise then replaces a part of
        the scan's own, so a sample is as noisy as a scan. Without it the two add up, as in the
        paper, and TV's map comes out too high.
    control : operator or callable, optional
        A cheap linear reconstruction ``control(y)`` on the same grid, such as FBP.
        It runs 16 n times, and takes the sampling error out of ``.std`` and ``.nps`` as far as its
        noise follows that of ``reconstruct``. A poor one does little harm.
    keep : bool, optional
        Whether to keep the n noise images. The default is to, except in 3-D.
    rois, pixels : list, optional
        Those that ``.nps`` and ``.correlation`` will be asked for. If the images are not kept,
        any other one takes all n reconstructions again. Any other ROI repeats the control's runs.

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
    for name, function in {"projector": projector, "control": control}.items():
        if not (function is None or callable(function)):
            raise InputError(f"{name} must be an operator or a function, not {type(function)}.")
    if photons is None and electronic_noise:
        raise InputError("Emission counts have no electronic noise. Give photons for a CT scan.")
    centered = bool(centered) or projector is not None
    whole(n, "n", minimum=1 + centered if control is None else _FEWEST_FOR_STATISTICS)

    def doubled(seed: Any) -> Array:
        if photons is None:
            return simulate.emission(y, seed=seed).astype(y.dtype)
        return simulate.transmission(y, photons, electronic_noise=electronic_noise, seed=seed)

    drawn = doubled(0)  # refuses bad photons or counts before the first reconstruction
    first = reconstruct(y.copy(), None)
    image = as_array(first, "The reconstruction").copy()

    def run(data: Array, start: Array) -> Array:
        with warnings.catch_warnings():  # a converged warm start is expected to stay
            warnings.filterwarnings("ignore", ".*start unchanged")
            return as_array(reconstruct(data.copy(), start.copy()), "The reconstruction").copy()

    base, amplitude = y, 1.0
    if projector is not None:
        fit = _fit(projector, image, y)
        fit = np.maximum(fit, 0) if photons is None else fit
        amplitude = _FRESH_SHARE**0.5
        base = fit + (1 - _FRESH_SHARE) ** 0.5 * (y - fit)

    def mixed(data: Array) -> Array:
        return data if projector is None else base + amplitude * (data - y)

    def noisy(seed: Any) -> Array:
        return mixed(doubled(seed))

    def noise(seed: Any) -> Array:
        new = as_array(reconstruct(noisy(seed), image.copy()), "The reconstruction")
        return (new - image) / amplitude

    trial = mixed(drawn)
    maps = NoiseMaps(
        image,
        space_of(first),
        noise,
        control=None if control is None else _noise_of(control, noisy, y, trial, image),
        centred=centered,
        n=n,
        seed=seed,
        executor=executor,
        keep=keep,
        rois=rois,
        pixels=pixels,
    )

    sample = run(trial, image)
    _warn_if_untrustworthy(maps, amplitude, run(y, image) - image, run(trial, sample) - sample)
    return maps


def _warn_if_untrustworthy(maps: NoiseMaps, amplitude: float, cold: Array, warm: Array) -> None:
    """``cold`` and ``warm`` are how far a second run moves the scan's image, and a sample's."""
    size = amplitude * norm(maps.std) or np.inf
    for drift, problem in (
        (norm(cold), "The reconstruction has not converged, so the map over- or understates"),
        (norm(warm), "The warm starts stop early, so the map understates"),
    ):
        if drift > _MOST_DRIFT * size:
            warn(
                f"{problem} the noise: running on moves the image by {drift / size:.0%} of it. Let "
                "it converge (more iterations, a lower tol), or ignore x0 if it must stop early."
            )
            return
    if maps.n >= _FEWEST_FOR_STATISTICS and maps._excess > _MOST_EXCESS:
        warn(
            f"The samples all differ from the scan's image in the same way, which adds "
            f"{maps._excess:.0%} to the map. Pass projector=A if the method converges, and "
            "centered=True if it does not."
        )


def _fit(projector: Callable[[Any], Any], image: Array, y: Array) -> Array:
    fit = _shaped(projector(image.copy()), y, "projector", "the data")
    if norm(fit - y) > 1.5 * norm(y):
        raise InputError(
            "projector(image) is nothing like the data. If reconstruct changes the unit, as to HU, "
            "let projector change it back."
        )
    return fit


def _noise_of(
    control: Callable[[Any], Any],
    noisy: Callable[[Any], Array],
    y: Array,
    trial: Array,
    like: Array,
) -> Callable[[Any], Array]:
    """The control's noise image for a seed."""
    reference, halfway, far = (
        _shaped(control(y + share * (trial - y)), like, "control", "the reconstruction")
        for share in (0, 0.5, 1)
    )
    rounding = 100 * float(np.finfo(like.dtype).eps) * norm(reference)
    if norm(reference + far - 2 * halfway) > 0.01 * norm(far - reference) + rounding:
        raise InputError("control must be linear in the data. Use FBP, and do not clip it.")
    return lambda seed: as_array(control(noisy(seed)), "The control's result") - reference


def _shaped(value: Any, like: Array, name: str, expected: str) -> Array:
    array = as_array(value, f"The {name}'s result").astype(like.dtype)
    if array.shape != like.shape:
        raise InputError(
            f"{name} gives the shape {array.shape}, and must give that of {expected}, {like.shape}."
        )
    return array
