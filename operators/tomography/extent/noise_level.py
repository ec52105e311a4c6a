"""Estimate the noise of measured data from the data alone."""

from __future__ import annotations

import math

import numpy as np
import odl
from numpy.lib.stride_tricks import sliding_window_view

from odlrecon.operators.support.arrays import as_array, weighted_data
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, ArrayLike
from odlrecon.operators.tomography.view_subsets import used_views

_MOST_GROUPS = 8  # of rays with a similar attenuation
_RAYS_PER_GROUP = 50
_SCATTER = 6  # over the root of a group's size: how much two estimates of a variance can differ
_MOST_RAYS = 200_000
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
    if weights is not None and data.ndim > 1:
        views = used_views(weights, len(data))
        data = data[views]
        weights = weights[views]
    found = [_group_variances(data, weights, kernel)[0] for kernel in _FILTERS]
    most_groups = max(map(len, found))
    if most_groups == 0 and data.any():
        raise InputError("y needs five neighbours in a row that have weight, to show its noise.")
    if most_groups == 0:
        return 0.0
    # Edges raise an estimate. So those that exceed the least by more than chance are left out.
    variances = np.array([variances for variances in found if len(variances) == most_groups])
    chance = _SCATTER / math.sqrt(min(data.size, _MOST_RAYS) / most_groups)
    is_low = variances <= (1 + chance) * variances.min(axis=0)
    return math.sqrt(np.mean(variances.mean(axis=0, where=is_low)))


def object_noise(y: Array, weights: Array | None = None) -> float:
    """The noise of the rays through the object, from differences along the detector alone."""
    variances, attenuations = _group_variances(y, weights, _ALONG_DETECTOR)
    return math.sqrt(np.average(variances, weights=attenuations)) if variances else 0.0


def _group_variances(
    y: Array, weights: Array | None, kernel: Array
) -> tuple[list[float], list[float]]:
    """For equally large groups of rays: the variance of the noise, and the sum of the signal."""
    y = np.atleast_2d(y)
    if np.less(y.shape[:2], kernel.shape).any():
        return [], []
    windows = sliding_window_view(y.astype(np.float64), kernel.shape, axis=(0, 1))
    rough = np.abs(np.einsum("...ij,ij->...", windows, kernel))
    level = np.abs(windows.mean(axis=(-2, -1)))
    if weights is not None:
        nearby = sliding_window_view(np.atleast_2d(weights), kernel.shape, axis=(0, 1))
        usable = nearby.min(axis=(-2, -1)) > 0
        rows, columns = kernel.shape
        rough = (rough * np.sqrt(nearby[..., rows // 2, columns // 2]))[usable]
        level = level[usable]
    stride = 1 + rough.size // _MOST_RAYS
    rough = rough.ravel()[::stride]
    level = level.ravel()[::stride]
    if not level.any():
        return [], []
    n_groups = min(_MOST_GROUPS, 1 + level.size // _RAYS_PER_GROUP)
    groups = np.array_split(np.argsort(level, kind="stable"), n_groups)
    variances = [(np.median(rough[group]) / _MEDIAN_PER_SIGMA) ** 2 for group in groups]
    return variances, [level[group].sum() for group in groups]
