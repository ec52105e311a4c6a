"""Treating a symmetric operator as a convolution near one point."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.fft

from odlrecon.operators.support.compiled import thread_count
from odlrecon.operators.support.types import Array


def impulse(shape: tuple[int, ...], point: tuple[int, ...], dtype: np.dtype) -> Array:
    image = np.zeros(shape, dtype)
    image[point] = 1
    return image


def local_spectrum(response: Array, point: tuple[int, ...], *, taper: bool = False) -> Array:
    """The real, non-negative ``rfftn`` of an impulse response that is centred on ``point``.

    ``taper`` fades the response towards the border, which smooths the ripples of cutting it off.
    """
    centred = np.roll(response.astype(np.float64), np.negative(point), range(response.ndim))
    for axis, size in enumerate(response.shape if taper else ()):
        np.moveaxis(centred, axis, -1)[...] *= 1 - 2 * np.abs(scipy.fft.fftfreq(size))
    return np.maximum(scipy.fft.rfftn(centred).real, 0)


def circulant_inverse(
    multiply: Callable[[Array], Array], strength: Array, dtype: np.dtype
) -> Callable[[Array], Array]:
    """A preconditioner for an operator that is about one convolution, scaled by ``strength``.

    Clinthorne et al. (1993, IEEE TMI 12, 78), with the scaling of Fessler and Booth (1999, IEEE
    Trans. Image Process. 8, 688).
    """
    shape, centre = strength.shape, tuple(n // 2 for n in strength.shape)
    padded = [scipy.fft.next_fast_len(n, real=True) for n in shape]
    margins = [(0, m - n) for m, n in zip(padded, shape, strict=True)]
    response = np.pad(multiply(impulse(shape, centre, dtype)), margins)
    spectrum = local_spectrum(response, centre, taper=True)
    if not spectrum.any() or strength[centre] <= 0:
        return lambda v: v
    inverse = (1 / np.maximum(spectrum, 1e-3 * spectrum.max())).astype(dtype)
    scale = (np.maximum(strength / strength[centre], 0.05) ** -0.5).astype(dtype)

    def precondition(v: Array) -> Array:
        with scipy.fft.set_workers(thread_count() if v.size > 100_000 else 1):
            filtered = scipy.fft.irfftn(inverse * scipy.fft.rfftn(scale * v, padded), padded)
        return scale * filtered[tuple(map(slice, shape))]

    return precondition


def widths(image: Array, point: tuple[int, ...]) -> Array:
    """The FWHM in pixels along each axis, by linear interpolation. NaN if it never falls to half."""
    result, half = np.zeros(image.ndim), image[point] / 2
    for axis, index in enumerate(point):
        line = np.moveaxis(image, axis, -1)[point[:axis] + point[axis + 1 :]]
        for side in (line[index:], line[index::-1]):
            n = int(np.argmax(side < half))
            result[axis] += n - (half - side[n]) / (side[n - 1] - side[n]) if n else np.nan
    return result
