"""From detector readings to line integrals that can be trusted."""

import numpy as np

from odlrecon.operators.arrays import Array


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


def fill_missing(data: Array, good: Array) -> Array:
    """A copy with bad rays interpolated along the detector, or failing that along another axis."""
    data, good = np.where(good, data, 0), good.copy()
    for axis in [1, 0, 2][: data.ndim] if data.ndim > 1 else [0]:
        lines, known = np.moveaxis(data, axis, -1), np.moveaxis(good, axis, -1)
        places = np.arange(lines.shape[-1])
        for index in map(tuple, np.argwhere(known.any(axis=-1) & ~known.all(axis=-1))):
            lines[index] = np.interp(places, places[known[index]], lines[index][known[index]])
            known[index] = True
    return data
