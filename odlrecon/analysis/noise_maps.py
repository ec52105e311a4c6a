"""Measure the noise of a reconstruction from a single scan (Wang 2017, chapter 3)."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import suppress

import numpy as np

from odlrecon import simulate
from odlrecon.analysis.noise_statistics import NoiseMaps, Region, Sample
from odlrecon.operators.support.arrays import as_array, norm, space_of
from odlrecon.operators.support.errors import InputError, collecting, warn
from odlrecon.operators.support.types import Array, ArrayLike, Seed
from odlrecon.operators.support.validation import whole

_MOST_DRIFT = 0.2  # how far a second run may move an image, relative to the noise
_UNFINISHED = (
    1e-4,
    0.02,
)  # a second run that moves the image by such a share is finishing the first
_MOST_RERUNS = 2
_MOST_EXCESS = 0.1  # how much an offset that all samples share may raise the map
_FEWEST_FOR_STATISTICS = 8  # samples, to regress on a control or to judge their mean

# With a projector, this share of a sample's noise variance is new noise. A larger share lets the
# errors of the fit into the map, and a smaller one makes the map patchy.
_FRESH_SHARE = 0.25


def noise_maps(
    reconstruct: Callable[[Array, Array | None], ArrayLike],
    y: ArrayLike,
    photons: ArrayLike | None,
    *,
    n: int = 32,
    seed: Seed = None,
    executor: Executor | None = None,
    electronic_noise: float = 0,
    centered: bool = False,
    projector: Callable[[Array], ArrayLike] | None = None,
    control: Callable[[Array], ArrayLike] | None = None,
    keep: bool | None = None,
    rois: Iterable[Region] = (),
    pixels: Iterable[ArrayLike] = (),
) -> NoiseMaps:
    """Measure the noise of any reconstruction method from a single scan (Wang 2017, chapter 3).

    New noise is added to the scan n times, and each noisy scan (a sample) is reconstructed. A noise
    image is a sample's image minus the scan's image. The map is the root mean square of the noise
    images. A few more reconstructions check that the method converges, and a warning says if not.

    Parameters
    ----------
    reconstruct : callable
        ``reconstruct(y, x0)`` gives an image. The first call has ``x0=None``, and the others get
        an earlier result as a warm start. Keep weights and automatic parameters fixed in it. A method
        that relies on stopping early, like `mlem`, should ignore ``x0``.
    y : array-like
        The measured line integrals, or emission counts.
    photons : float, array-like or None
        The mean count of each ray through air. None says that ``y`` holds emission counts.
    n : int, default 32
        The number of noise images. The map's relative error in a pixel is about 1/√(2n).
    seed : int or numpy.random.Generator, optional
        The same integer gives the same answer on any executor. The default gives new noise.
    executor : concurrent.futures.Executor, optional
        Runs the tasks in parallel, each on one core: a process pool, say, or Dask's
        ``client.get_executor()``. By default they run one after another.
    electronic_noise : float, default 0
        The standard deviation of the detector's electronic noise, in counts.
    centered : bool, default False
        Measure the samples from their own mean, and not from the scan's image as the paper does.
        Set it for a method that does not converge, like `pocs_tv` or `em_tv`.
    projector : Operator or callable, optional
        Gives the data that an image predicts, like ``A``. Pass it for a method that converges but
        is far from linear, like `tv`. It implies ``centered``. New noise then replaces a part of
        the scan's own noise, so a sample is as noisy as the scan. By default the two noises add
        up, as in the paper, and the map of TV is too high.
    control : Operator or callable, optional
        A control variate: a cheap linear reconstruction ``control(y)`` on the same grid, such as
        FBP. It runs 16 n times, and needs an n of at least 8. The more its noise is correlated with
        that of ``reconstruct``, the more it lowers the sampling error of ``.std`` and ``.nps``. A
        poor control does little harm. The default is no control.
    keep : bool, optional
        Whether to keep the n noise images in memory. The default keeps them, except in 3-D.
    rois : list of regions, default ()
        The rectangles that ``.nps`` will be asked for, each as slices or a mask. If the images are
        not kept, any other rectangle needs all n of them to be computed again. It always repeats
        the control's runs.
    pixels : list of indices, default ()
        The pixels that ``.correlation`` will be asked for. If the images are not kept, any other
        pixel needs all n of them to be computed again.

    Returns
    -------
    NoiseMaps
        The noise map ``.std``, with ``.nps(roi)`` and ``.correlation(pixel)``.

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
    fewest_samples = 2 if centered else 1
    if control is not None:
        fewest_samples = _FEWEST_FOR_STATISTICS
    whole(n, "n", minimum=fewest_samples)

    def with_added_noise(seed: Seed) -> Array:
        if photons is None:
            return simulate.emission(y, seed=seed).astype(y.dtype)
        return simulate.transmission(y, photons, electronic_noise=electronic_noise, seed=seed)

    # 1. Reconstruct the scan itself. Drawing noise first refuses bad photons or counts early.
    first_draw = with_added_noise(0)
    first_result = reconstruct(y.copy(), None)
    image = as_array(first_result, "The reconstruction").copy()

    def run(data: Array, start: Array) -> Array:
        with collecting():  # the first run gave the warnings, and a warm start may stay as it is
            return as_array(reconstruct(data.copy(), start.copy()), "The reconstruction").copy()

    # A method may stop a little short of its minimiser, and that distance would count as noise.
    with suppress(Exception):  # the first sample then fails too, and is named
        for _ in range(_MOST_RERUNS):
            again = run(y, image)
            if (
                not _UNFINISHED[0] * norm(image)
                < norm(again - image)
                < _UNFINISHED[1] * norm(image)
            ):
                break
            image = again

    # 2. Define a sample as base + amplitude · new noise. With a projector, the base keeps only a
    #    part of the scan's own noise.
    base = y
    start = image
    amplitude = 1.0
    if projector is not None:
        fit = _fit(projector, image, y)
        if photons is None:
            fit = np.maximum(fit, 0)
        base = fit + (1 - _FRESH_SHARE) ** 0.5 * (y - fit)
        amplitude = _FRESH_SHARE**0.5
        start = run(base, run(base, image))  # so that only the new noise moves a sample

    def mixed(draw: Array) -> Array:
        return draw if projector is None else base + amplitude * (draw - y)

    def sample_data(seed: Seed) -> Array:
        return mixed(with_added_noise(seed))

    def noise_image(seed: Seed) -> Array:
        new_image = as_array(reconstruct(sample_data(seed), start.copy()), "The reconstruction")
        return (new_image - image) / amplitude

    # 3. Reconstruct the n samples, and sum their statistics.
    trial = mixed(first_draw)
    maps = NoiseMaps(
        image,
        space_of(first_result),
        noise_image,
        control=None if control is None else _noise_of(control, sample_data, y, trial, image),
        centred=centered,
        n=n,
        seed=seed,
        executor=executor,
        keep=keep,
        rois=rois,
        pixels=pixels,
    )

    # 4. Check the convergence: a second run should hardly move the scan's image, or a sample's.
    trial_image = run(trial, start)
    scan_drift = run(y, image) - image
    sample_drift = run(trial, trial_image) - trial_image
    _warn_if_untrustworthy(maps, amplitude, scan_drift, sample_drift)
    return maps


