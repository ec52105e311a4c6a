"""Turn a detector's readings into line integrals."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.types import Array


def take_log(counts: Array, flat: Array, dark: Array) -> tuple[Array, Array]:
    """Line integrals and their relative inverse variances, both zero where a ray is unusable."""
    with np.errstate(all="ignore"):
        signal, air = counts - dark, flat - dark
        integrals = np.log(air / signal)
        good = (signal > 0) & np.isfinite(integrals)
        usable_air = air[np.isfinite(air) & (air > 0)]
        weights = signal / (float(usable_air.mean()) if usable_air.size else 1)
    return np.where(good, integrals, 0), np.where(good, weights, 0)


def air_level(counts: Array) -> float:
    """The reading of a ray through air, from whichever border of the detector is brighter."""
    width = max(1, counts.shape[1] // 50)
    borders = (counts[:, :width], counts[:, -width:])
    usable = [border[np.isfinite(border) & (border > 0)] for border in borders]
    return max((float(np.median(values)) for values in usable if values.size), default=0.0)


def looks_like_intensity(data: Array) -> bool:
    """Whether both borders of the detector are clearly brighter than its middle."""
    columns, sample = data.shape[1], data[:: 1 + len(data) // 32]
    width = max(1, columns // 50)
    parts = sample[:, :width], sample[:, -width:], sample[:, columns // 4 : -(columns // 4)]
    usable = [part[np.isfinite(part)].astype(np.float64) for part in parts]
    if columns < 16 or not all(part.size for part in usable):
        return False
    air, (darkest, middle) = min(map(np.median, usable[:2])), np.percentile(usable[2], [2, 20])
    return bool(
        darkest >= 0 and air > 1.03 * middle and air > 0.7 * np.percentile(usable[2], 99) > 0
    )
