"""From detector readings to line integrals that can be trusted."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.types import Array


def fill_missing(data: Array, good: Array) -> Array:
    """The data with bad rays interpolated along the detector, or failing that along another axis."""
    if good.all():
        return data
    data, good = np.where(good, data, 0), good.copy()
    for axis in [1, 0, 2][: data.ndim] if data.ndim > 1 else [0]:
        lines, known = np.moveaxis(data, axis, -1), np.moveaxis(good, axis, -1)
        places = np.arange(lines.shape[-1])
        for index in map(tuple, np.argwhere(known.any(axis=-1) & ~known.all(axis=-1))):
            lines[index] = np.interp(places, places[known[index]], lines[index][known[index]])
            known[index] = True
    return data


def stuck_cells(data: Array) -> Array:
    """Cells that read the same in every view, and far from their neighbours."""
    from scipy.ndimage import median_filter

    profile = data.mean(axis=0, dtype=np.float64)
    around = median_filter(profile, 7, axes=0, mode="nearest")
    constant = (np.ptp(data, axis=0) == 0) & (len(data) > 3)
    return (
        constant
        & (np.abs(profile - around) > 0.1 * np.abs(around).max())
        & ((profile == 0) | (constant.mean() < 0.8))
    )


def remove_rings(data: Array, width: int = 7) -> Array:
    """Subtract from each cell the offset by which it stands out from its neighbours.

    Vo, Atwood and Drakopoulos (2018, Opt. Express 26, 28396) sort each column over the views and
    take medians across columns. That also blurs the object, so we keep only the median of what it
    would change in each cell.
    """
    from scipy.ndimage import median_filter

    ranked = np.sort(data, axis=0)
    return data - np.median(ranked - median_filter(ranked, width, axes=1, mode="nearest"), axis=0)
