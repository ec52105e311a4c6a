"""Separable-footprint projection of a cone beam (Long, Fessler and Balter 2010, IEEE TMI 29, 1839).

A voxel's weight is a product of two factors. One is the distance-driven weight of its column in the
plane. The other is the share of a detector row that the voxel's magnified height covers. So each
column of voxels is resampled along z once per view, by differences of a running sum as in the
plane. It is then added to the two or three cells that it meets.

``axial[view]`` holds seven numbers that place the rows:

- ``axial[:2]`` is the source's (x, y) in pixels. Let s be the vector from there to a column.
- ``axial[2:4]`` gives the column's distance from the source, as a fraction of the detector's. It is
  ``s · axial[2:4]`` for a flat detector, and ``|s * axial[2:4]|`` for a cylinder.
- ``axial[4] / distance`` is the number of rows per slice.
- ``axial[SOURCE_SLICE]`` and ``axial[SOURCE_ROW]`` are the source's height in slices and in rows.
"""

from __future__ import annotations

import math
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
SOURCE_SLICE = 5
SOURCE_ROW = 6

FOOTPRINT = np.dtype(
    [
        ("x", "i8"),
        ("y", "i8"),
        ("first", "i8"),  # the first of the three cells, counted within the wedge
        ("weights", "f8", 3),
        ("ratio", "f8"),  # rows per slice
        ("step", "f8"),  # slices per row
    ]
)
"""The weights of one column of voxels for three successive cells of a wedge.

There are always three cells, and some may have zero weight. That avoids branches that the processor
would mispredict. A wider column gets several footprints.
"""


@inlined_kernel
def rows_per_slice(axial: Array, curved: bool, x: int, y: int) -> float:
    """The height of a voxel's shadow in detector rows, for the column at (x, y)."""
    u = (x + 0.5 - axial[0]) * axial[2]
    v = (y + 0.5 - axial[1]) * axial[3]
    distance = np.sqrt(u * u + v * v) if curved else u + v
    return axial[4] / max(distance, 1e-6)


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
    axis = wedge["axis"]
    count = wedge["count"]
    n = 0
    for j in range(max(tile[2 * axis], wedge["start"]), min(tile[2 * axis + 1], wedge["stop"])):
        t = j - wedge["reference"]
        inverse = 1 / (1 + wedge["spread"] * t)
        origin = wedge["shear"] * t
        factor = inverse if by_distance else 1.0
        begin = tile[2 - 2 * axis]
        high = (begin - origin) * inverse
        k = max(count_below(knots, count, high) - 1, 0)
        for i in range(begin, tile[3 - 2 * axis]):
            low = high
            high = (i + 1 - origin) * inverse
            passed = 3  # how many of the last footprint's cells end within this pixel
            while passed == 3 and k < count:
                foot = found[np.uint64(n)]
                foot["x"] = i if axis else j
                foot["y"] = j if axis else i
                foot["first"] = k
                passed = 0
                total = 0.0
                for c in range(3):
                    left = knots[np.uint64(k + c)]
                    right = knots[np.uint64(k + c + 1)]
                    overlap = max(min(right, high) - max(left, low), 0.0)
                    foot["weights"][c] = overlap * gains[np.uint64(k + c)] * factor
                    passed += 1 if right <= high else 0
                    total += overlap
                k += passed
                n += 1 if total > 0 else 0
    for foot in found[:n]:
        foot["ratio"] = rows_per_slice(axial, curved, foot["x"], foot["y"])
        foot["step"] = 1 / foot["ratio"]
    return n


