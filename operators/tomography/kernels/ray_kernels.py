"""The projector's weights for one ray at a time: for the matrix, for their squares, and for ART."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.compiled import kernel, reducing_kernel
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.kernels.wedges import fill_gains, fill_knots


@kernel
def fill_ray(
    wedge: np.void,
    low_knot: float,
    high_knot: float,
    gain: float,
    shape: tuple[int, int],
    pixels: Array,
    weights: Array,
) -> int:
    """Write one cell's flat pixel indices and weights, and return how many there are.

    Every line gets the same number of entries (taps), enough for the line where the ray is widest.
    So the loop has no branch and vectorises. The spare entries have zero weight: see `drop_zeros`.
    """
    axis = wedge["axis"]
    start = wedge["start"]
    lines = max(wedge["stop"] - wedge["start"], 0)
    length = float(shape[1 - axis])
    spread = wedge["spread"]
    shear = wedge["shear"]
    line_stride = float(shape[1]) if axis == 0 else 1.0
    pixel_stride = 1.0 if axis == 0 else float(shape[1])
    first = start - wedge["reference"]
    widest = (high_knot - low_knot) * (1 + max(spread * first, spread * (first + lines - 1)))
    taps = int(min(widest + 2, length))
    for tap in range(taps):
        tap_pixels = pixels[tap * lines :]
        tap_weights = weights[tap * lines :]
        for n in range(lines):
            t = first + n
            scale = 1 + spread * t
            origin = shear * t
            low = max(low_knot * scale + origin, 0.0)
            high = min(high_knot * scale + origin, length)
            left = np.floor(low) + tap
            overlap = max(min(high, left + 1) - max(low, left), 0.0)
            tap_weights[n] = overlap * gain / scale
            pixel = (start + n) * line_stride + min(left, length - 1) * pixel_stride
            tap_pixels[n] = np.int32(pixel)
    return taps * lines


@kernel
def drop_zeros(pixels: Array, weights: Array, count: int) -> int:
    """Move the entries of positive weight to the front, and return how many there are."""
    kept = np.uint64(0)
    for n in range(count):
        weight = weights[n]
        pixels[kept] = pixels[n]
        weights[kept] = weight
        kept += np.uint64(1 if weight > 0 else 0)
    return np.int64(kept)  # type: ignore[return-value]


@kernel
def ray_buffers(edges: Array, shape: tuple[int, int]) -> tuple[Array, Array, Array, Array]:
    """Room for a wedge's knots and gains, and for the pixels and weights of any one ray."""
    size = shape[0] * shape[1]
    room = edges.shape[2]
    return np.empty(room), np.empty(room), np.empty(size, np.uint32), np.empty(size)


@kernel
def fill_matrix(
    wedges: Array, edges: Array, shape: tuple[int, int], ends: Array, indices: Array, values: Array
) -> None:
    """Fill the rows of a CSR matrix. Row i ends at ``ends[i]`` in ``indices`` and ``values``.

    If ``values`` is empty, only write the size of each row to ``ends``.
    """
    knots, gains, pixels, weights = ray_buffers(edges, shape)
    for wedge in wedges:
        fill_knots(wedge, edges, knots)
        fill_gains(wedge, knots, gains, False)
        for k in range(wedge["count"]):
            row = wedge["view"] * (edges.shape[2] - 1) + wedge["cell"] + wedge["step"] * k
            found = fill_ray(wedge, knots[k], knots[k + 1], gains[k], shape, pixels, weights)
            found = drop_zeros(pixels, weights, found)
            if len(values) == 0:
                ends[row] = found
            else:
                for n in range(found):
                    indices[ends[row] - found + n] = pixels[n]
                    values[ends[row] - found + n] = weights[n]


@kernel
def back_project_squares(
    data: Array, wedges: Array, edges: Array, shape: tuple[int, int], image: Array
) -> None:
    """Add ``data[view, cell, slice]`` to ``image[pixel, slice]``, with the squares of the weights."""
    knots, gains, pixels, weights = ray_buffers(edges, shape)
    for wedge in wedges:
        fill_knots(wedge, edges, knots)
        fill_gains(wedge, knots, gains, False)
        for k in range(wedge["count"]):
            view = wedge["view"]
            cell = wedge["cell"] + wedge["step"] * k
            found = fill_ray(wedge, knots[k], knots[k + 1], gains[k], shape, pixels, weights)
            for n in range(drop_zeros(pixels, weights, found)):
                for z in range(image.shape[1]):
                    image[pixels[n], z] += weights[n] ** 2 * data[view, cell, z]


@reducing_kernel
def kaczmarz(
    image: Array, wedges: Array, edges: Array, data: Array, usable: Array, relaxation: float
) -> None:
    """Move ``image`` onto each usable ray's hyperplane in turn, cells in rising order."""
    flat = image.ravel()
    knots, gains, pixels, weights = ray_buffers(edges, image.shape)
    for wedge in wedges:
        fill_knots(wedge, edges, knots)
        fill_gains(wedge, knots, gains, False)
        for turn in range(wedge["count"]):
            k = turn if wedge["step"] > 0 else wedge["count"] - 1 - turn
            ray = wedge["view"], wedge["cell"] + wedge["step"] * k
            if not usable[ray]:
                continue
            found = fill_ray(wedge, knots[k], knots[k + 1], gains[k], image.shape, pixels, weights)
            projection = 0.0
            squares = 0.0
            for n in range(found):
                projection += weights[n] * flat[pixels[n]]
                squares += weights[n] ** 2
            if squares > 0:
                step = relaxation * (data[ray] - projection) / squares
                for n in range(found):
                    flat[pixels[n]] += step * weights[n]
