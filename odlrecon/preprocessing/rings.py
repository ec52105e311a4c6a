"""Find each detector cell's own offset, which would draw a ring in the image.

Vo, Atwood and Drakopoulos (2018, Opt. Express 26, 28396) sort each column over the views and take
medians across columns. That also blurs the object, so we keep only the median of what it would
change in each cell.
"""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.extent.noise_level import find_noise

_NARROW = 7  # columns
_BROAD = 1 / 12  # of the detector's width
_MOST_BROAD = 3  # times the noise
_BANDS = 16  # of sorted values, which are enough for broad rings


def ring_offsets(data: Array) -> Array:
    """The offsets of single cells in a sinogram, plus those of broad groups of cells."""
    ranked = np.sort(data, axis=0)
    narrow = np.median(_above_median(ranked, _NARROW), axis=0)
    width = int(_BROAD * data.shape[1]) | 1
    if width <= _NARROW:
        return narrow

    # A wide median would also flatten the object. But a broad fault of the detector is the same in
    # all sorted values, and not much larger than the noise or the faults of single cells.
    bands = np.array([band.mean(axis=0) for band in np.array_split(ranked, min(_BANDS, len(data)))])
    low, middle, high = np.percentile(_above_median(bands - narrow, width), [0, 50, 100], axis=0)
    noise = find_noise(data).overall
    limit = _MOST_BROAD * (noise + 5 * np.percentile(np.abs(narrow), 75)) + 1e-30
    size = np.abs(middle) + 1e-30
    trust = np.clip(2 - (high - low) / size, 0, 1) * np.clip(2 - size / limit, 0, 1)
    return (narrow + trust * middle).astype(data.dtype)


def _above_median(ranked: Array, width: int) -> Array:
    from scipy.ndimage import median_filter

    return ranked - median_filter(ranked, width, axes=1, mode="nearest")