def footprint_buffer(cells: int) -> Array:
    """Room for the footprints of one tile in one wedge."""
    return np.zeros(TILE * (TILE + cells // 3 + 1), FOOTPRINT)


def scratch(slices: int, cells: int, rows: int, transpose: bool) -> tuple[Array, ...]:
    """The working arrays of `project`, or of `back_project`."""
    if transpose:
        sums = _running_sums(1, rows)
        totals = _totals(TILE * TILE, slices)
    else:
        sums = _running_sums(TILE * TILE, slices)
        totals = _totals(cells + 2, rows)
    ramp = np.arange(1.0, WIDTH + 1)
    return sums, totals, ramp, footprint_buffer(cells)


def _running_sums(lines: int, length: int) -> Array:
    """Zeros in whole lanes, with the spare entries that `interpolate` may read."""
    return aligned_zeros((lines, (length + SPARE) // WIDTH * WIDTH + WIDTH))


def _totals(lines: int, length: int) -> Array:
    """Zeros in whole lanes, with room for one more store."""
    return aligned_zeros((lines, math.ceil(length / WIDTH) * WIDTH + WIDTH))


@inlined_kernel
def _covered(origin: float, step: float, inner: int, outer: int) -> tuple[int, int]:
    """The part of ``range(outer)`` that lies between ``origin`` and ``origin + inner * step``.

    Its start is rounded down to whole lanes, so that each load reads exactly what one store wrote.
    """
    low = int(min(max(origin, 0.0), outer))
    high = int(np.ceil(max(min(origin + inner * step, outer), 0.0)))
    start = (low & -WIDTH) if low < high else high
    return start, high


@inlined_kernel
def _sum_at(sums: Array, line: int, limit: int, start: float) -> Any:
    """The running sum at position ``start``, in every lane."""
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
    slices = image.shape[2]
    rows = data.shape[2]
    sums, totals, ramp, found = work
    room = totals.shape[1]
    for tile in tiles:
        for x in range(tile[0], tile[1]):
            for y in range(tile[2], tile[3]):
                tabulate_line(image[x, y], sums[(x - tile[0]) * TILE + y - tile[2]])
        for w, wedge in enumerate(wedges):
            place = axial[wedge["view"]]
            # The cells and the rows that this tile reaches. Both ranges start empty.
            left, right = wedge["count"], 0
            bottom, top = rows, 0
            count = footprints(wedge, knots[w], gains[w], place, curved, tile, by_distance, found)
            for foot in found[:count]:
                ratio = foot["ratio"]
                step = foot["step"]
                first = foot["first"]
                origin = place[SOURCE_ROW] - ratio * place[SOURCE_SLICE]
                factor = 1.0 if by_distance else ratio
                low, high = _covered(origin, ratio, slices, rows)
                line = (foot["x"] - tile[0]) * TILE + foot["y"] - tile[2]
                start = (low - origin) * step
                previous = _sum_at(sums, line * sums.shape[1], slices, start)
                w0 = foot["weights"][0] * factor
                w1 = foot["weights"][1] * factor
                w2 = foot["weights"][2] * factor
                steps = load(ramp, 0)
                for r in range(first * room + low, first * room + high, WIDTH):
                    position = clip(steps * step + start, 0.0, float(slices))
                    values = interpolate(sums, line * sums.shape[1], position, (WIDTH - 1) * step)
                    rise = values - shift_in(previous, values)
                    store(totals, r, load(totals, r) + rise * w0)
                    store(totals, r + room, load(totals, r + room) + rise * w1)
                    store(totals, r + 2 * room, load(totals, r + 2 * room) + rise * w2)
                    previous = values
                    steps = steps + float(WIDTH)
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
    """Write the running sum of ``data * tilts`` along each detector column."""
    line = np.empty(data.shape[2])
    for view in range(len(data)):
        for cell in range(data.shape[1]):
            values = data[view, cell]
            factors = tilts[view % len(tilts), cell]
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
    slices = image.shape[2]
    cells = sums.shape[1]
    room = sums.shape[2]
    mixed, totals, ramp, found = work
    for tile in tiles:
        for w, wedge in enumerate(wedges):
            place = axial[wedge["view"]]
            apart = wedge["step"] * room
            last = wedge["count"] - 1
            base = ((wedge["view"] - first_view) * cells + wedge["cell"]) * room
            count = footprints(wedge, knots[w], gains[w], place, curved, tile, by_distance, found)
            for foot in found[:count]:
                ratio = foot["ratio"]
                step = foot["step"]
                first = foot["first"]
                origin = place[SOURCE_ROW] - ratio * place[SOURCE_SLICE]
                factor = step if by_distance else 1.0

                # Mix the running sums of the three cells, which begin at a, b and c.
                a = base + first * apart
                b = base + min(first + 1, last) * apart
                c = base + min(first + 2, last) * apart
                w0 = foot["weights"][0] * factor
                w1 = foot["weights"][1] * factor
                w2 = foot["weights"][2] * factor
                bottom, top = _covered(origin - 1e-6, ratio + 2e-6, slices, rows)
                for r in range(bottom, top + 1, WIDTH):
                    mix = load(sums, a + r) * w0 + load(sums, b + r) * w1 + load(sums, c + r) * w2
                    store(mixed, r, mix)

                # Each voxel gets the rise of that sum between its bottom and its top.
                low, high = _covered(-origin * step, step, rows, slices)
                start = origin + low * ratio
                previous = _sum_at(mixed, 0, rows, start)
                column = ((foot["x"] - tile[0]) * TILE + foot["y"] - tile[2]) * totals.shape[1]
                steps = load(ramp, 0)
                for z in range(column + low, column + high, WIDTH):
                    position = clip(steps * ratio + start, 0.0, float(rows))
                    values = interpolate(mixed, 0, position, (WIDTH - 1) * ratio)
                    store(totals, z, load(totals, z) + (values - shift_in(previous, values)))
                    previous = values
                    steps = steps + float(WIDTH)
        for x in range(tile[0], tile[1]):
            for y in range(tile[2], tile[3]):
                voxels = image[x, y]
                total = totals[(x - tile[0]) * TILE + y - tile[2]]
                for z in range(slices):
                    voxels[z] += total[z]
                total[:] = 0
