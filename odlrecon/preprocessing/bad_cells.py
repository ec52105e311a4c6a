"""Fill in missing rays, and find the detector cells that are wrong in every view."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.types import Array

_NOTABLE_FAULT = 0.1  # of a line integral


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

    profile = np.median(data[:: 1 + len(data) // 16], axis=0)
    around = median_filter(profile, 7, axes=0, mode="nearest")
    constant = (np.ptp(data, axis=0) == 0) & (len(data) > 3)
    stands_out = np.abs(profile - around) > 0.1 * np.abs(around).max(axis=0)
    # A round wall about the axis is constant too, and so are its neighbours. Zero is always suspect.
    is_alone = ~median_filter(constant, 7, axes=0, mode="mirror")
    is_in_air = (around == 0) & (constant.mean(axis=0) < 0.8)
    suspect = (profile == 0) | is_alone | is_in_air
    return constant & stands_out & suspect


def spoilt_cells(data: Array, flat: Array, dark: Array) -> Array:
    """A mask of the cells whose flat or dark is wrong, so that all their line integrals stand out.

    A cell that truly responds unlike its neighbours shows that in the readings too, and it cancels.
    """
    from scipy.ndimage import median_filter

    def around(values: Array) -> Array:
        return median_filter(values, 7, axes=0, mode="mirror")

    profile = np.median(data, axis=0)
    fault = np.abs(profile - around(profile))
    if fault.max() <= _NOTABLE_FAULT:
        return np.zeros(profile.shape, bool)
    flat, dark = (np.broadcast_to(each, profile.shape) for each in (flat, dark))
    with np.errstate(all="ignore"):
        readings = dark + (flat - dark) * np.exp(-profile)
        mended = np.log((around(flat) - around(dark)) / (readings - around(dark)))
    left = np.abs(mended - around(profile))
    return (fault > _NOTABLE_FAULT + 10 * np.median(fault, axis=0)) & (left < 0.3 * fault)
