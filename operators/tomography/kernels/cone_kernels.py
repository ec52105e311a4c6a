"""Separable-footprint projection of a cone beam (Long, Fessler and Balter 2010, IEEE TMI 29, 1839).

A voxel's weight is its column's distance-driven weight in the plane, times the share of a detector
row that its magnified height covers. So each column of voxels is resampled along z once per view,
by differences of a running sum as in the plane, and then added to the two or three cells it meets.

``axial[view]`` places the rows. With ``s = (x, y) − axial[:2]`` from the source to the column, in
pixels, the distance is ``s · axial[2:4]`` to a flat detector's normal, or ``|s * axial[2:4]|`` for
a cylinder. There are ``axial[4] / distance`` rows per slice, and the source is level with the slice
coordinate ``axial[5]`` and the row coordinate ``axial[6]``.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from odlrecon.operators.support.compiled import bare_kernel, inlined_kernel, kernel
from odlrecon.operators.support.lanes import (
    SPARE,
    WIDTH,
    aligned_zeros,
    clip,
    interpolate,
    load,
    shift_in,
    splat,
    store,
)
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.kernels.plane_kernels import count_below, tabulate_line

TILE = 16  # columns along each side of the block that stays in the cache

FOOTPRINT = np.dtype(
    [
        ("x", "i8"),
        ("y", "i8"),
        ("first", "i8"),
        ("weights", "f8", 3),
        ("ratio", "f8"),
        ("step", "f8"),
    ]
)
"""A column's weights for three successive cells of a wedge, and its rows per slice and the inverse.

A fixed number of cells, some with zero weight, spares the branches that the processor would
mispredict. A wider column gets several footprints.
"""


@inlined_kernel
def rows_per_slice(axial: Array, curved: bool, x: int, y: int) -> float:
    u, v = (x + 0.5 - axial[0]) * axial[2], (y + 0.5 - axial[1]) * axial[3]
    return axial[4] / max(np.sqrt(u * u + v * v) if curved else u + v, 1e-6)


@bare_kernel
def footprints(
    wedge: np.void,
    knots: Array,
    gains: Array,
    axial: Array,
    curved: bool,
    tile: Array,
    by_distance: bool,
    found: Array,
) -> int:
    """Fill in the footprints of a tile ``(x0, x1, y0, y1)``, and return how many there are.

    ``knots`` must repeat its last value three more times.
    """
    axis, count, n = wedge["axis"], wedge["count"], 0
    for j in range(max(tile[2 * axis], wedge["start"]), min(tile[2 * axis + 1], wedge["stop"])):
        t = j - wedge["reference"]
        inverse, origin = 1 / (1 + wedge["spread"] * t), wedge["shear"] * t
        factor, begin = inverse if by_distance else 1.0, tile[2 - 2 * axis]
        high = (begin - origin) * inverse
        k = max(count_below(knots, count, high) - 1, 0)
        for i in range(begin, tile[3 - 2 * axis]):
            low, high, passed = high, (i + 1 - origin) * inverse, 3
            while passed == 3 and k < count:
                foot, passed, total = found[np.uint64(n)], 0, 0.0
                foot["x"], foot["y"], foot["first"] = (i if axis else j), (j if axis else i), k
                for c in range(3):
                    left, right = knots[np.uint64(k + c)], knots[np.uint64(k + c + 1)]
                    overlap = max(min(right, high) - max(left, low), 0.0)
                    foot["weights"][c] = overlap * gains[np.uint64(k + c)] * factor
                    passed, total = passed + (right <= high), total + overlap
                k, n = k + passed, n + (total > 0)
    for foot in found[:n]:
        foot["ratio"] = rows_per_slice(axial, curved, foot["x"], foot["y"])
        foot["step"] = 1 / foot["ratio"]
    return n


def footprint_buffer(cells: int) -> Array:
    return np.zeros(TILE * (TILE + cells // 3 + 1), FOOTPRINT)


def scratch(slices: int, cells: int, rows: int, transpose: bool) -> tuple[Array, ...]:
    """The working arrays of `project`, or of `back_project`."""
    lines, inner, outer = (1, rows, slices) if transpose else (TILE * TILE, slices, rows)
    sums = aligned_zeros((lines, (inner + SPARE) // WIDTH * WIDTH + WIDTH))
    totals = aligned_zeros(
        (TILE * TILE if transpose else cells + 2, -(-outer // WIDTH) * WIDTH + WIDTH)
    )
    return sums, totals, np.arange(1.0, WIDTH + 1), footprint_buffer(cells)


@inlined_kernel
def _covered(origin: float, step: float, inner: int, outer: int) -> tuple[int, int]:
    """Which of ``outer`` unit intervals the range from ``origin`` over ``inner`` steps meets.

    The first is rounded down to whole lanes, so that each load finds just what a store left.
    """
    low, high = (
        int(min(max(origin, 0.0), outer)),
        int(np.ceil(max(min(origin + inner * step, outer), 0.0))),
    )
    return (low & -WIDTH) if low < high else high, high


@inlined_kernel
def _sum_at(sums: Array, line: int, limit: int, start: float) -> Any:
    return interpolate(sums, line, splat(min(max(start, 0.0), limit)), 0.0)


@bare_kernel
def project(
    image: Array,
    tiles: Array,
    wedges: Array,
    knots: Array,
    gains: Array,
    axial: Array,
    curved: bool,
    by_distance: bool,
    work: tuple[Array, ...],
    data: Array,
) -> None:
    """Add the projection of ``image`` to ``data``, without the factor for a ray's tilt."""
    slices, rows = image.shape[2], data.shape[2]
    sums, totals, ramp, found = work
    room = totals.shape[1]
    for tile in tiles:
        for x in range(tile[0], tile[1]):
            for y in range(tile[2], tile[3]):
                tabulate_line(image[x, y], sums[(x - tile[0]) * TILE + y - tile[2]])
        for w, wedge in enumerate(wedges):
            place = axial[wedge["view"]]
            left, right, bottom, top = wedge["count"], 0, rows, 0
            for foot in found[
                : footprints(wedge, knots[w], gains[w], place, curved, tile, by_distance, found)
            ]:
                ratio, step, first = foot["ratio"], foot["step"], foot["first"]
                origin, factor = place[6] - ratio * place[5], 1.0 if by_distance else ratio
                low, high = _covered(origin, ratio, slices, rows)
                line, start = (
                    (foot["x"] - tile[0]) * TILE + foot["y"] - tile[2],
                    (low - origin) * step,
                )
                previous = _sum_at(sums, line * sums.shape[1], slices, start)
                w0, w1, w2 = (
                    foot["weights"][0] * factor,
                    foot["weights"][1] * factor,
                    foot["weights"][2] * factor,
                )
                steps = load(ramp, 0)
                for r in range(first * room + low, first * room + high, WIDTH):
                    position = clip(steps * step + start, 0.0, float(slices))
                    values = interpolate(sums, line * sums.shape[1], position, (WIDTH - 1) * step)
                    rise = values - shift_in(previous, values)
                    store(totals, r, load(totals, r) + rise * w0)
                    store(totals, r + room, load(totals, r + room) + rise * w1)
                    store(totals, r + 2 * room, load(totals, r + 2 * room) + rise * w2)
                    previous, steps = values, steps + float(WIDTH)
                left, right = min(left, first), max(right, first + 3)
                bottom, top = min(bottom, low), max(top, high)
            for k in range(left, min(right, wedge["count"])):
                source = totals[k, bottom:]
                target = data[wedge["view"], wedge["cell"] + wedge["step"] * k, bottom:top]
                for r in range(len(target)):
                    target[r] += source[r]
                source[:] = 0


