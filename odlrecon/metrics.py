"""Figures of merit. Each takes the image first and the truth second, and sums in float64."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from odlrecon.operators.filters.differences import differences
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.regions import box_of, spectrum_of
from odlrecon.operators.support.types import Array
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
    "streak_indicator",
    "uniformity",
]


def rmse(image: Any, truth: Any, *, mask: Any = None) -> float:
    """The root-mean-square error, over ``mask`` if one is given.

    Examples
    --------
    >>> orc.metrics.rmse([1, 5], [0, 2], mask=[False, True])
    3.0
    """
    image, truth = _pair(image, truth, mask)
    return math.sqrt(np.mean((image - truth) ** 2))


def relative_error(image: Any, truth: Any, *, mask: Any = None) -> float:
    """``‖image − truth‖ / ‖truth‖``."""
    image, truth = _pair(image, truth, mask)
    return math.sqrt(np.sum((image - truth) ** 2) / _nonzero(np.sum(truth**2), "The truth's norm"))


def mse(image: Any, truth: Any, *, mask: Any = None) -> float:
    """The mean square error (Guo et al. 2016, equation 5)."""
    return rmse(image, truth, mask=mask) ** 2


def snr(image: Any, truth: Any, *, mask: Any = None) -> float:
    """The variance of the image, not of the truth, over the MSE, in dB (Guo et al. 2016, eq. 5)."""
    image, truth = _pair(image, truth, mask)
    return _decibels(float(image.var()), mse(image, truth))


def psnr(image: Any, truth: Any, *, mask: Any = None) -> float:
    """The range of the truth over the RMSE, in decibels."""
    image, truth = _pair(image, truth, mask)
    return _decibels(_nonzero(np.ptp(truth), "The truth's range") ** 2, rmse(image, truth) ** 2)


class Statistics(NamedTuple):
    mean: float
    std: float


def roi_statistics(image: Any, rois: Mapping[str, Any]) -> dict[str, Statistics]:
    """The ``.mean`` and ``.std`` inside each named mask, as from ``phantom.rois(space)``."""
    array = as_array(image, "image", dtype=np.float64)
    values = {name: _inside(array, mask) for name, mask in rois.items()}
    return {name: Statistics(float(v.mean()), float(v.std())) for name, v in values.items()}


def r_rmse(means: Any, true_means: Any) -> float:
    """The RMS error of ROI means over the mean of their true values, in % (Wang 2017, eq. 2.10).

    The paper takes the means in HU, and counts the background as an ROI.
    """
    means, true_means = _pair(means, true_means)
    return 100 * rmse(means, true_means) / abs(_nonzero(true_means.mean(), "The true mean"))


def mtf_frequency(profile: Any, spacing: float = 1.0, *, level: float = 0.1) -> float:
    """Where the MTF falls to ``level``, in cycles per unit length (Wang 2017, section 2.2.3).

    ``profile`` crosses a thin line near its middle, and is fitted by a Gaussian on a constant. A
    line within one pixel fits any narrow Gaussian, so the width is kept to at least that of a
    pixel, 1/√12: the result is then at most 1.18 / ``spacing``. It is 0 if there is no line.
    """
    from scipy.optimize import least_squares

    values = as_array(profile, "profile", dtype=np.float64)
    if values.ndim != 1 or values.size < 5 or not 0 < level < 1:
        raise InputError("profile must be 1-D with at least five samples, and 0 < level < 1.")
    values = values - np.median(values)
    peak = int(np.argmax(np.abs(values)))
    if values[peak] == 0:
        return 0.0
    x, values = np.arange(values.size) - peak, values / values[peak]
    fit = least_squares(
        lambda p: p[0] * np.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3] - values,
        [1, 0, 1, 0],
        bounds=([0, -2, 12**-0.5, -np.inf], [np.inf, 2, values.size, np.inf]),
    )
    return math.sqrt(-math.log(level) / 2) / (math.pi * fit.x[2] * positive(spacing, "spacing"))


def nmse(image: Any, truth: Any, noisy: Any) -> float:
    """The squared error of a filtered image over that of the noisy one (Son et al. 2014)."""
    return mse(image, truth) / _nonzero(mse(noisy, truth), "The noisy image's error")


def streak_indicator(image: Any, reference: Any, reduced: Any) -> float:
    """``|TV(image) − TV(reference)| / |TV(reduced) − TV(reference)|`` (Son et al. 2014).

    ``reference`` is made from all views, and ``reduced`` from fewer views without a pre-filter.
    """
    images = (*_pair(image, reference), _pair(reduced, reference)[0])
    own, full, sparse = (np.sqrt(np.sum(differences(x) ** 2, axis=0)).sum() for x in images)
    return float(abs(own - full) / _nonzero(abs(sparse - full), "The difference in TV"))


def edge_beta(image: Any, reference: Any, *, sigma: float = 1.4) -> float:
    """β of Son et al. (2014): the correlation of two 2-D images' Canny edges."""
    from skimage.feature import canny

    pair = _pair(image, reference)
    if pair[0].ndim != 2:
        raise InputError("edge_beta compares 2-D images. Pass one slice of each.")
    edges = [canny((x - x.min()) / (np.ptp(x) or 1), sigma).ravel() for x in pair]
    return float(np.corrcoef(edges)[0, 1]) if all(e.any() for e in edges) else 0.0


