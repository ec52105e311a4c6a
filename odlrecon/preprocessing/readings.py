"""Turn a detector's readings into line integrals."""

from __future__ import annotations

import numpy as np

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
