"""Distance-driven projection of one plane (De Man and Basu 2004, Phys. Med. Biol. 49, 2463).

On each line of pixels, a cell receives the mean of the line between its two boundary rays, times
its path length. That mean is a difference of the line's running sum, which is piecewise linear.
The transpose is the same overlap seen from the pixel: a difference of the view's running sum. So
both directions look values up in a table, and their cost does not depend on the ratio of the cell
size to the pixel size.

Running sums are float64 whatever the data are, because differences of float32 sums lose three
digits. With ``by_distance`` every weight is divided by the distance to the source, as FBP needs.
"""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.compiled import bare_kernel, kernel
from odlrecon.operators.support.lanes import (
    SPARE,
    WIDTH,
    clip,
    interpolate,
    lines_at,
    load,
    shift_in,
    splat,
    store,
)
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.kernels.wedges import fill_gains, fill_knots

_BLOCK = 64  # lines whose running sums stay in the cache while every wedge reads them
_FRACTION = 36  # binary places of a fixed-point position
_ONE = 1 << _FRACTION


@kernel
def project(image: Array, wedges: Array, edges: Array, by_distance: bool, data: Array) -> None:
    """Add to ``data`` the projection of ``image`` by wedges that all cross its rows."""
    lines, length = image.shape
    sums = np.zeros((_BLOCK, length + 1 + SPARE))
    scale = np.empty(_BLOCK)
    origin = np.empty(_BLOCK)
    weight = np.empty(_BLOCK)
    room = edges.shape[2] + WIDTH
    knots = np.zeros(room)
    gains = np.empty(room)
    totals = np.empty(room)

    for top in range(0, lines, _BLOCK):
        for j in range(min(_BLOCK, lines - top)):
            tabulate_line(image[top + j], sums[j])
        for wedge in wedges:
            start = max(wedge["start"] - top, 0)
            stop = min(wedge["stop"] - top, _BLOCK)
            if start >= stop:
                continue
            low, high = np.inf, -np.inf  # the knots whose rays meet this block
            for j in range(start, stop):
                t = top + j - wedge["reference"]
                scale[j] = 1 + wedge["spread"] * t
                origin[j] = wedge["shear"] * t
                inverse = 1 / scale[j]
                weight[j] = inverse * inverse if by_distance else inverse
                low = min(low, -origin[j] * inverse)
                high = max(high, (length - origin[j]) * inverse)
            fill_knots(wedge, edges, knots)
            fill_gains(wedge, knots, gains, by_distance)
            first = max(count_below(knots, wedge["count"], low) - 1, 0)
            last = count_below(knots, wedge["count"], high)

            knots[wedge["count"] : wedge["count"] + WIDTH] = knots[wedge["count"]]
            _sum_along_rays(sums, start, stop, scale, origin, weight, knots, first, last, totals)

            cells = data[wedge["view"], wedge["cell"] :: wedge["step"]]
            for k in range(np.uint64(first), np.uint64(last)):  # unsigned: no test for wrap-around
                cells[k] += gains[k] * (totals[k + np.uint64(1)] - totals[k])


@bare_kernel
def _sum_along_rays(
    sums: Array,
    start: int,
    stop: int,
    scale: Array,
    origin: Array,
    weight: Array,
    knots: Array,
    first: int,
    last: int,
    totals: Array,
) -> None:
    """For each boundary ray, add up the weighted running sums where it crosses lines ``start:stop``."""
    widest = max(scale[start], scale[stop - 1])
    length = sums.shape[1] - SPARE - 1.0
    for k in range(first, last + 1, WIDTH):
        knot = load(knots, k)
        total = splat(0.0)
        span = (knots[k + WIDTH - 1] - knots[k]) * widest
        for j in range(np.uint64(start), np.uint64(stop)):
            position = clip(knot * scale[j] + origin[j], 0.0, length)
            values = interpolate(sums, np.int64(j) * sums.shape[1], position, span)
            total = total + values * weight[j]
        store(totals, k, total)


@bare_kernel
def tabulate_line(line: Array, sums: Array) -> None:
    """The running sum of a line at each pixel edge. ``sums[0]`` must be zero."""
    total = 0.0
    for i in range(len(line)):
        total += line[i]
        sums[i + 1] = total


