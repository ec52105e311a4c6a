"""Turn a detector's readings into line integrals."""

from __future__ import annotations

import math

import numpy as np

from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array
from odlrecon.preprocessing.consistency import white_noise


def take_log(counts: Array, flat: Array, dark: Array, usual_air: float) -> tuple[Array, Array]:
    """Line integrals and their relative inverse variances, both zero where a ray is unusable."""
    with np.errstate(all="ignore"):
        weights = counts - dark
        integrals = (flat - dark) / weights
        np.log(integrals, out=integrals)
        bad = ~((weights > 0) & np.isfinite(integrals))
        weights /= usual_air
    integrals[bad] = 0
    weights[bad] = 0
    return integrals, weights


def borders(data: Array) -> tuple[Array, Array]:
    """The outer 2 % of the detector's columns, on each side."""
    width = max(1, data.shape[1] // 50)
    return data[:, :width], data[:, -width:]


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
    rows = np.atleast_3d(sample)
    sinogram = np.nan_to_num(rows[..., rows.shape[2] // 2].astype(np.float64), posinf=0, neginf=0)
    profile = np.sort(sinogram.mean(axis=0))
    depth = profile[-1] - profile[0]
    if (
        profile[0] <= 0
        or depth < 10 * white_noise(sinogram) / math.sqrt(len(sinogram)) + 1e-5 * bright
    ):
        return False
    levels = [sinogram[:, side].mean() for side in (0, -1)]
    is_high = [level > profile[-1] - 0.15 * depth for level in levels]
    is_level = [_is_level(side, depth) for side in (sinogram, sinogram[:, ::-1])]
    if all(is_high):
        return any(is_level)
    # Line integrals are level at their low border, and counts at their high one.
    return any(is_high) and is_level == is_high


def _is_level(sinogram: Array, depth: float) -> bool:
    """Whether the first columns neither slope nor change, as judged against the depth of the shadow."""
    width = max(4, sinogram.shape[1] // 16) // 2
    steps = sinogram[:, width : 2 * width].mean(axis=1) - sinogram[:, :width].mean(axis=1)
    noise = white_noise(sinogram[:, : max(2 * width, 8)]) * math.sqrt(2 / width)
    slopes = abs(steps.mean()) > 3 * noise / math.sqrt(len(steps)) + 2e-3 * depth
    return not slopes and steps.std() < 2 * noise + 2e-3 * depth


def warn_if_intensities(y: Array) -> bool:
    """Warn if data that should be line integrals are plainly readings, and return whether they are.

    Readings are brightest in the air, and level there. Line integrals that are highest at both
    borders, as in a pipe that is wider than the detector, are not level there.
    """
    if y.ndim < 2 or not looks_like_intensity(y):
        return False
    sample = y[:: 1 + len(y) // 32]
    profile = sample.reshape(*sample.shape[:2], -1).mean(axis=(0, 2), dtype=np.float64)
    width = max(3, len(profile) // 25)
    air = np.concatenate([profile[:width], profile[-width:]])
    shade = air.mean() - profile.min()
    if shade < 0.05 * air.mean() or max(np.ptp(air[:width]), np.ptp(air[-width:])) > 0.05 * shade:
        return False
    warn(
        "The data are brightest in the air around the object, so they look like counts or "
        "transmissions. Line integrals are expected: pass -np.log(counts / counts_in_air)."
    )
    return True
