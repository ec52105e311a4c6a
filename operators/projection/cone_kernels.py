"""Separable-footprint projection of a cone beam (Long, Fessler and Balter 2010, IEEE TMI 29, 1839).

A voxel's weight is its column's distance-driven weight in the plane, times the share of a detector
row that its magnified height covers. So each column of voxels is resampled along z once per view,
by differences of a running sum as in the plane, and then added to the two or three cells it meets.

``axial[view]`` places the rows. With ``s = (x, y) − axial[:2]`` from the source to the column, in
pixels, the distance is ``s · axial[2:4]`` to a flat detector's normal, or ``|s * axial[2:4]|`` for
a cylinder. There are ``axial[4] / distance`` rows per slice, and the source is level with the slice
coordinate ``axial[5]`` and the row coordinate ``axial[6]``.
"""

import numpy as np

from odlrecon.operators.arrays import Array
from odlrecon.operators.compiled import inlined_kernel, kernel
from odlrecon.operators.lanes import WIDTH, clip, load, piecewise_at, shift_in, splat, store
from odlrecon.operators.projection.plane_kernels import count_below, tabulate_line

TILE = 16  # columns along each side of the block that stays in the cache


@inlined_kernel
def rows_per_slice(axial: Array, curved: bool, x: int, y: int) -> float:
    u, v = (x + 0.5 - axial[0]) * axial[2], (y + 0.5 - axial[1]) * axial[3]
    return axial[4] / max(np.sqrt(u * u + v * v) if curved else u + v, 1e-6)


@kernel
def footprints(
    wedge: np.void,
    knots: Array,
    gains: Array,
    tile: Array,
    by_distance: bool,
    table: Array,
    weights: Array,
) -> int:
    """The in-plane weights of a tile ``(x0, x1, y0, y1)``. Returns how many columns the wedge meets.

    A row of ``table`` is x, y, the first of the wedge's cells, their number, and where their
    ``weights`` begin.
    """
    axis, count, found, used = wedge["axis"], wedge["count"], 0, 0
    for j in range(max(tile[2 * axis], wedge["start"]), min(tile[2 * axis + 1], wedge["stop"])):
        t = j - wedge["reference"]
        inverse, origin = 1 / (1 + wedge["spread"] * t), wedge["shear"] * t
        factor, begin = inverse if by_distance else 1.0, tile[2 - 2 * axis]
        high = (begin - origin) * inverse
        k = max(count_below(knots, count, high) - 1, 0)
        for i in range(begin, tile[3 - 2 * axis]):
            low, high = max(high, knots[0]), (i + 1 - origin) * inverse
            first, start = k, used
            while low < min(high, knots[count]):
                end = min(knots[k + 1], high)
                weights[used], used, low = (end - low) * gains[k] * factor, used + 1, end
                k += knots[k + 1] <= high
            if used > start:
                table[found, axis], table[found, 1 - axis] = j, i
                table[found, 2], table[found, 3], table[found, 4] = first, used - start, start
                found += 1
    return found


@kernel
def footprint_buffers(cells: int) -> tuple[Array, Array]:
    return np.empty((TILE * TILE, 5), np.int64), np.empty(TILE * (TILE + cells + 1))


@inlined_kernel
def _covered(origin: float, step: float, inner: int, outer: int) -> tuple[int, int]:
    """Which of ``outer`` unit intervals the range ``origin`` to ``origin + inner * step`` meets."""
    return int(min(max(origin, 0.0), outer)), int(
        np.ceil(max(min(origin + inner * step, outer), 0.0))
    )


@inlined_kernel
def _resample(sums: Array, start: float, step: float, count: int, ramp: Array, out: Array) -> None:
    """``out[n]`` is the integral of a tabulated line from ``start + n step`` over one step."""
    limit, steps = len(sums) - 1.0, load(ramp, 0)
    previous = piecewise_at(sums, clip(splat(start), 0.0, limit))
    for n in range(0, count, WIDTH):
        values = piecewise_at(sums, clip(steps * step + start, 0.0, limit))
        store(out, n, values - shift_in(previous, values))
        previous, steps = values, steps + float(WIDTH)