def _warn_if_untrustworthy(
    maps: NoiseMaps, amplitude: float, scan_drift: Array, sample_drift: Array
) -> None:
    """The drifts are how far a second run moves the scan's image, and a sample's image."""
    size = amplitude * norm(maps.std) or np.inf  # without noise there is nothing to warn of
    for drift, problem in (
        (norm(scan_drift), "The reconstruction has not converged, so the map over- or understates"),
        (norm(sample_drift), "The warm starts stop early, so the map understates"),
    ):
        if drift > _MOST_DRIFT * size:
            warn(
                f"{problem} the noise: a second run moves the image by {drift / size:.0%} of the "
                "noise. Let it converge (more iterations, a lower tol), or ignore x0 if it must "
                "stop early."
            )
            return
    if maps.n >= _FEWEST_FOR_STATISTICS and maps._excess > _MOST_EXCESS:
        warn(
            f"The samples all differ from the scan's image in the same way, which adds "
            f"{maps._excess:.0%} to the map. Pass projector=A if the method converges, and "
            "centered=True if it does not."
        )


def _fit(projector: Callable[[Array], ArrayLike], image: Array, y: Array) -> Array:
    """The data that the image predicts, checked against the measured data."""
    fit = _shaped(projector(image.copy()), y, "projector", "the data")
    if norm(fit - y) > 1.5 * norm(y):
        raise InputError(
            "projector(image) is nothing like the data. If reconstruct changes the unit, as to HU, "
            "let projector change it back."
        )
    return fit


def _noise_of(
    control: Callable[[Array], ArrayLike],
    sample_data: Callable[[Seed], Array],
    y: Array,
    trial: Array,
    like: Array,
) -> Sample:
    """A function that gives the control's noise image for a seed. The control must be linear."""
    reference, halfway, far = (
        _shaped(control(y + share * (trial - y)), like, "control", "the reconstruction")
        for share in (0, 0.5, 1)
    )
    rounding = 100 * float(np.finfo(like.dtype).eps) * norm(reference)
    second_difference = norm(reference + far - 2 * halfway)  # zero for a linear control
    if second_difference > 0.01 * norm(far - reference) + rounding:
        raise InputError("control must be linear in the data. Use FBP, and do not clip it.")
    return lambda seed: as_array(control(sample_data(seed)), "The control's result") - reference


def _shaped(value: ArrayLike, like: Array, name: str, expected: str) -> Array:
    """``value`` as an array with the dtype of ``like``, whose shape it must have."""
    array = as_array(value, f"The {name}'s result").astype(like.dtype)
    if array.shape != like.shape:
        raise InputError(
            f"{name} gives the shape {array.shape}, and must give that of {expected}, {like.shape}."
        )
    return array
