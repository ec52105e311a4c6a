"""Multiply by the similarities ``exp(−(aᵢ − aⱼ)² / h²)`` in a window, without storing them.

Grey values are in units of h here. The Gaussian factorises over evenly spaced levels t,

    exp(−(a − b)²) ∝ Σₜ exp(−2 (a − t)²) · exp(−2 (b − t)²),

with an error of 1e-4 when the levels are ½ apart. A product is then a box sum at each level. Each
pixel takes part in only the 16 levels around its value. The levels are grouped in *buckets* of
eight, which is one vector of lanes, so each pixel uses two buckets.
"""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.compiled import kernel, reducing_kernel
from odlrecon.operators.support.lanes import WIDTH, lane_sum, load, splat, store
from odlrecon.operators.support.types import Array

_LEVEL_STEP = 0.5
_LARGEST_EXPONENT = 40  # exp(−40) is negligible
REACH = 3.0
"""Pixels are similar if they differ by less than this many h, where the Gaussian is 1.2e-4."""


def levels_of(image: Array) -> tuple[Array, Array]:
    """Each pixel's first bucket, and its factors ``exp(−2 (a − t)²)`` at its 16 levels t.

    Buckets that no pixel uses are left out of the numbering.
    """
    position = (image - image.min()) / _LEVEL_STEP + (WIDTH - 1) / 2
    first = np.floor((position - (WIDTH - 1) / 2) / WIDTH)
    position_in_bucket = (position - WIDTH * first).astype(np.float32)
    distance = position_in_bucket[..., None] - np.arange(2 * WIDTH, dtype=np.float32)
    distance *= distance
    distance *= -2 * _LEVEL_STEP**2
    factors = np.exp(np.maximum(distance, -_LARGEST_EXPONENT, out=distance), out=distance)
    occupied = np.unique(first)
    used = np.union1d(occupied, occupied + 1)
    return used.searchsorted(first).astype(np.uint32), factors


@kernel
def multiply_by_levels(
    buckets: Array,
    factors: Array,
    count: int,
    radius: int,
    x: Array,
    start: int,
    stop: int,
    out: Array,
) -> None:
    """Rows ``start:stop`` of the product, up to a constant factor.

    ``columns`` holds each column's sum over the window's rows. A bucket's sum over the window's
    columns is brought up to date only when a pixel needs it (Perreault and Hébert 2007, IEEE
    Trans. Image Process. 16, 2389), so the cost does not grow with the number of levels.
    """
    rows, length = x.shape
    padded = length + 2 * radius + 1
    columns = np.zeros(count * padded * WIDTH)
    boxes = np.empty(count * WIDTH)
    box_at = np.empty(count, np.int64)  # the column at which each bucket's box sum was last updated
    for i in range(max(start - radius, 0), min(start + radius, rows)):
        _add_row(buckets[i], factors[i], x[i], 1.0, padded, radius + 1, columns)
    for i in range(start, stop):
        if i + radius < rows:
            k = i + radius
            _add_row(buckets[k], factors[k], x[k], 1.0, padded, radius + 1, columns)
        box_at[:] = -padded
        row_buckets = buckets[i]
        row_factors = factors[i]
        row_out = out[i]
        for j in range(length):
            total = splat(0.0)
            for half in range(2):
                bucket = np.int64(row_buckets[j]) + half
                base = bucket * padded
                known = box_at[np.uint64(bucket)]
                if j - known <= radius:
                    box = load(boxes, bucket * WIDTH)
                    for c in range(base + known + 1, base + j + 1):
                        entering = load(columns, (c + 2 * radius + 1) * WIDTH)
                        box = box + (entering - load(columns, c * WIDTH))
                else:
                    box = splat(0.0)
                    for c in range(base + j + 1, base + j + 2 * radius + 2):
                        box = box + load(columns, c * WIDTH)
                store(boxes, bucket * WIDTH, box)
                box_at[np.uint64(bucket)] = j
                total = total + box * load(row_factors, (2 * j + half) * WIDTH)
            row_out[j] = lane_sum(total)
        if i - radius >= 0:
            k = i - radius
            _add_row(buckets[k], factors[k], x[k], -1.0, padded, radius + 1, columns)


@kernel
def _add_row(
    buckets: Array, factors: Array, x: Array, sign: float, padded: int, margin: int, columns: Array
) -> None:
    """Add one row of the image to the column sums, or subtract it if ``sign`` is −1."""
    for j in range(len(x)):
        value = sign * np.float64(x[j])
        for half in range(2):
            where = ((np.int64(buckets[j]) + half) * padded + margin + j) * WIDTH
            column = load(columns, where)
            factor = load(factors, (2 * j + half) * WIDTH)
            store(columns, where, column + factor * value)


