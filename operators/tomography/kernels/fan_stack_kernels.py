"""Distance-driven projection of sixteen images at once, by a fan beam.

As in `stack_kernels`, each entry of a running sum holds all the images. Here the rays are not evenly
spaced along a line. So the transpose does not look values up: it runs the same steps backwards.
"""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.compiled import bare_kernel, kernel
from odlrecon.operators.support.lanes import WIDTH, load, splat, store
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.kernels.plane_kernels import count_below
from odlrecon.operators.tomography.kernels.stack_kernels import GROUP, tabulate
from odlrecon.operators.tomography.kernels.wedges import fill_gains, fill_knots


@kernel
def project(
    image: Array, wedges: Array, edges: Array, by_distance: bool, sums: Array, data: Array
) -> None:
    """Add to ``data`` the projection of ``image`` by wedges of one axis. ``sums`` is scratch space."""
    axis = wedges[0]["axis"]
    slices = image.shape[2]
    strides = (image.shape[1] * slices, slices)
    length = image.shape[1 - axis]
    rays = np.empty((2, edges.shape[2]))
    lines = np.empty((len(sums), 3))
    for z in range(0, slices, GROUP):
        for top in range(0, image.shape[axis], len(sums)):
            count = min(len(sums), image.shape[axis] - top)
            for j in range(count):
                start = (top + j) * strides[axis] + z
                tabulate(image, start, strides[1 - axis], length, 1.0, sums[j])
            for wedge in wedges:
                spans = _meet(wedge, edges, by_distance, top, count, length, rays, lines)
                start = (wedge["view"] * data.shape[1] + wedge["cell"]) * slices + z
                _gather(sums, lines, rays, spans, data, start, wedge["step"] * slices)


@kernel
def back_project(
    data: Array,
    wedges: Array,
    edges: Array,
    by_distance: bool,
    sums: Array,
    first: int,
    last: int,
    image: Array,
) -> None:
    """Add the transpose of `project` to the lines ``first:last`` of ``image``."""
    axis = wedges[0]["axis"]
    slices = image.shape[2]
    strides = (image.shape[1] * slices, slices)
    length = image.shape[1 - axis]
    rays = np.empty((2, edges.shape[2]))
    lines = np.empty((len(sums), 3))
    for z in range(0, slices, GROUP):
        for top in range(first, last, len(sums)):
            count = min(len(sums), last - top)
            sums[:] = 0
            for wedge in wedges:
                spans = _meet(wedge, edges, by_distance, top, count, length, rays, lines)
                start = (wedge["view"] * data.shape[1] + wedge["cell"]) * slices + z
                _scatter(sums, lines, rays, spans, data, start, wedge["step"] * slices)
            for j in range(count):
                _add_tails(sums[j], image, (top + j) * strides[axis] + z, strides[1 - axis])


@kernel
def _meet(
    wedge: np.void,
    edges: Array,
    by_distance: bool,
    top: int,
    count: int,
    length: int,
    rays: Array,
    lines: Array,
) -> tuple[int, int, int, int]:
    """The range of a block's lines and the range of a wedge's cells that meet.

    It writes each ray's knot and gain, and each line's scale, origin and weight.
    """
    start = max(wedge["start"] - top, 0)
    stop = min(wedge["stop"] - top, count)
    if start >= stop:
        return 0, 0, 0, 0
    low, high = np.inf, -np.inf
    for j in range(start, stop):
        t = top + j - wedge["reference"]
        lines[j, 0] = 1 + wedge["spread"] * t
        lines[j, 1] = wedge["shear"] * t
        inverse = 1 / lines[j, 0]
        lines[j, 2] = inverse * inverse if by_distance else inverse
        low = min(low, -lines[j, 1] * inverse)
        high = max(high, (length - lines[j, 1]) * inverse)
    knots = rays[0]
    fill_knots(wedge, edges, knots)
    fill_gains(wedge, knots, rays[1], by_distance)
    first = max(count_below(knots, wedge["count"], low) - 1, 0)
    return start, stop, first, count_below(knots, wedge["count"], high)


@bare_kernel
def _crossing(sums: Array, lines: Array, j: int, knot: float) -> tuple[int, float, float]:
    """Where a ray crosses line j: the entry before it, and the weights of that one and the next."""
    position = min(max(knot * lines[j, 0] + lines[j, 1], 0.0), sums.shape[1] - 2.0)
    whole = int(position)
    ahead = (position - whole) * lines[j, 2]
    return (np.int64(j) * sums.shape[1] + whole) * GROUP, lines[j, 2] - ahead, ahead


@bare_kernel
def _gather(
    sums: Array,
    lines: Array,
    rays: Array,
    spans: tuple[int, int, int, int],
    data: Array,
    start: int,
    stride: int,
) -> None:
    """Add to each cell how much the running sums rise between its two boundary rays."""
    top, bottom, first, last = spans
    low_before = splat(0.0)
    high_before = splat(0.0)
    for k in range(first, last + 1):
        low = splat(0.0)
        high = splat(0.0)
        for j in range(np.uint64(top), np.uint64(bottom)):
            at, behind, ahead = _crossing(sums, lines, j, rays[0, k])
            low = low + (load(sums, at) * behind + load(sums, at + GROUP) * ahead)
            at += WIDTH
            high = high + (load(sums, at) * behind + load(sums, at + GROUP) * ahead)
        if k > first:
            at = start + (k - 1) * stride
            gain = rays[1, k - 1]
            store(data, at, load(data, at) + (low - low_before) * gain)
            store(data, at + WIDTH, load(data, at + WIDTH) + (high - high_before) * gain)
        low_before = low
        high_before = high


@bare_kernel
def _scatter(
    sums: Array,
    lines: Array,
    rays: Array,
    spans: tuple[int, int, int, int],
    data: Array,
    start: int,
    stride: int,
) -> None:
    """The transpose of `_gather`."""
    top, bottom, first, last = spans
    low_before = splat(0.0)
    high_before = splat(0.0)
    for k in range(first, last + 1):
        low_after = splat(0.0)
        high_after = splat(0.0)
        if k < last:
            low_after = load(data, start + k * stride) * rays[1, k]
            high_after = load(data, start + k * stride + WIDTH) * rays[1, k]
        low = low_before - low_after
        high = high_before - high_after
        for j in range(np.uint64(top), np.uint64(bottom)):
            at, behind, ahead = _crossing(sums, lines, j, rays[0, k])
            store(sums, at, load(sums, at) + low * behind)
            store(sums, at + GROUP, load(sums, at + GROUP) + low * ahead)
            at += WIDTH
            store(sums, at, load(sums, at) + high * behind)
            store(sums, at + GROUP, load(sums, at + GROUP) + high * ahead)
        low_before = low_after
        high_before = high_after


@bare_kernel
def _add_tails(sums: Array, image: Array, start: int, stride: int) -> None:
    """The transpose of `tabulate`: each pixel gets the sum of the entries after it."""
    low = splat(0.0)
    high = splat(0.0)
    for i in range(len(sums) - 3, -1, -1):
        low = low + load(sums, (i + 1) * GROUP)
        high = high + load(sums, (i + 1) * GROUP + WIDTH)
        at = start + i * stride
        store(image, at, load(image, at) + low)
        store(image, at + WIDTH, load(image, at + WIDTH) + high)
