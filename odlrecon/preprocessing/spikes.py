"""Find single readings that cannot be right: zingers and wild values.

Arrays have the axes ``(view, column, row)``. Each row is judged by itself, so that a part of a scan
gets the same answer as the whole.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.extent.noise_level import ROUGHLY, find_noise

_REACH = 3  # columns on each side. A spike may be as wide.
_SIGMAS = 7
_BRIGHT = 0.1  # of the shadow's depth. A void of three cells rarely makes a deeper dip.
_DARK = 1.5  # the same for a peak, which a bead of metal can make
_ABSURD = (3, 100)  # times the depth, below and above what a usual view reads
_BRIGHTER_THAN_AIR = 0.7  # as a line integral: twice as bright
_MASS_KEPT = 0.3  # of a spike, by which the view's sum may change


class Plausible(NamedTuple):
    """The lowest and highest value that can be right, and the smallest dip and peak that are suspect."""

    lowest: float = -np.inf
    highest: float = np.inf
    dip: float = np.inf
    peak: float = np.inf
    floor: float = -np.inf  # no spike below this is a crack or a sheet

    @classmethod
    def of(cls, data: Array, *, is_emission: bool, is_intensity: bool) -> Plausible:
        """From a sample of a scan, as what most of its views show."""
        if min(data.shape[:2]) < 8:
            return cls()
        a, b, c = data[:, :-2], data[:, 1:-1], data[:, 2:]
        smooth = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))  # a median of three
        low, high = (float(np.median(end(smooth, axis=(1, 2)))) for end in (np.min, np.max))
        if is_emission:  # attenuation dims most views of a source
            high = float(np.percentile(smooth.max(axis=(1, 2)), 90))
        depth = high - min(low, 0)
        if not depth > 0:
            return cls()
        lowest, highest = low - _ABSURD[0] * depth, high + _ABSURD[1] * depth
        rows = np.s_[..., :: 1 + data.shape[2] // 4]
        noise = _SIGMAS * find_noise(np.clip(data[rows], lowest, highest), most=ROUGHLY).in_object
        if is_intensity:  # whatever its shape, nothing is much brighter than the air of any view
            airs = np.percentile(data[rows], 15, axis=(1, 2))
            lowest = max(lowest, min(np.percentile(airs, 5), 0) - _BRIGHTER_THAN_AIR - noise)
        # What is thinner than the median of three is real if most views have it.
        tallest = float(np.median((b - smooth).max(axis=(1, 2))))
        peak = max(_DARK * max(depth, tallest if tallest < highest else 0), noise)
        if is_emission:
            peak = max(peak, 3 * _SIGMAS)
            # A collimator blurs any sheet.
            return cls(-np.inf, highest + peak, np.inf, peak, np.inf)
        return cls(
            lowest,
            highest,
            max(_BRIGHT * depth, -_DARK * low, noise),
            peak,
            min(low, 0) - _BRIGHT * depth - noise,
        )

    def exclude(self, data: Array) -> Array:
        return (data < self.lowest) | (data > self.highest)


def suspects(data: Array, limits: Plausible) -> tuple[Array, ...]:
    """The indices of the cells that stand out from their neighbours in the same view."""
    least = min(limits.dip, limits.peak)
    steps = np.diff(data, axis=1)
    views, left, rows = np.nonzero(np.abs(steps, out=steps) > least)
    near: Array = np.clip(left[:, None] + np.arange(-1, 3), 0, data.shape[1] - 1)
    cells = np.unique(np.ravel_multi_index((views[:, None], near, rows[:, None]), data.shape))
    index = np.unravel_index(cells, data.shape)
    bump = _bump(data, *index)
    return tuple(each[(bump > limits.peak) | (bump < -limits.dip)] for each in index)


def spikes(data: Array, limits: Plausible) -> Array:
    """A mask of the suspects that the views before and after do not show, and that change the mass.

    A crack or a sheet that is seen edge on also makes a spike, but the view keeps its sum.
    """
    mask = np.zeros(data.shape, bool)
    view, column, row = suspects(data, limits)
    if len(data) < 5 or not len(view):
        return mask
    others = np.clip(view - 2, 0, len(data) - 5) + np.arange(4)[:, None]
    others += others >= view
    value, bump = data[view, column, row], _bump(data, view, column, row)
    least = np.where(bump > 0, limits.peak, limits.dip)
    beyond = np.sort(np.sign(bump) * (value - data[others, column, row]), axis=0)
    scatter = np.hstack([np.diff(_around(data, n, column, row)) for n in (view, *others)])
    is_alone = np.abs(bump) > 4 * np.median(np.abs(scatter), axis=1)

    sums = data.sum(axis=1, dtype=np.float64)
    added = np.zeros(sums.shape)
    np.add.at(added, (view, row), np.abs(bump))
    change = np.sort(np.abs(sums[view, row] - sums[others, row]), axis=0)[1]
    is_strange = is_alone & (beyond[0] > least) & (change > _MASS_KEPT * added[view, row])
    # What is brighter than air needs less proof, and one of the other views may have a spike too.
    is_impossible = (value < limits.floor) & (beyond[1] > least) & (is_alone | (bump < 0))
    mask[view, column, row] = is_strange | is_impossible
    return mask


def _bump(data: Array, view: Array, column: Array, row: Array) -> Array:
    """How far each cell stands out, but no further than the steepest step on each side of it."""
    values = _around(data, view, column, row)
    bump = values[:, _REACH] - np.median(values, axis=1)
    steps = np.sign(bump)[:, None] * np.diff(values)
    edges = np.minimum(steps[:, :_REACH].max(axis=1), -steps[:, _REACH:].min(axis=1))
    return np.sign(bump) * np.clip(edges, 0, np.abs(bump))


def _around(data: Array, view: Array, column: Array, row: Array) -> Array:
    last = data.shape[1] - 1
    near = column[:, None] + np.arange(-_REACH, _REACH + 1)
    columns = np.abs(last - np.abs(last - np.abs(near)))  # mirrored at the ends
    return data[view[:, None], columns, row[:, None]]


def tamed(values: Array) -> Array:
    """The values without their extremes, for a first look before anything is known of the scan."""
    finite = np.isfinite(values)
    known = values[finite & (values != 0)]
    if not known.size:
        return np.zeros(values.shape, np.float32)
    low, high = np.percentile(known[:: 1 + known.size // 50_000], [0.5, 99.5], method="nearest")
    within = np.clip(values, min(low, 0), max(high, 0)).astype(np.float32)
    return within if finite.all() else np.where(finite, within, np.float32(np.nan))
