"""One view of a SPECT camera: attenuation along each ray, and a blur that grows with depth.

A ray's samples are shared between two *layers* of nearby blur, in the ratio that gives the right
variance. Each layer is then blurred once. Slices are innermost, and every loop over them
vectorises.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from odlrecon.operators.support.compiled import bare_kernel, inlined_kernel, kernel
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.kernels.ray_kernels import fill_ray, ray_buffers
from odlrecon.operators.tomography.kernels.wedges import fill_gains, fill_knots

Blur: TypeAlias = tuple[float, float, Array, Array, Array]
"""sigma0, the slope, the layers' variances, and their kernels along the cells and along the slices."""


@kernel
def trace_views(
    image: Array,
    attenuation: Array,
    shape: tuple[int, int],
    wedges: Array,
    edges: Array,
    depths: Array,
    blur: Blur,
    data: Array,
    transpose: bool,
) -> None:
    """Add the projection of ``image[pixel, slice]`` to ``data[view, cell, slice]``, or back.

    ``attenuation`` has the shape of ``image``, or is empty. A sample on line j at position p of
    ``wedges[n]`` lies ``depths[n] @ (1, j, p)`` from the camera.
    """
    variances, across, along = blur[2:]
    cells, slices = data.shape[1:]
    layers = np.empty((len(variances), cells, slices), image.dtype)
    scratch = np.empty((cells, slices), image.dtype)
    work = np.empty((3, slices), image.dtype)
    knots, gains, pixels, weights = ray_buffers(edges, shape)

    for index, wedge in enumerate(wedges):
        view = data[wedge["view"]]
        fill_knots(wedge, edges, knots)
        fill_gains(wedge, knots, gains, False)
        layers[:] = 0
        if transpose:
            for layer in range(len(layers)):
                _blur(view, across[layer], along[layer], scratch, layers[layer])

        for k in range(wedge["count"]):
            found = fill_ray(wedge, knots[k], knots[k + 1], gains[k], shape, pixels, weights)
            cell = wedge["cell"] + wedge["step"] * k
            middle_knot = 0.5 * (knots[k] + knots[k + 1])
            ray = (pixels, weights, found, cell, middle_knot)
            _trace_ray(image, attenuation, wedge, ray, depths[index], blur, work, layers, transpose)

        if not transpose:
            for layer in range(len(layers)):
                _blur(layers[layer], across[layer], along[layer], scratch, view)


@bare_kernel
def _trace_ray(
    image: Array,
    attenuation: Array,
    wedge: np.void,
    ray: tuple[Array, Array, int, int, float],
    depth: Array,
    blur: Blur,
    work: Array,
    layers: Array,
    transpose: bool,
) -> None:
    """Follow one ray away from the camera. Add the image to its cell of each layer, or back."""
    pixels, weights, found, cell, knot = ray
    sigma0, slope, variances = blur[:3]
    depth0, per_line, per_pixel = depth[0], depth[1], depth[2]
    sample = work[0]
    passed = work[1]  # the transmission of the lines so far
    reaching = work[2]  # the mean transmission from the current line to the camera
    slices = work.shape[1]
    real = work.dtype.type
    lines = wedge["stop"] - wedge["start"]
    layer = 0
    passed[:] = 1
    reaching[:] = 1
    for away in range(lines):
        n = away if per_line + per_pixel * wedge["shear"] > 0 else lines - 1 - away
        if weights[n] == 0:
            continue
        j = wedge["start"] + n
        position = knot + wedge["shear"] * (j - wedge["reference"])
        distance = max(depth0 + per_line * j + per_pixel * position, 0)
        variance = (sigma0 + slope * distance) ** 2
        while layer < len(layers) - 2 and variance > variances[layer + 1]:
            layer += 1
        share = (variance - variances[layer]) / (variances[layer + 1] - variances[layer])
        far_share = real(min(max(share, 0.0), 1.0))
        near_share = real(1) - far_share
        near = layers[layer, cell]
        far = layers[layer + 1, cell]

        if len(attenuation):
            _sample(attenuation, pixels, weights, n, found, lines, sample)
            _attenuate(sample, passed, reaching)
        if transpose:
            for z in range(slices):
                sample[z] = reaching[z] * (near_share * near[z] + far_share * far[z])
            for tap in range(n, found, lines):
                if weights[tap] > 0:
                    _add(real(weights[tap]), sample, image[pixels[tap]])
        else:
            _sample(image, pixels, weights, n, found, lines, sample)
            for z in range(slices):
                sample[z] *= reaching[z]
            _add(near_share, sample, near)
            _add(far_share, sample, far)


@inlined_kernel
def _add(factor: float, source: Array, target: Array) -> None:
    for z in range(len(target)):
        target[z] += factor * source[z]


@inlined_kernel
def _sample(
    volume: Array, pixels: Array, weights: Array, n: int, found: int, lines: int, out: Array
) -> None:
    """The integral across line ``n`` of a ray from `fill_ray`."""
    weight = volume.dtype.type(weights[n])
    column = volume[pixels[n]]
    for z in range(len(out)):
        out[z] = weight * column[z]
    for tap in range(n + lines, found, lines):
        if weights[tap] > 0:
            _add(volume.dtype.type(weights[tap]), volume[pixels[tap]], out)


@inlined_kernel
def _attenuate(thickness: Array, passed: Array, reaching: Array) -> None:
    """Update the transmission so far, and find its mean across this line.

    Let m be the integral of μ across the line. (eᵐ − 1)/m is computed from its series up to m⁴. The
    error is 2e-5 at m = ½, and the transmission falls with m however large m is.
    """
    real = thickness.dtype.type
    for z in range(len(thickness)):
        m = thickness[z]
        tail = real(1 / 6) + m * (real(1 / 24) + m * real(1 / 120))
        series = real(1) + m * (real(1 / 2) + m * tail)
        through = max(passed[z] / (real(1) + m * series), real(1e-20))
        passed[z] = through
        reaching[z] = through * series


@bare_kernel
def _blur(source: Array, across: Array, along: Array, scratch: Array, target: Array) -> None:
    """Add the symmetric, separable convolution of ``source`` to ``target``, zero beyond the edges."""
    cells, slices = source.shape
    real = source.dtype.type
    scratch[:] = 0
    for cell in range(cells):
        for other in range(max(cell - len(across) + 1, 0), min(cell + len(across), cells)):
            if across[abs(other - cell)] > 0:
                _add(real(across[abs(other - cell)]), source[other], scratch[cell])
        _add(real(along[0]), scratch[cell], target[cell])
        for shift in range(1, min(len(along), slices)):
            if along[shift] > 0:
                _add(real(along[shift]), scratch[cell, shift:], target[cell, : slices - shift])
                _add(real(along[shift]), scratch[cell, : slices - shift], target[cell, shift:])
