"""The one estimate of the noise of measured data, from the data alone."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import odl

from odlrecon.operators.support.arrays import as_array, weighted_data
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, ArrayLike
from odlrecon.operators.tomography.view_subsets import used_views

_MOST_GROUPS = 8  # of rays with a similar attenuation
_RAYS_PER_GROUP = 50
_SCATTER = 6  # over the root of a group's size: how much two estimates of a variance can differ
_MOST_RAYS = 60_000
ROUGHLY = 6_000
"""So many rays give the noise within about 2 %."""
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / math.sqrt(70)  # keeps white noise's variance
_SECOND_DIFFERENCE = np.array([1, -2, 1]) / math.sqrt(6)
_ALONG_DETECTOR = _FOURTH_DIFFERENCE[None]
_FILTERS = (_ALONG_DETECTOR, _ALONG_DETECTOR.T, np.outer(_SECOND_DIFFERENCE, _SECOND_DIFFERENCE))
_MEDIAN_PER_SIGMA = 0.6745  # the median absolute value of a standard normal variable


def noise_level(y: ArrayLike, *, weights: ArrayLike | None = None) -> float:
    """Estimate the RMS noise σ of projections, or of an image.

    Differences of high order cancel the signal except at edges, which the median ignores. They are
    taken along the detector, along the views and along both, and the smallest answer counts. The
    noise may grow with the signal, so it is measured separately in groups of rays of similar value.

    The noise of neighbouring cells must be independent. If the detector blurs it, the estimate is
    too low. With few views, wide cells and little noise, the signal shows through and it is too high.

    Parameters
    ----------
    y : array-like
        The data, with the axes ``(view, column[, row])`` and at least 5 columns.
    weights : array-like, optional
        Statistical weight of each ray. The estimate is then that of the noise times the root of its
        weight, over the rays whose weight is not zero. The default is 1.

    Returns
    -------
    float
        σ, in the unit of ``y``. For the true image, `LeastSquares` is about ``y.size * σ**2 / 2``.

    Examples
    --------
    >>> y = np.sin(np.arange(200) / 20) + np.random.default_rng(0).normal(0, 0.1, (90, 200))
    >>> round(orc.noise_level(y), 2)
    0.1
    """
    shape = as_array(y, "y", finite=False).shape
    if not shape or shape[min(1, len(shape) - 1)] < len(_FOURTH_DIFFERENCE):
        raise InputError(
            f"y needs at least 5 columns to show its noise, and has the shape {shape}."
        )
    data, weights = weighted_data(odl.rn(shape), y, weights)
    noise = find_noise(data, weights)
    if not noise.is_known and data.any():
        raise InputError("y needs five neighbours in a row that have weight, to show its noise.")
    return noise.overall


class Noise(NamedTuple):
    """The standard deviation over all rays, of those through the object, and of the thinnest."""

    overall: float = 0.0
    in_object: float = 0.0
    in_air: float = 0.0
    is_known: bool = False


def find_noise(y: Array, weights: Array | None = None, most: int = _MOST_RAYS) -> Noise:
    """The noise times the root of the weights, by the method of `noise_level` on ``most`` rays."""
    y = np.atleast_3d(np.atleast_2d(y))
    if weights is not None:
        weights = weights.reshape(y.shape)
        if len(views := used_views(weights, len(y))) < len(y):
            y, weights = y[views], weights[views]
    found = [_groups(y, weights, kernel, most) for kernel in _FILTERS]
    n_groups = max(each.shape[1] for each in found)
    if n_groups == 0:
        return Noise()
    # Edges raise an estimate. So those that exceed the least by more than chance are left out.
    estimates, signals = np.stack([each for each in found if each.shape[1] == n_groups], axis=1)
    chance = _SCATTER / math.sqrt(min(y.size, most) / n_groups)
    variances = estimates.mean(axis=0, where=estimates <= (1 + chance) * estimates.min(axis=0))
    means = variances.mean(), np.average(variances, weights=signals[0]), variances[0]
    overall, in_object, in_air = map(math.sqrt, means)
    return Noise(overall, in_object, in_air, True)


def _groups(y: Array, weights: Array | None, kernel: Array, most: int) -> Array:
    """For equally large groups of rays, the thinnest first: the variance and the signal's sum."""
    shape = (*np.subtract(y.shape[:2], kernel.shape) + 1, y.shape[2])
    if min(shape) < 1:
        return np.zeros((2, 0))
    places = None
    if math.prod(shape) > most:
        chosen = np.sort(np.random.default_rng(0).integers(math.prod(shape), size=most))
        places = np.unravel_index(chosen, shape)

    def tap(values: Array, view: int, column: int) -> Array:
        """For each place of the filter, the entry that lies under this one of its taps."""
        shifted = values[view : view + shape[0], column : column + shape[1]]
        return shifted.ravel() if places is None else shifted[places]

    taps = list(np.ndindex(kernel.shape))
    rough, level = np.zeros(()), np.zeros((), y.dtype)
    for at in taps:
        entries = tap(y, *at)
        rough, level = rough + kernel[at] * entries, level + entries
    level = np.abs(level)
    if weights is not None:
        usable = np.all([tap(weights, *at) > 0 for at in taps], axis=0)
        rough = (rough * np.sqrt(tap(weights, *taps[len(taps) // 2])))[usable]
        level = level[usable]
    if not level.any():
        return np.zeros((2, 0))
    n_groups = min(_MOST_GROUPS, 1 + level.size // _RAYS_PER_GROUP)
    groups = np.array_split(np.argsort(level), n_groups)
    return np.transpose([(sigma_of(rough[group]) ** 2, level[group].sum()) for group in groups])


def sigma_of(deviations: Array) -> float:
    """The standard deviation of normal noise, from the median size of its samples."""
    return float(np.median(np.abs(deviations))) / _MEDIAN_PER_SIGMA
