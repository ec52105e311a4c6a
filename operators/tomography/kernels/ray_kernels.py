"""The projector's weights written out ray by ray, and the kernels that need them so."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.compiled import bare_kernel, kernel, reducing_kernel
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

    Every line gets as many entries as the widest needs, so that the loop has no branch and
    vectorises. The spare entries have zero weight: see `drop_zeros`.
    """
    axis, start, lines = wedge["axis"], wedge["start"], max(wedge["stop"] - wedge["start"], 0)
    length, spread, shear = float(shape[1 - axis]), wedge["spread"], wedge["shear"]
    line_stride, pixel_stride = (float(shape[1]), 1.0) if axis == 0 else (1.0, float(shape[1]))
    first = start - wedge["reference"]
    widest = (high_knot - low_knot) * (1 + max(spread * first, spread * (first + lines - 1)))
    taps = int(min(widest + 2, length))
    for tap in range(taps):
        tap_pixels, tap_weights = pixels[tap * lines :], weights[tap * lines :]
        for n in range(lines):
            t = first + n
            scale, origin = 1 + spread * t, shear * t
            low, high = max(low_knot * scale + origin, 0.0), min(high_knot * scale + origin, length)
            left = np.floor(low) + tap
            tap_weights[n] = max(min(high, left + 1) - max(low, left), 0.0) * gain / scale
            tap_pixels[n] = np.int32(
                (start + n) * line_stride + min(left, length - 1) * pixel_stride
            )
    return taps * lines


@kernel
def drop_zeros(pixels: Array, weights: Array, count: int) -> int:
    kept = np.uint64(0)
    for n in range(count):
        pixels[kept], weights[kept] = pixels[n], weights[n]
        kept += np.uint64(weights[n] > 0)
    return np.int64(kept)  # type: ignore[return-value]


@kernel
def ray_buffers(edges: Array, shape: tuple[int, int]) -> tuple[Array, Array, Array, Array]:
    """Room for a wedge's knots and gains, and for the pixels and weights of any one ray."""
    size, room = shape[0] * shape[1], edges.shape[2]
    return np.empty(room), np.empty(room), np.empty(size, np.uint32), np.empty(size)


@kernel
def fill_matrix(
    wedges: Array, edges: Array, shape: tuple[int, int], ends: Array, indices: Array, values: Array
) -> None:
    """With empty ``values``, write each row's size to ``ends``. Else fill rows that end there."""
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
def trace_stack(
    image: Array,
    wedges: Array,
    edges: Array,
    shape: tuple[int, int],
    data: Array,
    transpose: bool,
    power: int,
) -> None:
    """Add the projection of ``image[pixel, slice]`` to ``data[view, cell, slice]``, or back.

    The weights are raised to ``power``, 1 or 2. The slices share each weight, so the innermost loop
    runs over them and vectorises.
    """
    knots, gains, pixels, weights = ray_buffers(edges, shape)
    rounded = np.empty(len(weights), image.dtype)
    for wedge in wedges:
        fill_knots(wedge, edges, knots)
        fill_gains(wedge, knots, gains, False)
        for k in range(wedge["count"]):
            ray = data[wedge["view"], wedge["cell"] + wedge["step"] * k]
            found = fill_ray(wedge, knots[k], knots[k + 1], gains[k], shape, pixels, weights)
            found = drop_zeros(pixels, weights, found)
            for n in range(found):
                rounded[n] = weights[n] if power == 1 else weights[n] ** 2
            _trace_ray(image, pixels, rounded, found, ray, transpose)


@bare_kernel
def _trace_ray(
    image: Array, pixels: Array, weights: Array, count: int, ray: Array, transpose: bool
) -> None:
    """Four entries at a time, so that the ray's sums are loaded and stored a quarter as often."""
    whole = 0 if transpose else count - count % 4
    for n in range(0, whole, 4):
        a, b, c, d = (
            image[pixels[n]],
            image[pixels[n + 1]],
            image[pixels[n + 2]],
            image[pixels[n + 3]],
        )
        wa, wb, wc, wd = weights[n], weights[n + 1], weights[n + 2], weights[n + 3]
        for z in range(len(ray)):
            ray[z] += wa * a[z] + wb * b[z] + wc * c[z] + wd * d[z]
    for n in range(whole, count):
        source, target = (ray, image[pixels[n]]) if transpose else (image[pixels[n]], ray)
        weight = weights[n]
        for z in range(len(ray)):
            target[z] += weight * source[z]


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
            projection = squares = 0.0
            for n in range(found):
                projection += weights[n] * flat[pixels[n]]
                squares += weights[n] ** 2
            if squares > 0:
                step = relaxation * (data[ray] - projection) / squares
                for n in range(found):
                    flat[pixels[n]] += step * weights[n]
