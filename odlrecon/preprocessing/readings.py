"""Turn a detector's readings into line integrals."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array


def take_log(counts: Array, flat: Array, dark: Array) -> tuple[Array, Array]:
    """Line integrals and their relative inverse variances, both zero where a ray is unusable."""
    with np.errstate(all="ignore"):
        signal = counts - dark
        air = flat - dark
        integrals = np.log(air / signal)
        good = (signal > 0) & np.isfinite(integrals)
        usable_air = air[np.isfinite(air) & (air > 0)]
        mean_air = float(usable_air.mean()) if usable_air.size else 1
        weights = signal / mean_air
    return np.where(good, integrals, 0), np.where(good, weights, 0)


def borders(data: Array) -> tuple[Array, Array]:
    """The outer 2 % of the detector's columns, on each side."""
    width = max(1, data.shape[1] // 50)
    return data[:, :width], data[:, -width:]


def air_level(counts: Array) -> float:
    """The reading of a ray through air, from whichever border of the detector is brighter."""
    usable = [border[np.isfinite(border) & (border > 0)] for border in borders(counts)]
    return max((float(np.median(values)) for values in usable if values.size), default=0.0)


def looks_like_intensity(data: Array) -> bool:
    """Whether both borders of the detector are clearly brighter than its middle."""
    columns = data.shape[1]
    sample = data[:: 1 + len(data) // 32]  # at most 32 views
    quarter = columns // 4
    parts = [*borders(sample), sample[:, quarter:-quarter]]
    usable = [part[np.isfinite(part)].astype(np.float64) for part in parts]
    if columns < 16 or not all(part.size for part in usable):
        return False
    left, right, middle = usable
    air = min(np.median(left), np.median(right))
    darkest, dark = np.percentile(middle, [2, 20])
    brightest = np.percentile(middle, 99)
    return bool(darkest >= 0 and air > 1.03 * dark and air > 0.7 * brightest > 0)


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
