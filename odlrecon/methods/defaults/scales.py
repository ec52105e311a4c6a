"""The sizes of things in a scan, from which defaults are set. Each scales with the data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from odlrecon.operators.algebra.expressions import apply_transpose
from odlrecon.operators.filters.differences import differences
from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.types import Array

_LEVELS = 8


def noise_level(y: Array, weights: Array | None = None) -> float:
    """The RMS noise of the rays through the object, times the root of their weights.

    Fourth differences along the detector cancel the signal except at edges, which the median
    ignores. The noise grows with attenuation, so it is measured apart at several levels.
    """
    axis = min(1, y.ndim - 1)
    if y.shape[axis] < 5:
        return 0.0
    windows = sliding_window_view(y.astype(np.float64), 5, axis=axis)
    rough = np.abs(windows @ (np.array([1, -4, 6, -4, 1]) / math.sqrt(70)))
    level = np.abs(windows.mean(axis=-1))
    if weights is not None:
        nearby = sliding_window_view(weights, 5, axis=axis)
        usable = nearby.min(axis=-1) > 0
        rough, level = (rough * np.sqrt(nearby[..., 2]))[usable], level[usable]
    every = 1 + rough.size // 200_000
    rough, level = rough.ravel()[::every], level.ravel()[::every]
    if not level.any():
        return 0.0
    groups = np.array_split(np.argsort(level, kind="stable"), min(_LEVELS, 1 + level.size // 50))
    variances = [(np.median(rough[group]) / 0.6745) ** 2 for group in groups]
    return math.sqrt(np.average(variances, weights=[level[group].sum() for group in groups]))


def typical_value(image: Array) -> float:
    """The mean value of the object, which the air around it does not dilute."""
    from scipy.ndimage import uniform_filter

    smooth = uniform_filter(np.maximum(image, 0), 5)
    total = float(smooth.sum(dtype=np.float64))
    return dot(smooth, smooth) / total if total else float(np.abs(image).mean())


def column_norm(A: Any, image: Array, weights: Array | None = None) -> float:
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