def snr_gain(image: Any, original: Any, rois: Mapping[str, Any]) -> float:
    """The mean over uniform ROIs of mean / std, relative to the original's (Son et al. 2014)."""
    new, old = (
        np.mean(
            [
                roi.mean / _nonzero(roi.std, "An ROI's noise")
                for roi in roi_statistics(x, rois).values()
            ]
        )
        for x in (image, original)
    )
    return float(new / old)


def cnr(image: Any, target: Any, background: Any) -> float:
    """``100 (target − background) / background / σ``, from two masks (Son et al. 2014).

    σ is the background's standard deviation, so this has the inverse of the image's unit: compare
    it between images of one scale.
    """
    hot, cold = roi_statistics(image, {"target": target, "background": background}).values()
    return (
        100 * (hot.mean - cold.mean) / _nonzero(cold.mean * cold.std, "The background or its noise")
    )


def uniformity(image: Any, roi: Any) -> float:
    """``100 (1 − std / mean)`` inside a mask (Son et al. 2014)."""
    (region,) = roi_statistics(image, {"roi": roi}).values()
    return 100 * (1 - region.std / _nonzero(region.mean, "The ROI's mean"))


def conventional_nps(image: Any, roi: Any, *, degree: int = 3) -> Array:
    """``|DFT(ROI − polynomial)|²`` of one image (Wang 2017, eq. 3.14), with zero frequency centred.

    ``roi`` is a tuple of slices, or a mask of a rectangle. It must be uniform.
    """
    array = as_array(image, "image", dtype=np.float64)
    patch = array[box_of(roi, array.shape)].squeeze()
    grid = np.meshgrid(*(np.linspace(-1, 1, n) for n in patch.shape), indexing="ij")
    powers = [
        p
        for p in np.ndindex(*[whole(degree, "degree", minimum=0) + 1] * patch.ndim)
        if sum(p) <= degree
    ]
    basis = np.array(
        [np.prod([x**n for x, n in zip(grid, p, strict=True)], axis=0).ravel() for p in powers]
    ).T
    trend = basis @ np.linalg.lstsq(basis, patch.ravel())[0]
    return np.abs(spectrum_of(patch - trend.reshape(patch.shape))) ** 2


def radial_profile(spectrum: Any, spacing: Any = 1.0) -> tuple[Array, Array]:
    """Frequencies up to Nyquist, in cycles per length, and a centred spectrum's mean on each ring."""
    spectrum = as_array(spectrum, "spectrum", dtype=np.float64)
    sides = np.broadcast_to(spacing, spectrum.ndim)
    axes = [
        np.fft.fftshift(np.fft.fftfreq(n, d)) for n, d in zip(spectrum.shape, sides, strict=True)
    ]
    step = 1 / np.min(sides * spectrum.shape)
    ring = np.round(np.sqrt(sum(f**2 for f in np.ix_(*axes))) / step).astype(int).ravel()
    count = int(0.5 / sides.max() / step + 1e-9) + 1
    sums, sizes = (np.bincount(ring, values, count)[:count] for values in (spectrum.ravel(), None))
    return step * np.arange(count), sums / np.maximum(sizes, 1)


def _pair(image: Any, truth: Any, mask: Any = None) -> tuple[Array, Array]:
    image = as_array(image, "image", dtype=np.float64)
    truth = as_array(truth, "truth", dtype=np.float64)
    if image.shape != truth.shape:
        raise InputError(f"The image has shape {image.shape} and the truth {truth.shape}.")
    return (image, truth) if mask is None else (_inside(image, mask), _inside(truth, mask))


def _inside(image: Array, mask: Any) -> Array:
    mask = as_array(mask, "mask") != 0
    if mask.shape != image.shape or not mask.any():
        raise InputError(f"A mask must have the image's shape {image.shape}, and not be empty.")
    return image[mask]


def _nonzero(value: Any, what: str) -> float:
    if value == 0:
        raise InputError(f"{what} is zero, so this relative measure is undefined.")
    return float(value)


def _decibels(signal: float, error: float) -> float:
    with np.errstate(divide="ignore"):
        return math.inf if error == 0 else float(10 * np.log10(signal / error))
