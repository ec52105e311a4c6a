"""A rotation axis that is not parallel to the detector's columns."""

from __future__ import annotations

import math

import numpy as np

from odlrecon.operators.support.types import Array
from odlrecon.preprocessing.consistency import FanAngle
from odlrecon.preprocessing.rotation_axis import find_axis

_BANDS = 5  # of rows, in each of which the axis is found
_FEWEST_ROWS = 10
_NOTABLE_DRIFT = 0.7  # columns, from the first row to the last
_STEEPEST = np.deg2rad(10)


def find_drift(data: Array, angles: Array, fan_angle: FanAngle) -> float | None:
    """By how many columns the axis moves from one row to the next.

    It is 0 unless that is clear, and None if the data do not show the axis in enough rows.
    """
    rows = data.shape[2]
    if rows < _FEWEST_ROWS:
        return None
    strengths = data[:: 1 + len(data) // 16].std(axis=1).mean(axis=0)
    shaded = np.flatnonzero(strengths > 0.3 * strengths.max())
    if len(shaded) < _FEWEST_ROWS:
        return None
    points = []
    for band in np.array_split(shaded, _BANDS):
        band = band[:: 1 + len(band) // 16]
        axis = find_axis(data[..., band].mean(axis=2), angles, fan_angle)
        if axis is not None and axis.spread < 0.5:
            points.append((np.average(band, weights=strengths[band]), axis.column))
    if len(points) < _BANDS - 1:
        return None
    heights, columns = np.transpose(points)
    line = np.polynomial.Polynomial.fit(heights, columns, 1)
    slope = float(line.deriv()(0))
    is_straight = np.abs(line(heights) - columns).max() < 0.15 * abs(slope) * np.ptp(heights)
    is_notable = abs(slope) * rows > _NOTABLE_DRIFT and abs(slope) < math.tan(_STEEPEST)
    return slope if is_straight and is_notable else 0.0


def untilted(data: Array, tilt: float, aspect: float) -> Array:
    """Turn each view about its middle. ``aspect`` is a cell's height over its width."""
    from scipy.ndimage import affine_transform

    cosine, sine = math.cos(tilt), math.sin(tilt)
    matrix = np.array([[cosine, sine * aspect], [-sine / aspect, cosine]])
    middle = (np.array(data.shape[1:]) - 1) / 2
    turned = np.empty_like(data)
    for view, target in zip(data, turned, strict=True):
        affine_transform(
            view, matrix, middle - matrix @ middle, output=target, order=1, mode="nearest"
        )
    return turned
