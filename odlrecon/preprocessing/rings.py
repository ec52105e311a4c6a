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
_STANDS_OUT = 3.5  # times the offset that a quarter of the cells exceed
_ALIKE = 0.3  # the least share that the other side of a wall shows
_BANDS = 16  # of sorted values, which are enough for broad rings


def ring_offsets(data: Array, axis: float | None = None) -> Array:
    """The offsets of single cells in a sinogram, plus those of broad groups of cells.

    What is the same on both sides of the column ``axis`` is taken for a round wall, and is kept.
    """
    ranked = np.sort(data, axis=0)
    narrow = np.median(_above_median(ranked, _NARROW), axis=0)
    usual = np.percentile(np.abs(narrow), 75)
    noise = find_noise(data).overall
    least = max(_STANDS_OUT * usual, noise)
    width = int(_BROAD * data.shape[1]) | 1
    if width <= _NARROW:
        return _without_walls(narrow, axis, least)

    # A wide median would also flatten the object. But a broad fault of the detector is the same in
    # all sorted values, and not much larger than the noise or the faults of single cells.
    bands = np.array([band.mean(axis=0) for band in np.array_split(ranked, min(_BANDS, len(data)))])
    low, middle, high = np.percentile(_above_median(bands - narrow, width), [0, 50, 100], axis=0)
    limit = _MOST_BROAD * (noise + 5 * usual) + 1e-30
    size = np.abs(middle) + 1e-30
    trust = np.clip(2 - (high - low) / size, 0, 1) * np.clip(2 - size / limit, 0, 1)
    return (
        _without_walls(narrow, axis, least) + trust * _without_walls(middle, axis, noise + usual)
    ).astype(data.dtype)


def _without_walls(offsets: Array, axis: float | None, least: float) -> Array:
    """Leave out the offsets above ``least``, if their mirror images do so with the same sign."""
    from scipy.ndimage import maximum_filter1d

    if axis is None:
        return offsets
    columns = np.arange(len(offsets))
    mirrored = np.round(2 * axis - columns).astype(int)
    has_twin = (mirrored >= 0) & (mirrored < len(offsets)) & (np.abs(columns - axis) > 1)
    walls = np.zeros(len(offsets))
    for signed in (offsets, -offsets):
        twins = maximum_filter1d(signed, 3)[mirrored % len(offsets)]
        is_wall = has_twin & (np.maximum(signed, twins) > least)
        is_wall &= np.minimum(signed, twins) > np.maximum(
            _ALIKE * np.maximum(signed, twins), least / 2
        )
        walls = np.maximum(walls, signed * is_wall)
    return offsets * (
        np.abs(offsets) > maximum_filter1d(walls, 5)
    )  # and smaller ones beside a wall


def _above_median(ranked: Array, width: int) -> Array:
    from scipy.ndimage import median_filter

    return ranked - median_filter(ranked, width, axes=1, mode="nearest")
