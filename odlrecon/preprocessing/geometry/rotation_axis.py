"""Finding the detector column that the rotation axis projects to."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.redundancy import Coverage
from odlrecon.preprocessing.geometry.consistency import Consistency, FanAngle

_MOST_VIEWS = 120  # how many views are compared with their opposites; more would only cost time
_EXTRAPOLATION = np.deg2rad(2.5)  # how far beyond the arc's ends a view may be predicted
_POOR_MATCH = 0.3  # a larger mismatch means that the axis was not found
_CLEAN_MATCH = 0.001  # a smaller one makes even the two ends of a half turn enough
_WIDE = 400  # columns. Coarse shapes cannot place the axis within a column on a wider detector.
# On a shorter arc, the axis can be traded for the object's position.
_SHORTEST_ARC = np.deg2rad(100)


class Axis(NamedTuple):
    column: float  # counted from 0
    spread: float  # its standard error, or 0 if opposite rays have shown it


def find_axis(sinogram: Array, angles: Array, fan_angle: FanAngle) -> Axis | None:
    """The axis for line integrals ``(view, column)``, or None if the scan does not determine it.

    The consistency score serves any scan, but sees only coarse shapes. Where the scan has opposite
    rays, they are more exact, unless they are few and noisy.
    """
    if sinogram.shape[1] < 8 or len(angles) < 2 or np.ptp(sinogram, axis=1).max() == 0:
        return None
    turn = Coverage.of(angles)
    column, mismatch = by_opposite_rays(sinogram, angles, fan_angle, turn)
    is_wide = sinogram.shape[1] > _WIDE
    if mismatch < (_POOR_MATCH if turn.closed or is_wide else _CLEAN_MATCH):
        return Axis(column, 0)
    if turn.arc < _SHORTEST_ARC or len(angles) < 4:
        return None
    order = np.argsort((angles - turn.start) % (2 * np.pi))
    quick = Consistency(sinogram[order], fan_angle, quick=True)
    if quick.is_round:  # every view is then its own opposite
        both = np.array([0, np.pi])
        column, mismatch = by_opposite_rays(
            np.tile(sinogram.mean(axis=0), (2, 1)), both, None, Coverage.of(both)
        )
        return Axis(column, 0) if mismatch < 0.1 * _POOR_MATCH else None
    rough = quick.fit(angles[order])
    score = Consistency(sinogram[order], fan_angle)
    fit = score.fit(angles[order], near=rough)
    if score.is_poor(fit) or fit.spread > 0.03 * sinogram.shape[1]:
        return None
    # Short of a half turn, a large spread is too hopeful to overrule the middle.
    if turn.arc < 0.95 * np.pi and fit.spread > 0.5:
        return None
    return Axis(round(fit.axis, 2), fit.spread)


def by_opposite_rays(
    sinogram: Array, angles: Array, fan_angle: FanAngle, turn: Coverage
) -> tuple[float, float]:
    """The column about which opposite rays agree best, and their mismatch there.

    The rays (β, γ) and (β + π − 2γ, −γ) measure the same line.
    """
    from scipy.ndimage import gaussian_filter1d
    from scipy.optimize import minimize_scalar

    columns = sinogram.shape[1]
    # Interpolation smooths noise most at half columns. Smoothing first removes that bias.
    smooth = gaussian_filter1d(sinogram.astype(np.float64), 1.5, axis=1, mode="nearest")
    from_start = (angles - turn.start) % (2 * np.pi)
    beta, first = np.unique(from_start.round(9), return_index=True)
    views = _Views(smooth[first], beta, turn.closed)
    if len(beta) < 2 or not (turn.closed or np.ptp(beta) + _EXTRAPOLATION >= np.pi):
        return math.nan, math.inf

    def mismatch(axis: float, stride: int = 1, most: int = _MOST_VIEWS) -> float:
        distance = np.arange(0, min(axis, columns - 1 - axis) // 1 + 1, stride)
        distance = np.concatenate([-distance[:0:-1], distance])
        gamma = fan_angle(distance) if fan_angle else np.zeros_like(distance)
        return views.mismatch(axis + distance, axis - distance, np.pi - 2 * gamma, most)

    # Search a coarse grid of columns, then a finer grid, and then between its points.
    low, high = 0.05 * columns, 0.95 * columns - 1
    step = max(1.0, columns / 80)
    for spacing in (step, step / 4):
        candidates = np.arange(low, high + spacing / 2, spacing)
        best = candidates[
            np.argmin(
                [mismatch(axis, math.ceil(spacing / 2), _MOST_VIEWS // 3) for axis in candidates]
            )
        ]
        low, high = max(best - spacing, 1), min(best + spacing, columns - 2)
    found = minimize_scalar(
        mismatch, bounds=(low, high), method="bounded", options={"xatol": 0.005}
    )
    return round(float(found.x), 2), float(found.fun)


@dataclass
class _Views:
    """A sinogram that can be read between views and columns. A closed turn wraps around."""

    data: Array
    beta: Array
    closed: bool

    def __post_init__(self) -> None:
        if self.closed:
            self.data = np.vstack([self.data[-1:], self.data, self.data[:1]])
            self.beta = np.r_[self.beta[-1] - 2 * np.pi, self.beta, self.beta[0] + 2 * np.pi]

    def mismatch(self, columns: Array, opposite_columns: Array, turn_by: Array, most: int) -> float:
        """The mean squared difference of opposite rays, divided by their variance."""
        beta = self.beta
        count = len(beta)
        views = np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))

        # The angle of each opposite ray, within π of the middle of the arc.
        middle = (beta[0] + beta[-1]) / 2
        target = (beta[views, None] + turn_by - middle + np.pi) % (2 * np.pi) + middle - np.pi

        # Keep the rays whose opposite lies on the arc, or just beyond its ends.
        beyond = np.maximum(beta[0] - target, target - beta[-1])
        reach = min(_EXTRAPOLATION, 2.5 * np.ptp(beta) / (count - 1))
        view, ray = np.nonzero(beyond <= max(reach, beyond.min() + 1e-9))
        target = target[view, ray]

        # Interpolate each opposite ray between the two nearest views.
        before = np.clip(np.searchsorted(beta, target) - 1, 0, count - 2)
        t = (target - beta[before]) / (beta[before + 1] - beta[before])
        direct = self._at(views[view], columns[ray])
        opposite = (1 - t) * self._at(before, opposite_columns[ray])
        opposite += t * self._at(before + 1, opposite_columns[ray])

        floor = 1e-3 * self._variance  # so that air against air is not a match
        variance = direct.var() + opposite.var() + floor
        return float((np.mean((direct - opposite) ** 2) + floor) / variance)

    @cached_property
    def _variance(self) -> float:
        return float(self.data.var())

    def _at(self, views: Array, columns: Array) -> Array:
        """The data at fractional columns, by linear interpolation."""
        left = np.minimum(columns.astype(int), self.data.shape[1] - 2)
        t = columns - left
        return (1 - t) * self.data[views, left] + t * self.data[views, left + 1]
