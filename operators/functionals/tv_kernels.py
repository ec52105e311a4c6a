"""The value and the gradient of the total variation, in one pass over the image.

The image is a pile of planes along its first axis, and each plane is flat in memory. A difference
along another axis is then a difference of entries a stride apart, with a mask for the borders. So
every loop is long, however short the last axis is.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from odlrecon.operators.functionals.potentials import PotentialCode, evaluate_potential
from odlrecon.operators.support.compiled import in_parallel, reducing_kernel
from odlrecon.operators.support.types import Array

_Cost: TypeAlias = tuple[float, Array, PotentialCode]  # eps, weights (or no rows), and ψ
_NO_POTENTIAL: PotentialCode = (-1, 0.0, 0.0, 0.0)


def total_variation(
    x: Array, eps: float, weights: Array | None = None, code: PotentialCode | None = None
) -> tuple[float, float, Array]:
    """``Σ w ψ(r)`` with ``r = sqrt(|∇x|² + eps)``, then ``Σ w ψ′(r) / r``, and the first's gradient.

    Without a code, ψ(r) is r.
    """
    shape = x.shape if x.ndim > 1 else (1, *x.shape)
    planes = np.ascontiguousarray(x).reshape(shape[0], -1)
    strides, masks = _borders(shape[1:], x.dtype)
    strengths = (
        planes[:0] if weights is None else weights.astype(x.dtype, copy=False).reshape(planes.shape)
    )
    cost = x.dtype.type(eps), strengths, code or _NO_POTENTIAL
    sums = np.empty((2, len(planes)))
    partials = np.empty_like(planes)

    def evaluate(start: int, stop: int) -> None:
        _evaluate(planes, strides, masks, cost, start, stop, sums, partials)

    in_parallel(evaluate, len(planes), 2 * x.size)
    return float(sums[0].sum()), float(sums[1].sum()), partials.reshape(x.shape)


@lru_cache(maxsize=8)
def _borders(shape: tuple[int, ...], dtype: np.dtype) -> tuple[Array, Array]:
    """For each axis of a plane: its stride, and a mask that is 0 where a pixel has none before it."""
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
    return strides, (np.indices(shape) > 0).reshape(len(shape), -1).astype(dtype)


@reducing_kernel
def _evaluate(
    x: Array,
    strides: Array,
    masks: Array,
    cost: _Cost,
    start: int,
    stop: int,
    sums: Array,
    partials: Array,
) -> None:
    size = x.shape[1]
    inverse = np.empty(size, x.dtype)
    next_inverse = np.empty(size, x.dtype)
    pulls = np.empty(size, x.dtype)
    value, inverses = _inverse_roots(x, start, strides, masks, cost, inverse)
    for i in range(start, stop):
        sums[0, i] = value
        sums[1, i] = inverses
        last = min(i + 1, len(x) - 1)
        value, inverses = _inverse_roots(x, last, strides, masks, cost, next_inverse)
        before, here, after, out = x[max(i - 1, 0)], x[i], x[last], partials[i]
        for p in range(size):
            out[p] = (here[p] - before[p]) * inverse[p] - (after[p] - here[p]) * next_inverse[p]
        for axis, stride in enumerate(strides):
            ahead, mask, factor = here[stride:], masks[axis, stride:], inverse[stride:]
            for p in range(size - stride):
                pulls[p] = (ahead[p] - here[p]) * mask[p] * factor[p]
                out[p] -= pulls[p]
            out_ahead = out[stride:]
            for p in range(size - stride):
                out_ahead[p] += pulls[p]
        inverse, next_inverse = next_inverse, inverse


@reducing_kernel
def _inverse_roots(
    x: Array, i: int, strides: Array, masks: Array, cost: _Cost, out: Array
) -> tuple[float, float]:
    """Write ``w ψ′(r) / r`` for plane i, or 0 where r is 0. Return the sums of w ψ(r) and of that."""
    eps, weights, code = cost
    before, here = x[max(i - 1, 0)], x[i]
    for p in range(len(out)):
        difference = here[p] - before[p]
        out[p] = eps + difference * difference
    for axis, stride in enumerate(strides):
        ahead, mask, squares = here[stride:], masks[axis, stride:], out[stride:]
        for p in range(len(squares)):
            difference = (ahead[p] - here[p]) * mask[p]
            squares[p] += difference * difference
    zero, one = out.dtype.type(0), out.dtype.type(1)
    value = inverses = 0.0
    if len(weights) or code[0] >= 0:
        roots = np.sqrt(out)
        values, slopes = roots.copy(), np.ones_like(roots)
        if code[0] >= 0:
            evaluate_potential(code, roots, len(roots), values, slopes)
        for p in range(len(out)):
            weight = weights[i, p] if len(weights) else one
            out[p] = weight * slopes[p] / roots[p] if roots[p] > zero else zero
            value += weight * values[p]
            inverses += out[p]
        return value, inverses
    for p in range(len(out)):
        root = np.sqrt(out[p])
        out[p] = one / root if root > zero else zero
        value += root
        inverses += out[p]
    return value, inverses