@kernel
def multiply_directly(
    image: Array, radius: int, x: Array, start: int, stop: int, out: Array
) -> None:
    """Rows ``start:stop`` of the product, by a loop over each window."""
    rows, length = x.shape
    for i in range(start, stop):
        for j in range(length):
            total = 0.0
            for m in range(max(i - radius, 0), min(i + radius + 1, rows)):
                for n in range(max(j - radius, 0), min(j + radius + 1, length)):
                    square = (image[i, j] - image[m, n]) ** 2
                    if square < _LARGEST_EXPONENT:
                        total += np.exp(-square) * x[m, n]
            out[i, j] = total


@kernel
def lacking_pixels(image: Array, radius: int, needed: int) -> Array:
    """Which pixels have fewer than ``needed`` similar ones in their window."""
    rows, length = image.shape
    lacking = np.zeros(image.shape, np.bool_)
    for i in range(rows):
        for j in range(length):
            count = 0
            value = image[i, j]
            for m in range(max(i - radius, 0), min(i + radius + 1, rows)):
                line = image[m, max(j - radius, 0) : j + radius + 1]
                for n in range(len(line)):
                    count += 1 if abs(line[n] - value) < REACH else 0
                if count >= needed:
                    break
            lacking[i, j] = count < needed
    return lacking


@kernel
def grow_windows(
    image: Array,
    steepness: Array,
    pixels: Array,
    order: Array,
    needed: int,
    starts: Array,
    indices: Array,
    values: Array,
) -> None:
    """Sparse rows for ``pixels``, each with the smallest window that holds enough similar ones.

    Similar pixels differ by less than `REACH` in value, and by less than 1 in ``steepness``.
    ``order`` sorts the pixels by value, so those of similar value are consecutive in it. If
    ``values`` is empty, each row's size is written to ``starts[1:]``. Otherwise the rows are filled
    in, and each is scaled to add up to 1.
    """
    length = image.shape[1]
    flat = image.ravel()
    rising = flat[order]
    rows = (order // length).astype(np.int32)
    columns = (order % length).astype(np.int32)
    slopes = steepness.ravel()[order]
    never = max(image.shape)  # the distance given to a pixel of another steepness
    at_distance = np.empty(never + 1, np.int64)
    distances = np.empty(len(order), np.uint32)
    for row, pixel in enumerate(pixels):
        value = flat[pixel]
        i = np.int32(pixel // length)
        j = np.int32(pixel % length)
        low = np.searchsorted(rising, value - REACH, "right")
        high = np.searchsorted(rising, value + REACH)
        near_rows = rows[low:high]
        near_columns = columns[low:high]
        near_slopes = slopes[low:high]
        slope = steepness[i, j]
        for k in range(high - low):
            distance = max(abs(near_rows[k] - i), abs(near_columns[k] - j))
            distances[k] = distance if abs(near_slopes[k] - slope) < 1 else never
        at_distance[:] = 0
        for k in range(high - low):
            at_distance[distances[k]] += 1
        radius = 0
        count = at_distance[0]
        while count < min(needed, high - low - at_distance[never]):
            radius += 1
            count += at_distance[radius]
        if len(values) == 0:
            starts[row + 1] = count
            continue
        entry = starts[row]
        for k in range(high - low):
            if distances[k] <= radius:
                indices[entry] = order[low + k]
                values[entry] = np.exp(-((rising[low + k] - value) ** 2))
                entry += 1
        values[starts[row] : entry] /= values[starts[row] : entry].astype(np.float64).sum()


@reducing_kernel
def gather_rows(
    pixels: Array, starts: Array, indices: Array, values: Array, x: Array, out: Array
) -> None:
    """Multiply ``x`` by the sparse rows, and write the results to ``out[pixels]``."""
    for row, pixel in enumerate(pixels):
        total = 0.0
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += np.float64(values[entry]) * x[indices[entry]]
        out[pixel] = total


@kernel
def scatter_rows(
    pixels: Array, starts: Array, indices: Array, values: Array, y: Array, out: Array
) -> None:
    """Multiply ``y[pixels]`` by the transpose of the sparse rows, and add the result to ``out``."""
    for row, pixel in enumerate(pixels):
        value = np.float64(y[pixel])
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            out[indices[entry]] += values[entry] * value
