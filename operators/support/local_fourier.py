"""Approximate a symmetric operator by a convolution near one point."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.fft

from odlrecon.operators.support.compiled import thread_count
from odlrecon.operators.support.types import Array

_SPECTRUM_FLOOR = 1e-3  # as a fraction of the spectrum's peak
_STRENGTH_FLOOR = 0.05  # as a fraction of the strength at the centre
_PIXELS_FOR_THREADS = 100_000  # smaller FFTs run on one thread


def impulse(shape: tuple[int, ...], point: tuple[int, ...], dtype: np.dtype) -> Array:
    """An image that is 1 at ``point`` and 0 elsewhere."""
    image = np.zeros(shape, dtype)
    image[point] = 1
    return image


def local_spectrum(response: Array, point: tuple[int, ...], *, taper: bool = False) -> Array:
    """The real, non-negative ``rfftn`` of an impulse response that is centred on ``point``.

    ``taper`` fades the response towards the border, which reduces the ripples from truncation.
    """
    centred = np.roll(response.astype(np.float64), np.negative(point), range(response.ndim))
    if taper:
        for axis, size in enumerate(response.shape):
            triangle = 1 - 2 * np.abs(scipy.fft.fftfreq(size))
            np.moveaxis(centred, axis, -1)[...] *= triangle
    return np.maximum(scipy.fft.rfftn(centred).real, 0)


def circulant_inverse(
    multiply: Callable[[Array], Array], strength: Array, dtype: np.dtype
) -> Callable[[Array], Array]:
    """A preconditioner for an operator that is close to a convolution, scaled by ``strength``.

    It follows Clinthorne et al. (1993, IEEE TMI 12, 78), with the scaling of Fessler and Booth
    (1999, IEEE Trans. Image Process. 8, 688).
    """
    shape = strength.shape
    centre = tuple(n // 2 for n in shape)
    padded = [scipy.fft.next_fast_len(n, real=True) for n in shape]
    margins = [(0, m - n) for m, n in zip(padded, shape, strict=True)]
    response = np.pad(multiply(impulse(shape, centre, dtype)), margins)
    spectrum = local_spectrum(response, centre, taper=True)
    if not spectrum.any() or strength[centre] <= 0:
        return lambda v: v
    inverse = (1 / np.maximum(spectrum, _SPECTRUM_FLOOR * spectrum.max())).astype(dtype)
    scale = (np.maximum(strength / strength[centre], _STRENGTH_FLOOR) ** -0.5).astype(dtype)

    def precondition(v: Array) -> Array:
        with scipy.fft.set_workers(thread_count() if v.size > _PIXELS_FOR_THREADS else 1):
            transformed = scipy.fft.rfftn(scale * v, padded)
            filtered = scipy.fft.irfftn(inverse * transformed, padded)
        return scale * filtered[tuple(map(slice, shape))]

    return precondition


def widths(image: Array, point: tuple[int, ...]) -> Array:
    """The FWHM of the peak at ``point`` along each axis, in pixels, by linear interpolation.

    A width is NaN if the image does not fall to half of the peak on both sides.
    """
    result = np.zeros(image.ndim)
    half = image[point] / 2
    for axis, index in enumerate(point):
        line = np.moveaxis(image, axis, -1)[point[:axis] + point[axis + 1 :]]
        for side in (line[index:], line[index::-1]):
            below = int(np.argmax(side < half))  # the first pixel below half, or 0 if none is
            if below == 0:
                result[axis] = np.nan
            else:
                overshoot = (half - side[below]) / (side[below - 1] - side[below])
                result[axis] += below - overshoot
    return result