@kernel
def tabulate_views(data: Array, tilts: Array, sums: Array) -> None:
    """The running sum up each detector column, of the data times ``tilts``."""
    line = np.empty(data.shape[2])
    for view in range(len(data)):
        for cell in range(data.shape[1]):
            values, factors = data[view, cell], tilts[view % len(tilts), cell]
            for r in range(len(line)):
                line[r] = values[r] * factors[r]
            tabulate_line(line, sums[view, cell])


@bare_kernel
def back_project(
    sums: Array,
    first_view: int,
    rows: int,
    tiles: Array,
    wedges: Array,
    knots: Array,
    gains: Array,
    axial: Array,
    curved: bool,
    by_distance: bool,
    work: tuple[Array, ...],
    image: Array,
) -> None:
    """Add the transpose of `project` to ``image``, from the running sums of some views."""
    slices, cells, pitch = image.shape[2], sums.shape[1], sums.shape[2]
    mixed, totals, ramp, found = work
    for tile in tiles:
        for w, wedge in enumerate(wedges):
            place, apart, last = axial[wedge["view"]], wedge["step"] * pitch, wedge["count"] - 1
            base = ((wedge["view"] - first_view) * cells + wedge["cell"]) * pitch
            for foot in found[
                : footprints(wedge, knots[w], gains[w], place, curved, tile, by_distance, found)
            ]:
                ratio, step, first = foot["ratio"], foot["step"], foot["first"]
                origin, factor = place[6] - ratio * place[5], step if by_distance else 1.0
                a, b, c = (
                    base + first * apart,
                    base + min(first + 1, last) * apart,
                    base + min(first + 2, last) * apart,
                )
                w0, w1, w2 = (
                    foot["weights"][0] * factor,
                    foot["weights"][1] * factor,
                    foot["weights"][2] * factor,
                )
                bottom, top = _covered(origin - 1e-6, ratio + 2e-6, slices, rows)
                for r in range(bottom, top + 1, WIDTH):
                    store(
                        mixed,
                        r,
                        load(sums, a + r) * w0 + load(sums, b + r) * w1 + load(sums, c + r) * w2,
                    )

                low, high = _covered(-origin * step, step, rows, slices)
                start = origin + low * ratio
                previous = _sum_at(mixed, 0, rows, start)
                column = ((foot["x"] - tile[0]) * TILE + foot["y"] - tile[2]) * totals.shape[1]
                steps = load(ramp, 0)
                for z in range(column + low, column + high, WIDTH):
                    position = clip(steps * ratio + start, 0.0, float(rows))
                    values = interpolate(mixed, 0, position, (WIDTH - 1) * ratio)
                    store(totals, z, load(totals, z) + (values - shift_in(previous, values)))
                    previous, steps = values, steps + float(WIDTH)
        for x in range(tile[0], tile[1]):
            for y in range(tile[2], tile[3]):
                voxels, sum_ = image[x, y], totals[(x - tile[0]) * TILE + y - tile[2]]
                for z in range(slices):
                    voxels[z] += sum_[z]
                sum_[:] = 0
