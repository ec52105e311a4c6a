"""Turn a detector's readings into line integrals."""

from __future__ import annotations

import math

import numpy as np

from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.extent.air import Slope, borders
from odlrecon.operators.tomography.extent.noise_level import ROUGHLY, find_noise

_SURELY_LEVEL = 0.032  # as a `Slope`
_ROUGHLY_LEVEL = 0.5


def take_log(counts: Array, flat: Array, dark: Array, usual_air: float) -> tuple[Array, Array]:
    """Line integrals and their relative inverse variances, both zero where a ray is unusable.

    No ray counts for more than one through air.
    """
    with np.errstate(all="ignore"):
        weights = counts - dark
        integrals = (flat - dark) / weights
        np.log(integrals, out=integrals)
        bad = ~((weights > 0) & np.isfinite(integrals))
        np.minimum(weights, flat - dark, out=weights)
        weights /= usual_air
    integrals[bad] = 0
    weights[bad] = 0
    return integrals, weights


def air_level(counts: Array) -> float:
    """The reading of a ray through air, from whichever border of the detector is brighter."""
    usable = [border[np.isfinite(border) & (border > 0)] for border in borders(counts)]
    return max((float(np.median(values)) for values in usable if values.size), default=0.0)


def looks_like_intensity(data: Array) -> bool:
    """Whether the air beside the object is the brightest part of the data."""
    columns = data.shape[1]
    sample = data[:: 1 + len(data) // 32]  # at most 32 views
    quarter = columns // 4
    parts = [*borders(sample), sample[:, quarter:-quarter]]
    usable = [part[np.isfinite(part)].astype(np.float64) for part in parts]
    if columns < 16 or not all(part.size for part in usable):
        return False
    left, right, middle = usable
    dim, bright = sorted([np.median(left), np.median(right)])
    darkest, dark, brightest = np.percentile(middle, [2, 20, 99])
    if darkest < 0 or brightest <= 0:
        return False
    if dim > 1.03 * dark and dim > 0.7 * brightest:
        return True

    # The object is faint, or it covers one border. Air is then known by being level.
    rows = np.nan_to_num(np.atleast_3d(sample).astype(np.float64), posinf=0, neginf=0)
    sinogram = rows[..., rows.mean(axis=0).std(axis=0).argmax()]
    profile = np.sort(sinogram.mean(axis=0))
    depth = profile[-1] - profile[0]
    if (
        profile[0] <= 0
        or depth
        < 10 * find_noise(sinogram, most=ROUGHLY).overall / math.sqrt(len(sinogram)) + 1e-5 * bright
    ):
        return False
    levels = [sinogram[:, side].mean() for side in (0, -1)]
    is_high = [level > profile[-1] - 0.15 * depth for level in levels]
    is_level = _level_borders(sinogram, _SURELY_LEVEL)
    if all(is_high):
        return any(is_level)
    # Line integrals are level at their low border, and counts at their high one.
    return any(is_high) and is_level == is_high


def _level_borders(data: Array, steepest: float) -> list[bool]:
    """For each border, whether it may be level, as air is."""
    sinogram = np.nan_to_num(np.atleast_3d(data).mean(axis=2, dtype=np.float64), posinf=0, neginf=0)
    width = max(2, sinogram.shape[1] // 32)
    return [Slope.of(side, width).may_be_level(steepest) for side in (sinogram, sinogram[:, ::-1])]


def level_sides(readings: Array) -> int:
    """How many borders are as level as air. Line integrals that are highest there are not."""
    return sum(_level_borders(readings[:: 1 + len(readings) // 32], _ROUGHLY_LEVEL))


def warn_if_intensities(y: Array) -> bool:
    """Warn if data that should be line integrals are plainly readings, and return whether they are.

    Readings are brightest in the air, and level there. Line integrals that are highest at both
    borders, as in a pipe that is wider than the detector, are not level there.
    """
    if y.ndim < 2 or not looks_like_intensity(y):
        return False
    sample = y[:: 1 + len(y) // 32]
    darkest = sample.mean(axis=0, dtype=np.float64).reshape(y.shape[1], -1).mean(axis=1).min()
    if darkest > 0.95 * air_level(sample) or level_sides(y) < 2:
        return False
    warn(
        "The data are brightest in the air around the object, so they look like counts or "
        "transmissions. Line integrals are expected: pass -np.log(counts / counts_in_air)."
    )
    return True
