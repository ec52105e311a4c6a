"""Distance-driven projection of sixteen slices at once, by a parallel beam.

As in `plane_kernels`, a cell or a pixel gets a difference of running sums. Here each entry of a
running sum is two vectors of lanes, one lane for each slice. So the slices share every position,
and a look-up is a plain load. Cells and pixels are both evenly spaced along a line, so one loop
serves both directions.
"""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.compiled import bare_kernel, kernel
from odlrecon.operators.support.lanes import WIDTH, load, splat, store
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.kernels.wedges import fill_gains, fill_knots

GROUP = 2 * WIDTH
"""The slices that are projected together. The arrays' last axis must be a multiple of it."""

_FRACTION = 44  # binary places of a fixed-point position
_ONE = 1 << _FRACTION


@kernel
def even_knots(wedges: Array, edges: Array) -> Array:
    """For each wedge: where its first boundary ray crosses line 0, the rays' spacing, and the gain."""
    found = np.empty((len(wedges), 3))
    knots = np.empty(edges.shape[2])
    gains = np.empty(edges.shape[2])
    for n, wedge in enumerate(wedges):
        fill_knots(wedge, edges, knots)
        fill_gains(wedge, knots, gains, False)
        found[n, 0] = knots[0] - wedge["shear"] * wedge["reference"]
        found[n, 1] = (knots[wedge["count"]] - knots[0]) / wedge["count"]
        found[n, 2] = gains[0]
    return found


@kernel
def project(image: Array, wedges: Array, knots: Array, sums: Array, data: Array) -> None:
    """Add to ``data`` the projection of ``image`` by wedges of one axis. ``sums`` is scratch space."""
    axis = wedges[0]["axis"]
    lines = image.shape[axis]
    length = image.shape[1 - axis]
    slices = image.shape[2]
    strides = (image.shape[1] * slices, slices)
    origins = np.empty(len(sums), np.int64)
    steps = np.empty(len(sums), np.int64)
    for z in range(0, slices, GROUP):
        for top in range(0, lines, len(sums)):
            count = min(len(sums), lines - top)
            for j in range(count):
                start = (top + j) * strides[axis] + z
                tabulate(image, start, strides[1 - axis], length, 1.0, sums[j])
            for n, wedge in enumerate(wedges):
                for j in range(count):
                    origins[j] = _ONE * (knots[n, 0] + wedge["shear"] * (top + j))
                    steps[j] = _ONE * knots[n, 1]
                start = (wedge["view"] * data.shape[1] + wedge["cell"]) * slices + z
                stride = wedge["step"] * slices
                _add_differences(
                    sums, count, origins, steps, knots[n, 2], data, start, stride, wedge["count"]
                )


@kernel
def back_project(
    data: Array, wedges: Array, knots: Array, sums: Array, first: int, last: int, image: Array
) -> None:
    """Add the transpose of `project` to the lines ``first:last`` of ``image``."""
    axis = wedges[0]["axis"]
    length = image.shape[1 - axis]
    slices = image.shape[2]
    strides = (image.shape[1] * slices, slices)
    origins = np.empty(len(sums), np.int64)
    steps = np.empty(len(sums), np.int64)
    for z in range(0, slices, GROUP):
        for top in range(0, len(wedges), len(sums)):
            count = min(len(sums), len(wedges) - top)
            for j in range(count):
                wedge = wedges[top + j]
                start = (wedge["view"] * data.shape[1] + wedge["cell"]) * slices + z
                factor = knots[top + j, 1] * knots[top + j, 2]
                tabulate(data, start, wedge["step"] * slices, wedge["count"], factor, sums[j])
                steps[j] = _ONE / knots[top + j, 1]
            for line in range(first, last):
                for j in range(count):
                    origins[j] = -(knots[top + j, 0] + wedges[top + j]["shear"] * line) * steps[j]
                start = line * strides[axis] + z
                _add_differences(
                    sums, count, origins, steps, 1.0, image, start, strides[1 - axis], length
                )


@bare_kernel
def tabulate(
    values: Array, start: int, stride: int, count: int, factor: float, sums: Array
) -> None:
    """The running sum of a line. ``sums`` has ``count + 2`` entries, and the first must be zero."""
    low = splat(0.0)
    high = splat(0.0)
    for i in range(count):
        low = low + load(values, start + i * stride) * factor
        high = high + load(values, start + i * stride + WIDTH) * factor
        store(sums, (i + 1) * GROUP, low)
        store(sums, (i + 1) * GROUP + WIDTH, high)


@bare_kernel
def _add_differences(
    sums: Array,
    n_sums: int,
    origins: Array,
    steps: Array,
    factor: float,
    out: Array,
    start: int,
    stride: int,
    count: int,
) -> None:
    """Add to entry k of a line how much the running sums rise from its edge k to its edge k + 1."""
    room = sums.shape[1] * GROUP
    end = (sums.shape[1] - 2) * _ONE
    low_before = splat(0.0)
    high_before = splat(0.0)
    for k in range(count + 1):
        low = splat(0.0)
        high = splat(0.0)
        for j in range(np.uint64(n_sums)):
            position = min(max(origins[j] + k * steps[j], 0), end)
            fraction = (position & (_ONE - 1)) * (1 / _ONE)
            at = np.int64(j) * room + (position >> _FRACTION) * GROUP
            left = load(sums, at)
            low = low + (left + (load(sums, at + GROUP) - left) * fraction)
            left = load(sums, at + WIDTH)
            high = high + (left + (load(sums, at + GROUP + WIDTH) - left) * fraction)
        if k > 0:
            at = start + (k - 1) * stride
            store(out, at, load(out, at) + (low - low_before) * factor)
            store(out, at + WIDTH, load(out, at + WIDTH) + (high - high_before) * factor)
        low_before = low
        high_before = high
