"""The noise in an image, where nobody has marked a uniform area."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.filters.differences import differences
from odlrecon.operators.support.types import Array

_PATCH = 9


def image_noise(image: Array) -> float:
    """The standard deviation in the object's more uniform patches, slice by slice in 3-D.

    Patches see correlated noise, such as FBP's, which differences of neighbours would miss. Those
    differences only cap the estimate, for images so small that every patch holds an edge.
    """
    from scipy.ndimage import uniform_filter

    size = (_PATCH, _PATCH, 1)[: image.ndim]
    centred = image.astype(np.float64) - image.mean(dtype=np.float64)
    mean = uniform_filter(centred, size)
    variance = np.maximum(uniform_filter(centred**2, size) - mean**2, 0)
    inside = mean >= min(0, mean.max())
    by_patches = np.sqrt(np.percentile(variance[inside], 25)) / 0.9  # that quartile, in pure noise
    by_neighbours = np.median(np.abs(differences(centred)[:2, inside])) / 0.954
    return float(min(by_patches, 4 * by_neighbours))
