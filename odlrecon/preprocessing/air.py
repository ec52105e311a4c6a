"""What the rays beside the object show: the level that should be zero, and the number of photons."""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from odlrecon.operators.support.types import Array
from odlrecon.preprocessing.consistency import white_noise

_STEEPEST = 0.12  # the slope of air, as a share of the shadow's depth for half the detector's width
_STEEPEST_RISE = 0.5  # the same towards the edge, where no object but only a poor flat rises
_NEGLIGIBLE = 1e-3  # of the shadow's depth
_HIGHEST = 12  # line integral. Data with larger ones are on a scale of their own.


def air_offsets(sinogram: Array) -> Array | None:
    """What each view reads in air, or None if that is zero or no border is surely air.

    It is not zero if the beam was weaker than during the flats, or drifted.
    """
    views, columns = sinogram.shape
    if columns < 16 or views < 2:
        return None
    sinogram = sinogram.astype(np.float64)
    profile = sinogram.mean(axis=0)
    depth = float(np.ptp(profile))
    sides = [_air_columns(side, depth) for side in (sinogram, sinogram[:, ::-1])]
    found = [
        side for side in sides if side is not None and side.mean() < profile.min() + 0.08 * depth
    ]
    if not found:
        return None
    air = np.hstack(found)
    levels = air.mean(axis=1)
    error = math.sqrt(np.var(air - levels[:, None] - air.mean(axis=0)) / (air.shape[1] - 1))
    if levels.std() > 2 * error + _NEGLIGIBLE * depth:
        return levels
    pattern = air.mean(axis=0).std() / math.sqrt(air.shape[1])  # it includes the noise
    if abs(levels.mean()) > 4 * max(pattern, error / math.sqrt(views)) + _NEGLIGIBLE * depth:
        return np.full(views, levels.mean())
    return None


def level_in_air(sinogram: Array) -> Array:
    offsets = air_offsets(sinogram)
    return sinogram if offsets is None else sinogram - offsets[:, None]


def sees_air(sinogram: Array) -> bool:
    """False if the line integrals clearly still fall towards both ends of the detector."""
    profile = sinogram.mean(axis=0, dtype=np.float64)
    width = max(len(profile) // 64, 1)
    if len(profile) < 16:
        return True
    noise = white_noise(sinogram) * math.sqrt(2 / width / len(sinogram))
    allowed = 4 * noise + 3 * _STEEPEST * np.ptp(profile) * width / (len(profile) / 2)
    sides = (profile, profile[::-1])
    return any(side[width : 2 * width].mean() - side[:width].mean() <= allowed for side in sides)


def _air_columns(sinogram: Array, depth: float) -> Array | None:
    """As many of the first columns as are level in every view."""
    views, columns = sinogram.shape
    for width in {max(columns // share, 2): None for share in (16, 32, 64)}:
        border = sinogram[:, : 2 * width]
        noise = white_noise(sinogram[:, : max(2 * width, 8)]) * math.sqrt(2 / width)
        steps = border[:, width:].mean(axis=1) - border[:, :width].mean(axis=1)
        allowed = _STEEPEST * depth * width / (columns / 2)
        # Where noise could hide a slope, the border is not surely air.
        doubt = noise / math.sqrt(views)
        is_level = -allowed * _STEEPEST_RISE / _STEEPEST < steps.mean() < allowed - doubt
        if is_level and doubt < allowed and steps.std() < 1.5 * noise + allowed / 2:
            return border
    return None


def photon_count(data: Array, good: Array) -> float | None:
    """The mean count of a ray through air, from the noise of line integrals. None if there is none.

    A line integral y has the variance exp(y) / count. Differences between views remove the
    detector's fixed pattern, and the rays with the least attenuation have the fewest edges.
    """
    if min(data.shape[:2]) < 8 or data.max() > _HIGHEST:
        return None
    rows = np.atleast_3d(data).shape[2]
    sample, usable = (np.atleast_3d(a)[..., rows // 8 :: 1 + rows // 4] for a in (data, good))
    sample = np.where(usable, sample, np.nan).astype(np.float64)
    level = sliding_window_view(sample, (2, 3), axis=(0, 1)).mean(axis=(-2, -1))
    rough = np.diff(np.diff(sample, axis=0), 2, axis=1) * np.exp(-level / 2) / math.sqrt(12)
    is_known = np.isfinite(level)
    if not is_known.any():
        return None
    thin = is_known & (level <= np.percentile(level[is_known], 15))
    variance = (np.median(np.abs(rough[thin])) / 0.6745) ** 2
    return 1 / variance if variance > 1e-10 else None
