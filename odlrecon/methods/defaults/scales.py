"""Estimates of a scan's noise, typical value and edge height, from which defaults are set."""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from odlrecon.operators.algebra.expressions import apply_transpose
from odlrecon.operators.filters.differences import differences
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.types import Array, Operator
from odlrecon.operators.tomography.forward_model import pixel_path

_MOST_GROUPS = 8  # of rays with a similar attenuation
_RAYS_PER_GROUP = 50
_MOST_RAYS = 200_000
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / math.sqrt(70)  # keeps white noise's variance
_MEDIAN_PER_SIGMA = 0.6745  # the median absolute value of a standard normal variable


def noise_level(y: Array, weights: Array | None = None) -> float:
    """The RMS noise of the rays through the object, times the square root of their weights.

    Fourth differences along the detector cancel the signal except at edges, which the median
    ignores. The noise grows with attenuation, so it is measured separately in groups of rays with
    a similar attenuation.
    """
    axis = min(1, y.ndim - 1)
    if y.shape[axis] < 5:
        return 0.0
    windows = sliding_window_view(y.astype(np.float64), 5, axis=axis)
    rough = np.abs(windows @ _FOURTH_DIFFERENCE)
    level = np.abs(windows.mean(axis=-1))
    if weights is not None:
        nearby = sliding_window_view(weights, 5, axis=axis)
        usable = nearby.min(axis=-1) > 0
        rough = (rough * np.sqrt(nearby[..., 2]))[usable]
        level = level[usable]
    stride = 1 + rough.size // _MOST_RAYS
    rough = rough.ravel()[::stride]
    level = level.ravel()[::stride]
    if not level.any():
        return 0.0
    n_groups = min(_MOST_GROUPS, 1 + level.size // _RAYS_PER_GROUP)
    groups = np.array_split(np.argsort(level, kind="stable"), n_groups)
    variances = [(np.median(rough[group]) / _MEDIAN_PER_SIGMA) ** 2 for group in groups]
    attenuations = [level[group].sum() for group in groups]
    return math.sqrt(np.average(variances, weights=attenuations))


def typical_value(image: Array) -> float:
    """The object's mean value, ``Σ x² / Σ x`` after smoothing. The air around it does not count."""
    from scipy.ndimage import uniform_filter

    smooth = uniform_filter(np.maximum(image, 0), 5)
    total = float(smooth.sum(dtype=np.float64))
    return dot(smooth, smooth) / total if total else float(np.abs(image).mean())


def column_norm(A: Operator, image: Array, weights: Array | None = None) -> float:
    """The weighted ``‖A eⱼ‖`` of a typical pixel of the object: the size of Aᵀn for unit noise."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], A.range.shape).astype(A.range.dtype)
    response = apply_transpose(A, signs if weights is None else signs * np.sqrt(weights))
    mass = np.abs(image) if image.any() else np.ones_like(image)
    return math.sqrt(dot(mass * response, response) / float(mass.sum(dtype=np.float64)))


def edge_sizes(image: Array) -> tuple[float, float]:
    """The mean difference between neighbours over the object, and the height of a typical edge."""
    lengths = np.sqrt(np.sum(differences(image.astype(np.float64)) ** 2, axis=0))
    total = float(lengths.sum())
    if total == 0:
        return 0.0, 0.0
    area = float(np.abs(image).sum(dtype=np.float64)) / typical_value(image)
    return total / area, dot(lengths, lengths) / total


def ray_in_pixel(data: LeastSquares) -> float | None:
    """The weighted length of a typical ray in a pixel, or None if the operator has no rays."""
    scan = data._plain_scan()
    if scan is None:
        length = pixel_path(data.operator)
        y = data.data
        weights = data.weights
    else:
        length = math.sqrt(np.prod(scan.projector.domain.cell_sides[:2]))
        y = scan.data
        weights = scan.weights
    if length is None or weights is None:
        return length
    through_object = np.abs(y) * (weights > 0)
    return length * math.sqrt(dot(weights, through_object) / (float(through_object.sum()) or 1))


def data_noise(data: LeastSquares) -> float:
    """The `noise_level` of a data term. Rays that the operator masks do not count."""
    scan = data._plain_scan() or data
    return noise_level(scan.data, scan.weights)
