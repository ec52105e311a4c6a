"""The true transposes of ODL's Fourier transforms.

ODL 1.0 gives the inverse of these as their adjoint. That is off by a factor which depends on the
frequency, so a gradient that uses it is wrong. Each transform is ``after · DFT(before · x)``, with
a factor ``before`` for each pixel and a factor ``after`` for each frequency.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from odl import trafos

from odlrecon.operators.support.layouts import array_of, as_pairs, element, natural
from odlrecon.operators.support.types import Array, Operator

_FORWARD = (trafos.FourierTransform, trafos.DiscreteFourierTransform)
FOURIER_TRANSFORMS = (
    *_FORWARD,
    trafos.FourierTransformInverse,
    trafos.DiscreteFourierTransformInverse,
)


def fourier_transpose(F: Operator, y: Array) -> Array:
    """The conjugate transpose of a Fourier transform, or of its inverse, applied to ``y``."""
    from scipy import fft

    if not isinstance(F, _FORWARD):
        forward, factors = _transpose_of_inverse(F)
        return array_of(forward(element(F.range, y))) * factors[..., None]
    before, after = _factors(F)
    spectrum = np.conj(after) * natural(F.range, y)
    sizes = [F.domain.shape[axis] for axis in F.axes]  # a half spectrum is padded with zeros
    if F.sign == "-":
        x = fft.ifftn(spectrum, sizes, F.axes, norm="forward")
    else:
        x = fft.fftn(spectrum, sizes, F.axes)
    x *= np.conj(before)
    return as_pairs(x) if F.domain.is_complex else np.ascontiguousarray(x.real)


@lru_cache(maxsize=4)
def _factors(F: Operator) -> tuple[Array, Array]:
    before = np.ones(F.domain.shape, F.range.dtype)
    after = np.ones(F.range.shape, F.range.dtype)
    if isinstance(F, trafos.FourierTransform):
        F._preprocess(before, out=before)
        F._postprocess(after, out=after)
    return before, after


@lru_cache(maxsize=4)
def _transpose_of_inverse(inverse: Operator) -> tuple[Operator, Array]:
    """The forward transform, and the factor on each frequency that makes it this transpose."""
    F = inverse.inverse
    count = math.prod(F.domain.shape[axis] for axis in F.axes)
    factors = 1 / (count * np.abs(_factors(F)[1]) ** 2)
    if F.halfcomplex:  # most frequencies also stand for their mirror images
        last = F.axes[-1]
        np.moveaxis(factors, last, 0)[1 : (F.domain.shape[last] + 1) // 2] *= 2
    return F, factors
