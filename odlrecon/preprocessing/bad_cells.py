"""Fill in missing rays, and find stuck detector cells."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.types import Array


def fill_missing(data: Array, good: Array) -> Array:
    """Interpolate the bad rays along the detector, or else along another axis."""
    if good.all():
        return data
    data = np.where(good, data, 0)
    good = good.copy()
    axes = [1, 0, 2][: data.ndim] if data.ndim > 1 else [0]
    for axis in axes:
        lines = np.moveaxis(data, axis, -1)
        known = np.moveaxis(good, axis, -1)
        places = np.arange(lines.shape[-1])
        partly_known = known.any(axis=-1) & ~known.all(axis=-1)
        for index in map(tuple, np.argwhere(partly_known)):
            lines[index] = np.interp(places, places[known[index]], lines[index][known[index]])
            known[index] = True
    return data


def stuck_cells(data: Array) -> Array:
    """A mask of the cells that read the same in every view, and differ much from their neighbours.

    Each row is judged by itself.
    """
    from scipy.ndimage import median_filter

    profile = data.mean(axis=0, dtype=np.float64)
    around = median_filter(profile, 7, axes=0, mode="nearest")
    constant = (np.ptp(data, axis=0) == 0) & (len(data) > 3)
    stands_out = np.abs(profile - around) > 0.1 * np.abs(around).max(axis=0)
    # If most cells are constant, as for a centred disc, only those that read zero are suspect.
    suspect = (profile == 0) | (constant.mean(axis=0) < 0.8)
    return constant & stands_out & suspect