@kernel
def count_below(rising: Array, count: int, value: float) -> int:
    """How many of the first ``count`` sorted entries are below ``value``."""
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        if rising[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def back_project(
    data: Array, wedges: Array, edges: Array, by_distance: bool, top: int, block: Array
) -> None:
    """Add the transpose of `project` to ``block``, the float64 image rows from ``top`` on."""
    lines, length = block.shape
    knots = np.empty(edges.shape[2])
    gains = np.empty(edges.shape[2])
    sums = np.empty((edges.shape[2] + 1, 2))
    finder = np.empty(0, np.int64)
    ramp = np.arange(float(WIDTH))

    for wedge in wedges:
        start = max(wedge["start"], top)
        stop = min(wedge["stop"], top + lines)
        if start >= stop:
            continue
        count = wedge["count"]
        fill_knots(wedge, edges, knots)
        fill_gains(wedge, knots, gains, by_distance)
        total, narrowest = _tabulate_view(data[wedge["view"]], wedge, knots, gains, sums)
        bin_width = 0.999 * narrowest
        bins = int((knots[count] - knots[0]) / bin_width) + 3
        if bins > len(finder):
            finder = np.empty(2 * bins, np.int64)
        _fill_finder(knots, count, bin_width, finder[:bins])

        for j in range(start, stop):
            t = j - wedge["reference"]
            scale = 1 + wedge["spread"] * t
            origin = wedge["shear"] * t
            inverse = 1 / scale
            weight = inverse if by_distance else 1.0
            # The pixel edges first <= i <= last lie inside the wedge. Edge i closes pixel i - 1.
            first = int(np.ceil(min(max(knots[0] * scale + origin, 0.0), length + 1.0)))
            last = int(np.floor(max(min(knots[count] * scale + origin, float(length)), -1.0)))
            offset = -origin * inverse
            # The edge's position among the finder's bins, in fixed point, and its step per pixel.
            where = int(((first * inverse + offset - knots[0]) / bin_width + 1) * _ONE)
            stride = int(min(inverse / bin_width, bins) * _ONE + 0.5)
            row = block[j - top]
            i = first
            before = 0.0  # the running sum at the previous edge
            if i == 0 and last >= 0:
                before = _line_at(sums, _find(finder, where), offset)
                i = 1
                where += stride
            if i + WIDTH - 1 <= last:
                previous = splat(before)
                edge = load(ramp, 0) + float(i)
                while i + WIDTH - 1 <= last:
                    pieces = _find_lanes(finder, where, stride)
                    values = lines_at(sums, pieces, edge * inverse + offset)
                    pixels = load(row, i - 1)
                    rise = values - shift_in(previous, values)
                    store(row, i - 1, pixels + rise * weight)
                    previous = values
                    edge = edge + float(WIDTH)
                    i += WIDTH
                    where += WIDTH * stride
                before = _line_at(sums, _find(finder, where - stride), (i - 1) * inverse + offset)
            while i <= last:
                value = _line_at(sums, _find(finder, where), i * inverse + offset)
                row[i - 1] += (value - before) * weight
                i += 1
                where += stride
                before = value
            if 0 < i <= length:
                row[i - 1] += (total - before) * weight


@kernel
def _tabulate_view(
    view: Array, wedge: np.void, knots: Array, gains: Array, sums: Array
) -> tuple[float, float]:
    """Write the running sum of a wedge's data. Return its total and the narrowest cell's width.

    The sum is linear between knots. Each row of ``sums`` is the intercept and slope of one piece.
    """
    total = 0.0
    narrowest = np.inf
    count = wedge["count"]
    sums[0, 0] = 0.0
    sums[0, 1] = 0.0
    for k in range(count):
        slope = gains[k] * view[wedge["cell"] + wedge["step"] * k]
        width = knots[k + 1] - knots[k]
        sums[k + 1, 0] = total - slope * knots[k]
        sums[k + 1, 1] = slope
        total += slope * width
        narrowest = min(narrowest, width)
    sums[count + 1, 0] = total
    sums[count + 1, 1] = 0.0
    return total, narrowest


@kernel
def _fill_finder(knots: Array, count: int, bin_width: float, finder: Array) -> None:
    """Tabulate which piece a position falls in, for knots that are not evenly spaced.

    The bins are narrower than any cell, so each holds at most one knot. `_find` adds a bin's entry
    to a fixed-point position in that bin. The sum carries into the integer part exactly when the
    position is past the knot. The integer part is then the number of knots passed.
    """
    done = 0
    unit = _ONE / bin_width
    for k in range(count + 1):
        where = int((knots[k] - knots[0]) * unit) + _ONE
        while done < where >> _FRACTION:
            finder[done] = (k - done) * _ONE
            done += 1
        finder[done] = (k + 1) * _ONE - where
        done += 1
    for rest in range(done, len(finder)):
        finder[rest] = (count + 1 - rest) * _ONE


@kernel
def _find(finder: Array, where: int) -> int:
    """The piece that holds the fixed-point position ``where``."""
    return (where + finder[np.uint64(where >> _FRACTION)]) >> _FRACTION


@kernel
def _find_lanes(finder: Array, where: int, stride: int) -> tuple[int, ...]:
    """The pieces of eight evenly spaced positions, one for each lane."""
    return (
        _find(finder, where),
        _find(finder, where + stride),
        _find(finder, where + 2 * stride),
        _find(finder, where + 3 * stride),
        _find(finder, where + 4 * stride),
        _find(finder, where + 5 * stride),
        _find(finder, where + 6 * stride),
        _find(finder, where + 7 * stride),
    )


@kernel
def _line_at(sums: Array, piece: int, at: float) -> float:
    """The value of one linear piece of the running sum."""
    return sums[piece, 0] + sums[piece, 1] * at


@kernel
def add_transposed(source: Array, target: Array, left: int) -> None:
    """Add ``source.T`` to the columns of ``target`` from ``left`` on, in strips that fit the cache."""
    for strip in range(0, len(source), 8):
        rows = source[strip : strip + 8]
        for i in range(source.shape[1]):
            cells = target[i, left + strip :]
            for j in range(len(rows)):
                cells[j] += rows[j, i]
