"""Measures of image quality. Each takes the image first and the truth second, and sums in float64."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from odlrecon.operators.filters.differences import differences
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.places import grid_of, turned_like
from odlrecon.operators.support.regions import box_of, spectrum_of
from odlrecon.operators.support.types import Array, ArrayLike
from odlrecon.operators.support.validation import positive, whole

__all__ = [
    "cnr",
    "conventional_nps",
    "edge_beta",
    "mse",
    "mtf_frequency",
    "nmse",
    "psnr",
    "r_rmse",
    "radial_profile",
    "relative_error",
    "rmse",
    "roi_statistics",
    "snr",
    "snr_gain",
    "ssim",
    "streak_indicator",
    "uniformity",
]

_SSIM_WINDOW = 7  # scikit-image's default
_PIXEL_SIGMA = 12**-0.5  # the standard deviation of a box that is one pixel wide


def rmse(image: ArrayLike, truth: ArrayLike, *, mask: ArrayLike | None = None) -> float:
    """The root-mean-square error (RMSE).

    It is ``sqrt(mean((image − truth)²))``.

    Parameters
    ----------
    image : array-like
        The image to measure.
    truth : array-like
        The true image, of the same shape.
    mask : array-like, optional
        Only the pixels where this is not zero are used. The default is all pixels.

    Returns
    -------
    float
        The error, in the image's unit.

    Examples
    --------
    >>> orc.metrics.rmse([1, 5], [0, 2], mask=[False, True])
    3.0
    """
    image, truth = _pair(image, truth, mask)
    return math.sqrt(np.mean((image - truth) ** 2))


def relative_error(image: ArrayLike, truth: ArrayLike, *, mask: ArrayLike | None = None) -> float:
    """The error relative to the size of the truth.

    It is ``‖image − truth‖ / ‖truth‖``.

    Parameters
    ----------
    image : array-like
        The image to measure.
    truth : array-like
        The true image, of the same shape.
    mask : array-like, optional
        Only the pixels where this is not zero are used. The default is all pixels.

    Returns
    -------
    float
        The error as a fraction, so 0.1 is 10 %.

    Examples
    --------
    >>> orc.metrics.relative_error([3, 5], [3, 4])
    0.2
    """
    image, truth = _pair(image, truth, mask)
    squared_norm = _nonzero(np.sum(truth**2), "The truth's norm")
    return math.sqrt(np.sum((image - truth) ** 2) / squared_norm)


def mse(image: ArrayLike, truth: ArrayLike, *, mask: ArrayLike | None = None) -> float:
    """The mean square error (MSE).

    It is ``mean((image − truth)²)`` (Guo et al. 2016, equation 5).

    Parameters
    ----------
    image : array-like
        The image to measure.
    truth : array-like
        The true image, of the same shape.
    mask : array-like, optional
        Only the pixels where this is not zero are used. The default is all pixels.

    Returns
    -------
    float
        The error, in the image's unit squared.

    Examples
    --------
    >>> orc.metrics.mse([2, 0], [0, 2])
    4.0
    """
    return rmse(image, truth, mask=mask) ** 2


def snr(image: ArrayLike, truth: ArrayLike, *, mask: ArrayLike | None = None) -> float:
    """The signal-to-noise ratio (SNR) of Guo et al. (2016, equation 5).

    It is ``10 log₁₀(var(image) / MSE)``. The variance is that of the image, not of the truth.

    Parameters
    ----------
    image : array-like
        The image to measure.
    truth : array-like
        The true image, of the same shape.
    mask : array-like, optional
        Only the pixels where this is not zero are used. The default is all pixels.

    Returns
    -------
    float
        The ratio in dB. It is infinite if the two images are equal.

    Examples
    --------
    >>> orc.metrics.snr([0, 20], [1, 19])
    20.0
    """
    image, truth = _pair(image, truth, mask)
    return _decibels(float(image.var()), mse(image, truth))


def psnr(image: ArrayLike, truth: ArrayLike, *, mask: ArrayLike | None = None) -> float:
    """The peak signal-to-noise ratio (PSNR).

    It is ``20 log₁₀((max(truth) − min(truth)) / RMSE)``.

    Parameters
    ----------
    image : array-like
        The image to measure.
    truth : array-like
        The true image, of the same shape.
    mask : array-like, optional
        Only the pixels where this is not zero are used. The default is all pixels.

    Returns
    -------
    float
        The ratio in dB. It is infinite if the two images are equal.

    Examples
    --------
    >>> orc.metrics.psnr([1, 99], [0, 100])
    40.0
    """
    image, truth = _pair(image, truth, mask)
    peak = _nonzero(np.ptp(truth), "The truth's range")
    return _decibels(peak**2, mse(image, truth))


def ssim(image: ArrayLike, truth: ArrayLike, *, mask: ArrayLike | None = None) -> float:
    """The structural similarity (SSIM) of Wang, Bovik, Sheikh and Simoncelli (2004).

    It compares the local means, variances and covariance in a window of 7 pixels along each axis.
    The values are taken to span ``max(truth) − min(truth)``, so it does not depend on their unit.
    This is scikit-image's ``structural_similarity`` with that range.

    Parameters
    ----------
    image : array-like
        The image to measure. An axis shorter than the window is taken to count slices or channels.
    truth : array-like
        The true image, of the same shape.
    mask : array-like, optional
        Only the windows centred where this is not zero are used. The default is all whole windows.

    Returns
    -------
    float
        The mean similarity. It is 1 if the two images are equal.

    Examples
    --------
    >>> truth = orc.phantoms.disc(10).image(orc.image_space((32, 32)))
    >>> orc.metrics.ssim(truth, truth), orc.metrics.ssim(truth + 0.1, truth) < 0.9
    (1.0, True)
    """
    from skimage.metrics import structural_similarity

    image, truth = _pair(image, truth)
    span = _nonzero(np.ptp(truth), "The truth's range")
    short = [axis for axis, size in enumerate(truth.shape) if size < _SSIM_WINDOW]
    if len(short) == truth.ndim:
        raise InputError(f"ssim needs at least {_SSIM_WINDOW} pixels along the axes of an image.")
    similarity = np.zeros(truth.shape)
    whole_windows = np.zeros(truth.shape, bool)
    found, kept, *pair = (
        np.moveaxis(array, short, range(len(short)))
        for array in (similarity, whole_windows, image, truth)
    )
    margin = _SSIM_WINDOW // 2
    for index in np.ndindex(found.shape[: len(short)]):
        first, second = (array[index] for array in pair)
        found[index] = structural_similarity(first, second, data_range=span, full=True)[1]
        kept[index][(slice(margin, -margin),) * first.ndim] = True
    if mask is not None:
        return float(_inside(similarity, mask)[_inside(whole_windows, mask)].mean())
    return float(similarity[whole_windows].mean())


class Statistics(NamedTuple):
    """The statistics of the pixels in one region.

    Attributes
    ----------
    mean : float
        Their mean, in the image's unit.
    std : float
        Their standard deviation, in the image's unit. The variance is divided by n, not by n − 1.
    """

    mean: float
    std: float


def roi_statistics(image: ArrayLike, rois: Mapping[str, ArrayLike]) -> dict[str, Statistics]:
    """The mean and the standard deviation in each region of interest (ROI).

    Parameters
    ----------
    image : array-like
        The image to measure.
    rois : mapping of str to array-like
        The name and the mask of each ROI, such as `Phantom.rois` gives.

    Returns
    -------
    dict of str to Statistics
        For each name, the ``.mean`` and the ``.std`` of its pixels, in the image's unit.

    Examples
    --------
    >>> orc.metrics.roi_statistics([1, 3, 8], {"left": [True, True, False]})
    {'left': Statistics(mean=2.0, std=1.0)}
    """
    array = as_array(image, "image", dtype=np.float64)
    values = {name: _inside(array, mask) for name, mask in rois.items()}
    return {name: Statistics(float(v.mean()), float(v.std())) for name, v in values.items()}


def r_rmse(means: ArrayLike, true_means: ArrayLike) -> float:
    """The relative RMS error of the means of several ROIs (Wang 2017, equation 2.10).

    It is ``100 · rmse(means, true_means) / |mean(true_means)|``. The paper takes the means in HU,
    and counts the background as an ROI.

    Parameters
    ----------
    means : array-like
        The measured mean of each ROI.
    true_means : array-like
        The true mean of each ROI, in the same order and unit.

    Returns
    -------
    float
        The error in %.

    Examples
    --------
    >>> orc.metrics.r_rmse([102, 298], [100, 300])
    1.0
    """
    means, true_means = _pair(means, true_means)
    return 100 * rmse(means, true_means) / abs(_nonzero(true_means.mean(), "The true mean"))


def mtf_frequency(profile: ArrayLike, spacing: float = 1.0, *, level: float = 0.1) -> float:
    """The frequency at which the modulation transfer function (MTF) falls to a given level.

    A Gaussian plus a constant is fitted to the profile of a thin line (Wang 2017, section 2.2.3).
    If its standard deviation is the length σ, the frequency is ``sqrt(−ln(level) / 2) / (π σ)``.

    Any narrow Gaussian fits a line that lies within one pixel. So σ is at least that of one pixel,
    ``spacing / √12``. At the default level, the result is then at most ``1.18 / spacing``.

    Parameters
    ----------
    profile : array-like
        Five or more values along a path that crosses the line near its middle.
    spacing : float, default 1.0
        The distance between two values of the profile.
    level : float, default 0.1
        The value of the MTF, between 0 and 1.

    Returns
    -------
    float
        The frequency in cycles per unit length. It is 0 if the profile is constant.

    Examples
    --------
    >>> profile = np.exp(-0.5 * (np.arange(-10, 11) / 2) ** 2)
    >>> round(float(orc.metrics.mtf_frequency(profile, spacing=0.5)), 2)
    0.34
    """
    from scipy.optimize import least_squares

    values = as_array(profile, "profile", dtype=np.float64)
    if values.ndim != 1 or values.size < 5 or not 0 < level < 1:
        raise InputError("profile must be 1-D with at least five samples, and 0 < level < 1.")
    values = values - np.median(values)
    peak = int(np.argmax(np.abs(values)))
    if values[peak] == 0:
        return 0.0
    x = np.arange(values.size) - peak
    values = values / values[peak]

    def residual(parameters: Array) -> Array:
        height, centre, sigma, constant = parameters
        return height * np.exp(-0.5 * ((x - centre) / sigma) ** 2) + constant - values

    lower = [0, -2, _PIXEL_SIGMA, -np.inf]
    upper = [np.inf, 2, values.size, np.inf]
    _, _, sigma, _ = least_squares(residual, [1, 0, 1, 0], bounds=(lower, upper)).x
    # The MTF of a Gaussian is exp(−2 (π σ f)²).
    return math.sqrt(-math.log(level) / 2) / (math.pi * sigma * positive(spacing, "spacing"))


def nmse(image: ArrayLike, truth: ArrayLike, noisy: ArrayLike) -> float:
    """The normalised mean square error (NMSE) of a filtered image (Son et al. 2014).

    It is ``mse(image, truth) / mse(noisy, truth)``.

    Parameters
    ----------
    image : array-like
        The image after the filter.
    truth : array-like
        The true image, of the same shape.
    noisy : array-like
        The image before the filter.

    Returns
    -------
    float
        The ratio. It is below 1 if the filter lowered the error.

    Examples
    --------
    >>> orc.metrics.nmse([1, -1], [0, 0], noisy=[2, -2])
    0.25
    """
    return mse(image, truth) / _nonzero(mse(noisy, truth), "The noisy image's error")


def streak_indicator(image: ArrayLike, reference: ArrayLike, reduced: ArrayLike) -> float:
    """The streak indicator (SI) of Son et al. (2014).

    It is ``|TV(image) − TV(reference)| / |TV(reduced) − TV(reference)|``, where TV is the total
    variation.

    Parameters
    ----------
    image : array-like
        The image to measure.
    reference : array-like
        The image from all views.
    reduced : array-like
        The image from fewer views, without a pre-filter.

    Returns
    -------
    float
        The ratio. It is 0 for ``reference`` and 1 for ``reduced``.

    Examples
    --------
    >>> orc.metrics.streak_indicator([0, 1, 0], reference=[0, 0, 0], reduced=[0, 4, 0])
    0.25
    """
    image, reference = _pair(image, reference)
    reduced, _ = _pair(reduced, reference)
    reference_tv = _total_variation(reference)
    streaks_left = abs(_total_variation(image) - reference_tv)
    streaks_before = abs(_total_variation(reduced) - reference_tv)
    return streaks_left / _nonzero(streaks_before, "The difference in TV")


def _total_variation(image: Array) -> float:
    gradient_norm = np.sqrt(np.sum(differences(image) ** 2, axis=0))
    return float(gradient_norm.sum())


def edge_beta(image: ArrayLike, reference: ArrayLike, *, sigma: float = 1.4) -> float:
    """How well an image keeps the edges of another: the β of Son et al. (2014).

    Each image is scaled to the range 0 to 1, and Canny's detector finds its edges. β is the
    correlation coefficient of the two edge maps.

    Parameters
    ----------
    image : array-like
        The 2-D image to measure.
    reference : array-like
        The image with the wanted edges, of the same shape.
    sigma : float, default 1.4
        The standard deviation of the detector's Gaussian blur, in pixels.

    Returns
    -------
    float
        β, which is 1 for equal edges. It is 0 if either image has no edges.

    Examples
    --------
    >>> disc = orc.phantoms.disc(10).image(orc.image_space((32, 32)))
    >>> round(orc.metrics.edge_beta(2 * disc, disc), 2)
    1.0
    """
    from skimage.feature import canny

    pair = _pair(image, reference)
    if pair[0].ndim != 2:
        raise InputError("edge_beta compares 2-D images. Pass one slice of each.")
    scaled = [(x - x.min()) / (np.ptp(x) or 1) for x in pair]
    edges = [canny(x, sigma).ravel() for x in scaled]
    if not all(found.any() for found in edges):
        return 0.0
    return float(np.corrcoef(edges)[0, 1])


def snr_gain(image: ArrayLike, original: ArrayLike, rois: Mapping[str, ArrayLike]) -> float:
    """The factor by which a filter raised the signal-to-noise ratio (Son et al. 2014).

    Here the SNR of an image is ``mean / std`` in each ROI, averaged over the ROIs.

    Parameters
    ----------
    image : array-like
        The image with the filter.
    original : array-like
        The image without the filter.
    rois : mapping of str to array-like
        The name and the mask of each ROI. The object must be uniform in each.

    Returns
    -------
    float
        The SNR of ``image`` divided by the SNR of ``original``.

    Examples
    --------
    >>> orc.metrics.snr_gain([9, 11], [8, 12], {"all": [True, True]})
    2.0
    """

    def mean_snr(x: ArrayLike) -> np.floating:
        regions = roi_statistics(x, rois).values()
        return np.mean([roi.mean / _nonzero(roi.std, "An ROI's noise") for roi in regions])

    return float(mean_snr(image) / mean_snr(original))


def cnr(image: ArrayLike, target: ArrayLike, background: ArrayLike) -> float:
    """The contrast-to-noise ratio (CNR) of Son et al. (2014).

    It is ``100 (t − b) / (b σ)``. Here t and b are the means of the target and the background, and
    σ is the background's standard deviation.

    Parameters
    ----------
    image : array-like
        The image to measure.
    target : array-like
        The mask of the target.
    background : array-like
        The mask of a uniform background.

    Returns
    -------
    float
        The ratio. Its unit is the inverse of the image's, so compare only images of one scale.

    Examples
    --------
    >>> orc.metrics.cnr([30, 8, 12], target=[1, 0, 0], background=[0, 1, 1])
    100.0
    """
    hot, cold = roi_statistics(image, {"target": target, "background": background}).values()
    divisor = _nonzero(cold.mean * cold.std, "The background or its noise")
    return 100 * (hot.mean - cold.mean) / divisor


def uniformity(image: ArrayLike, roi: ArrayLike) -> float:
    """How uniform an image is inside a region (Son et al. 2014).

    It is ``100 (1 − std / mean)``.

    Parameters
    ----------
    image : array-like
        The image to measure.
    roi : array-like
        The mask of the region.

    Returns
    -------
    float
        The uniformity in %. A constant region has 100.

    Examples
    --------
    >>> orc.metrics.uniformity([9, 11, 50], roi=[True, True, False])
    90.0
    """
    (region,) = roi_statistics(image, {"roi": roi}).values()
    return 100 * (1 - region.std / _nonzero(region.mean, "The ROI's mean"))


def conventional_nps(
    image: ArrayLike, roi: tuple[slice, ...] | ArrayLike, *, degree: int = 3
) -> Array:
    """The noise power spectrum (NPS), estimated from one image (Wang 2017, equation 3.14).

    It is ``|DFT(ROI − polynomial)|²``. The polynomial is fitted to the ROI, to remove slow changes
    that are not noise.

    Parameters
    ----------
    image : array-like
        The noisy image.
    roi : tuple of slices or array-like
        A rectangle in which the object is uniform, as slices or as a mask.
    degree : int, default 3
        The total degree of the polynomial.

    Returns
    -------
    ndarray
        The spectrum in the image's unit squared, with zero frequency in the middle. It has the
        ROI's shape, without any axis of length 1.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(0, 2, (64, 64))
    >>> nps = orc.metrics.conventional_nps(noise, np.s_[16:48, 16:48])
    >>> round(float(nps.mean() / nps.size))  # the variance
    4
    """
    array = as_array(image, "image", dtype=np.float64)
    patch = array[box_of(roi, array.shape)].squeeze()
    trend = _fitted_polynomial(patch, whole(degree, "degree", minimum=0))
    return np.abs(spectrum_of(patch - trend)) ** 2


def _fitted_polynomial(patch: Array, degree: int) -> Array:
    """The polynomial of this total degree that fits the patch best, by least squares."""
    grid = np.meshgrid(*(np.linspace(-1, 1, n) for n in patch.shape), indexing="ij")
    monomials = []
    for powers in np.ndindex(*[degree + 1] * patch.ndim):
        if sum(powers) <= degree:
            factors = [x**power for x, power in zip(grid, powers, strict=True)]
            monomials.append(np.prod(factors, axis=0).ravel())
    basis = np.array(monomials).T
    coefficients = np.linalg.lstsq(basis, patch.ravel())[0]
    return (basis @ coefficients).reshape(patch.shape)


def radial_profile(
    spectrum: ArrayLike, spacing: float | Sequence[float] | Array = 1.0
) -> tuple[Array, Array]:
    """The mean of a spectrum on each ring around zero frequency.

    Parameters
    ----------
    spectrum : array-like
        A spectrum with zero frequency in the middle, such as an NPS.
    spacing : float or sequence of float, default 1.0
        The pixel size of the image that the spectrum is from: one length, or one for each axis.

    Returns
    -------
    frequencies : ndarray
        The radius of each ring in cycles per unit length, from 0 to the Nyquist frequency.
    means : ndarray
        The mean of the spectrum on each ring.

    Examples
    --------
    >>> frequencies, means = orc.metrics.radial_profile(np.ones((4, 4)), spacing=0.5)
    >>> frequencies.tolist(), means.tolist()
    ([0.0, 0.5, 1.0], [1.0, 1.0, 1.0])
    """
    spectrum = as_array(spectrum, "spectrum", dtype=np.float64)
    sides = np.broadcast_to(spacing, spectrum.ndim)
    axes = [
        np.fft.fftshift(np.fft.fftfreq(n, d)) for n, d in zip(spectrum.shape, sides, strict=True)
    ]
    step = 1 / np.min(sides * spectrum.shape)
    radius = np.sqrt(sum(f**2 for f in np.ix_(*axes)))
    ring = np.round(radius / step).astype(int).ravel()
    nyquist = 0.5 / sides.max()
    count = int(nyquist / step + 1e-9) + 1
    sums = np.bincount(ring, spectrum.ravel(), minlength=count)[:count]
    sizes = np.bincount(ring, minlength=count)[:count]
    return step * np.arange(count), sums / np.maximum(sizes, 1)


def _pair(image: ArrayLike, truth: ArrayLike, mask: ArrayLike | None = None) -> tuple[Array, Array]:
    """Both images in float64, or only their pixels inside the mask."""
    grids = grid_of(truth), grid_of(image)
    image = as_array(image, "image", dtype=np.float64)
    truth = turned_like(as_array(truth, "truth", dtype=np.float64), *grids)
    if image.shape != truth.shape:
        raise InputError(f"The image has shape {image.shape} and the truth {truth.shape}.")
    if mask is None:
        return image, truth
    mask = turned_like(as_array(mask, "mask"), grid_of(mask), grids[1])
    return _inside(image, mask), _inside(truth, mask)


def _inside(image: Array, mask: ArrayLike) -> Array:
    mask = as_array(mask, "mask") != 0
    if mask.shape != image.shape or not mask.any():
        raise InputError(f"A mask must have the image's shape {image.shape}, and not be empty.")
    return image[mask]


def _nonzero(value: float, what: str) -> float:
    if value == 0:
        raise InputError(f"{what} is zero, so this relative measure is undefined.")
    return float(value)


def _decibels(signal: float, error: float) -> float:
    with np.errstate(divide="ignore"):
        return math.inf if error == 0 else float(10 * np.log10(signal / error))
