"""What the rays beside the object show: the level that should be zero, and the number of photons."""

from __future__ import annotations

import math

import numpy as np

from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.extent.air import Slope
from odlrecon.operators.tomography.extent.noise_level import find_noise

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
    sides = [_air_columns(side) for side in (sinogram, sinogram[:, ::-1])]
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


def sees_air(sinogram: Array) -> bool:
    """False if the line integrals clearly still fall towards both ends of the detector."""
    if sinogram.shape[1] < 16:
        return True
    width = max(sinogram.shape[1] // 64, 1)
    slopes = (Slope.of(side, width) for side in (sinogram, sinogram[:, ::-1]))
    return any(slope.mean <= 3 * _STEEPEST + 4 * slope.error for slope in slopes)


def _air_columns(sinogram: Array) -> Array | None:
    """As many of the first columns as are surely level in every view, so that noise hides no slope."""
    for width in {max(sinogram.shape[1] // share, 2): None for share in (16, 32, 64)}:
        slope = Slope.of(sinogram, width)
        is_level = -_STEEPEST_RISE < slope.mean < _STEEPEST - slope.error
        if (
            is_level
            and slope.error < _STEEPEST
            and slope.scatter < 1.5 * slope.noise + _STEEPEST / 2
        ):
            return sinogram[:, : 2 * width]
    return None


def photon_count(data: Array, good: Array) -> float | None:
    """The mean count of a ray through air, from the noise of line integrals. None if there is none.

    A line integral y has the variance exp(y) / count. The thinnest rays have the fewest edges.
    """
    if min(data.shape[:2]) < 8 or data.max() > _HIGHEST:
        return None
    rows = np.s_[..., np.atleast_3d(data).shape[2] // 8 :: 1 + np.atleast_3d(data).shape[2] // 4]
    sample, usable = (np.atleast_3d(each)[rows] for each in (data, good))
    variance = find_noise(sample, usable * np.exp(-sample)).in_air ** 2
    return 1 / variance if variance > 1e-10 else None
