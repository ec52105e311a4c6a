"""Choose the detector rows whose mean shows the scan's geometry best."""

from __future__ import annotations

import math

import numpy as np

from odlrecon.operators.support.types import Array
from odlrecon.preprocessing.geometry.consistency import motion

_ROWS = (12, 32)  # the fewest and the most that are averaged
_MOST_IN_ONE_BAND = 64
_ENOUGH = 300  # the variance of what moves, over that of the noise
_MUCH_LESS = 0.25


def rows_to_test(glimpse: Array, strengths: Array, plane: slice | None) -> list[slice]:
    """The middle rows, unless much more moves elsewhere. ``glimpse`` has some rows, evenly spread.

    ``plane`` are the rows in which a cone beam is a fan beam. Matter drifts through any other band of
    its rows, so the second choice is then the whole shadow.
    """
    rows = len(strengths)
    step = math.ceil(rows / glimpse.shape[2])
    fewest, most = _ROWS
    skip = max(min(int(0.45 * rows), (rows - fewest) // 2), (rows - most) // 2, 0)
    middle = slice(skip, rows - skip) if plane is None else plane
    if rows == 1:
        return [slice(0, 1)]

    def mean_of(band: slice) -> Array:
        return glimpse[..., band.start // step : math.ceil(band.stop / step)].mean(axis=2)

    shaded = np.flatnonzero(strengths >= 0.1 * strengths.max())
    whole = slice(int(shaded[0]), int(shaded[-1]) + 1)
    bands = [whole]
    if plane is None:
        height = max(fewest // 2, step)
        bands += [slice(n, min(n + height, rows)) for n in range(whole.start, whole.stop, height)]
    best = max(bands, key=lambda band: motion(mean_of(band)))
    if middle.start < middle.stop:
        own, other = motion(mean_of(middle)), motion(mean_of(best))
        shadows = [mean_of(band).std(axis=1).mean() for band in (middle, whole)]
        has_shadow = shadows[0] >= _MUCH_LESS * shadows[1]
        if plane is not None:  # what only grazes the plane comes and goes
            has_shadow &= strengths[middle].min() >= _MUCH_LESS * strengths.max()
        if has_shadow and own >= min(_ENOUGH, _MUCH_LESS * other):
            return [middle]
    if best.stop - best.start <= _MOST_IN_ONE_BAND:
        return [best]
    firsts = np.linspace(best.start, best.stop - 4, most // 4).astype(int)
    return [slice(first, first + 4) for first in firsts]
