"""From detector readings to line integrals that can be trusted."""

from typing import Any

import numpy as np

from odlrecon.operators.support.arrays import Array
from odlrecon.operators.support.errors import warn
from odlrecon.operators.tomography.redundancy import Coverage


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


def cut_sides(data: Array, geometry: Any) -> tuple[bool, bool]:
    """Whether the object reaches beyond the detector's short side, and its long side."""
    profile = data.mean(axis=0, dtype=np.float64).reshape(data.shape[1], -1).mean(axis=1)
    first, last = profile[[0, -1]] > 0.1 * np.abs(profile).max()
    return (first, last) if geometry.det_partition.mid_pt[0] > 0 else (last, first)


def warn_if_truncated(data: Array, geometry: Any) -> bool:
    """An offset detector's short side does not count on a full turn, where other views fill in."""
    short, long = cut_sides(data, geometry)
    if truncated := bool(long or (short and not Coverage.of(geometry.angles).closed)):
        warn(
            "The projections are truncated: the object reaches beyond the detector. FBP pads them, "
            "but values stay uncertain. An iterative method needs a grid that holds the whole "
            "object."
        )
    return truncated