@inlined_kernel
def _add(factor: float, source: Array, start: int, target: Array, offset: int, count: int) -> None:
    """Whole lanes are added, so both arrays have room to spare."""
    for n in range(0, count, WIDTH):
        store(target, offset + n, load(target, offset + n) + load(source, start + n) * factor)


@kernel
def project(
    image: Array,
    tiles: Array,
    wedges: Array,
    knots: Array,
    gains: Array,
    axial: Array,
    curved: bool,
    by_distance: bool,
    data: Array,
) -> None:
    """Add the projection of ``image`` to ``data``, without the factor for a ray's tilt."""
    slices, (cells, rows) = image.shape[2], data.shape[1:]
    room = rows + WIDTH
    sums, totals = np.empty((TILE, TILE, slices + 1, 2)), np.zeros((cells, room))
    column, ramp = np.empty(room), np.arange(1.0, WIDTH + 1)
    table, weights = footprint_buffers(cells)
    for tile in tiles:
        for x in range(tile[0], tile[1]):
            for y in range(tile[2], tile[3]):
                tabulate_line(image[x, y], sums[x - tile[0], y - tile[2]])
        for w, wedge in enumerate(wedges):
            place = axial[wedge["view"]]
            left, right, bottom, top = cells, 0, rows, 0
            for n in range(
                footprints(wedge, knots[w], gains[w], tile, by_distance, table, weights)
            ):
                x, y, first, count = table[n, 0], table[n, 1], table[n, 2], table[n, 3]
                ratio = rows_per_slice(place, curved, x, y)
                origin, step = place[6] - ratio * place[5], 1 / ratio
                low, high = _covered(origin, ratio, slices, rows)
                if low >= high:
                    continue
                _resample(
                    sums[x - tile[0], y - tile[2]],
                    (low - origin) * step,
                    step,
                    high - low,
                    ramp,
                    column,
                )
                for c in range(count):
                    weight = weights[table[n, 4] + c] * (1.0 if by_distance else ratio)
                    _add(weight, column, 0, totals, (first + c) * room + low, high - low)
                left, right = min(left, first), max(right, first + count)
                bottom, top = min(bottom, low), max(top, high)
            for k in range(left, right):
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
            for r in range(len(line)):
                line[r] = data[view, cell, r] * tilts[view % len(tilts), cell, r]
            tabulate_line(line, sums[view, cell])


@kernel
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
    image: Array,
) -> None:
    """Add the transpose of `project` to ``image``, from the running sums of some views."""
    slices, cells, pitch = image.shape[2], sums.shape[1], 2 * sums.shape[2]
    room = slices + WIDTH
    totals, mixed = np.zeros((TILE, TILE, room)), np.zeros((rows + WIDTH + 1, 2))
    column, ramp, line = np.empty(room), np.arange(1.0, WIDTH + 1), mixed[: rows + 1]
    table, weights = footprint_buffers(cells)
    for tile in tiles:
        for w, wedge in enumerate(wedges):
            place, view = axial[wedge["view"]], (wedge["view"] - first_view) * cells
            for n in range(
                footprints(wedge, knots[w], gains[w], tile, by_distance, table, weights)
            ):
                x, y, first, count = table[n, 0], table[n, 1], table[n, 2], table[n, 3]
                ratio = rows_per_slice(place, curved, x, y)
                origin, step = place[6] - ratio * place[5], 1 / ratio
                low, high = _covered(-origin * step, step, rows, slices)
                if low >= high:
                    continue
                bottom, top = _covered(origin, ratio, slices, rows)
                source = (view + wedge["cell"] + wedge["step"] * first) * pitch
                for r in range(2 * max(bottom - 1, 0), 2 * top + 2, WIDTH):
                    total = splat(0.0)
                    for c in range(count):
                        weight = weights[np.uint64(table[n, 4] + c)]
                        total = total + load(sums, source + c * wedge["step"] * pitch + r) * weight
                    store(mixed, r, total)
                _resample(line, origin + low * ratio, ratio, high - low, ramp, column)
                target = ((x - tile[0]) * TILE + y - tile[2]) * room + low
                _add(step if by_distance else 1.0, column, 0, totals, target, high - low)
        for x in range(tile[0], tile[1]):
            for y in range(tile[2], tile[3]):
                voxels, found = image[x, y], totals[x - tile[0], y - tile[2]]
                for z in range(slices):
                    voxels[z] += found[z]
                found[:] = 0
