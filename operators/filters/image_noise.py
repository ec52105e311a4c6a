"""Estimate the noise in an image, without a uniform area marked by the user."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.filters.differences import differences
from odlrecon.operators.support.types import Array

_PATCH = 9  # the width of a patch, in pixels

# Two statistics of pure white noise with a standard deviation of 1.
_QUARTILE_OF_PATCHES = 0.9  # the lower quartile of the patches' standard deviations
_MEDIAN_OF_DIFFERENCES = 0.954  # the median size of a difference between neighbours


def image_noise(image: Array) -> float:
    """The standard deviation in the object's more uniform patches. A patch lies within one slice.

    Patches measure correlated noise, such as FBP's, which differences between neighbours would
    miss. Those differences only set an upper limit on the estimate. It is needed for images so
    small that every patch holds an edge.
    """
    from scipy.ndimage import uniform_filter

    size = (_PATCH, _PATCH, 1)[: image.ndim]
    centred = image.astype(np.float64) - image.mean(dtype=np.float64)
    mean = uniform_filter(centred, size)
    variance = np.maximum(uniform_filter(centred**2, size) - mean**2, 0)
    inside = mean >= min(0, mean.max())
    by_patches = np.sqrt(np.percentile(variance[inside], 25)) / _QUARTILE_OF_PATCHES
    in_plane_differences = differences(centred)[:2, inside]
    by_neighbours = np.median(np.abs(in_plane_differences)) / _MEDIAN_OF_DIFFERENCES
    return float(min(by_patches, 4 * by_neighbours))
