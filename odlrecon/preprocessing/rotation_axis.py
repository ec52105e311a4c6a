"""Finding the detector column that the rotation axis projects to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.redundancy import Coverage

_MOST_VIEWS = 120  # how many views are compared with their opposites; more would only cost time
_EXTRAPOLATION = np.deg2rad(2.5)  # how far beyond the arc's ends a view may be predicted
_POOR_MATCH = 0.3  # a larger mismatch means that the axis was not found


def find_axis(
    sinogram: Array, angles: Array, fan_angle: Callable[[Array], Array] | None
) -> float | None:
    """The axis as a 0-based column, or None if the scan does not determine it.

    The rays (β, γ) and (β + π − 2γ, −γ) measure the same line, so the axis is the column about
    which they agree. A parallel half turn with few views has no such pairs. The centre of mass is
    used for it.

    Parameters
    ----------
    sinogram : array
        Line integrals ``(view, column)``.
    angles : array
        The angle β of each view, in radians.
    fan_angle : callable or None
        Gives γ from the distance to the axis in columns. None stands for a parallel beam.
    """
    from scipy.ndimage import gaussian_filter1d
    from scipy.optimize import minimize_scalar

    columns = sinogram.shape[1]
    if columns < 8 or len(angles) < 2 or np.ptp(sinogram, axis=1).max() == 0:
        return None
    turn = Coverage.of(angles)
    # Interpolation smooths noise most at half columns. Smoothing first removes that bias.
    smooth = gaussian_filter1d(sinogram.astype(np.float64), 1.5, axis=1, mode="nearest")
    from_start = (angles - turn.start) % (2 * np.pi)
    beta, first = np.unique(from_start.round(9), return_index=True)
    views = _Views(smooth[first], beta, turn.closed)
    if len(beta) < 2 or not (turn.closed or np.ptp(beta) + _EXTRAPOLATION >= np.pi):
        parallel_half_turn = fan_angle is None and turn.arc > np.deg2rad(175)
        return _centre_of_mass(sinogram, angles) if parallel_half_turn else None

    def mismatch(axis: float, direction: int = 1) -> float:
        distance = np.arange(min(axis, columns - 1 - axis) // 1 + 1)
        distance = np.concatenate([-distance[:0:-1], distance])
        gamma = direction * fan_angle(distance) if fan_angle else np.zeros_like(distance)
        return views.mismatch(axis + distance, axis - distance, np.pi - 2 * gamma)

    # Search a coarse grid of columns, then a finer grid, and then between its points.
    low, high = 0.05 * columns, 0.95 * columns - 1
    step = max(1.0, columns / 80)
    for spacing in (step, step / 4):
        candidates = np.arange(low, high + spacing / 2, spacing)
        best = candidates[np.argmin([mismatch(axis) for axis in candidates])]
        low, high = max(best - spacing, 1), min(best + spacing, columns - 2)
    found = minimize_scalar(
        mismatch, bounds=(low, high), method="bounded", options={"xatol": 0.005}
    )
    if found.fun > _POOR_MATCH:
        warn(
            "Opposite views do not match about any column, so the rotation axis is taken to be at "
            "the detector's centre. Check the angles, or give it with center= (--center)."
        )
        return None
    if fan_angle and mismatch(found.x, -1) < 0.5 * found.fun:
        warn(
            "Opposite views match better if the scan turned the other way. Try negating the "
            "angles, as in --arc=-360."
        )
    return round(float(found.x), 2)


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

    def mismatch(self, columns: Array, opposite_columns: Array, turn_by: Array) -> float:
        """The mean squared difference of opposite rays, divided by their variance."""
        beta = self.beta
        count = len(beta)
        views = np.unique(np.linspace(0, count - 1, min(count, _MOST_VIEWS)).round().astype(int))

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


def _centre_of_mass(sinogram: Array, angles: Array) -> float | None:
    """The axis as the mean level of the sinusoid that the views' centres of mass follow."""
    mass = sinogram.sum(axis=1, dtype=np.float64)
    if len(angles) < 4 or mass.min() <= 0:
        return None
    centres = sinogram @ np.arange(sinogram.shape[1], dtype=np.float64) / mass
    basis = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
    coefficients = np.linalg.lstsq(basis, centres)[0]
    return round(float(coefficients[0]), 2)
