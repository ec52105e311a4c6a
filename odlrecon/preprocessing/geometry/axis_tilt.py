"""A rotation axis that is not parallel to the detector's columns."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from odlrecon.operators.support.types import Array
from odlrecon.preprocessing.geometry.rotation_axis import Axis

_BANDS = 5  # of rows, in each of which the axis is found
_BAND_ROWS = 16
_FEWEST_ROWS = 10
_NOTABLE_DRIFT = 0.7  # columns, from the first row to the last
_STEEPEST = np.deg2rad(10)


def find_drift(axis_of: Callable[[slice], Axis | None], strengths: Array) -> float | None:
    """By how many columns the axis moves from one row to the next.

    ``axis_of`` finds the axis in the mean of some rows, and ``strengths`` says how much shadow each row
    has. The drift is 0 unless it is clear, and None if the data do not show the axis in enough rows.
    """
    rows = len(strengths)
    shaded = np.flatnonzero(strengths > 0.3 * strengths.max())
    if len(shaded) < _FEWEST_ROWS:
        return None
    points = []
    for share in np.array_split(shaded, _BANDS):
        middle = share[len(share) // 2]
        first = max(share[0], middle - _BAND_ROWS // 2)
        band = slice(first, min(share[-1] + 1, first + _BAND_ROWS))
        axis = axis_of(band)
        if axis is not None and axis.spread < 0.5:
            points.append((np.average(range(rows)[band], weights=strengths[band]), axis.column))
    if len(points) < _BANDS - 1:
        return None
    heights, columns = np.transpose(points)
    line = np.polynomial.Polynomial.fit(heights, columns, 1)
    slope = float(line.deriv()(0))
    is_straight = np.abs(line(heights) - columns).max() < 0.15 * abs(slope) * np.ptp(heights)
    is_notable = abs(slope) * rows > _NOTABLE_DRIFT and abs(slope) < math.tan(_STEEPEST)
    return slope if is_straight and is_notable else 0.0


def rows_to_untilt(tilt: float, aspect: float, columns: int, rows: int) -> int:
    """How many rows above or below a cell `untilted` may take its value from."""
    reach = abs(math.sin(tilt)) * columns / aspect + (1 - math.cos(tilt)) * rows
    return math.ceil(reach / 2) + 1 if tilt else 0


def untilted(data: Array, tilt: float, aspect: float, middle_row: float) -> Array:
    """Turn each view about the detector's middle. ``aspect`` is a cell's height over its width."""
    from scipy.ndimage import affine_transform

    cosine, sine = math.cos(tilt), math.sin(tilt)
    matrix = np.array([[cosine, sine * aspect], [-sine / aspect, cosine]])
    middle = np.array([(data.shape[1] - 1) / 2, middle_row])
    turned = np.empty_like(data)
    for view, target in zip(data, turned, strict=True):
        affine_transform(
            view, matrix, middle - matrix @ middle, output=target, order=1, mode="nearest"
        )
    return turned
