"""Isotropic total variation."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.filters.differences import differences, differences_transpose
from odlrecon.operators.support.arrays import dot, norm
from odlrecon.operators.support.compiled import reducing_kernel
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import positive

_RELATIVE_EPS = 1e-6  # as a fraction of the image's variance
_PROXIMAL_TOL = 3e-4  # bound on the proximal's error, relative to the spread of its input
_PROXIMAL_ITERATIONS = 3000
_GAP_INTERVAL = 10  # iterations between two tests of the duality gap


class TotalVariation(ArrayFunctional):
    """The total-variation penalty ``Σⱼ sqrt(Σₐ (xⱼ − xⱼ₋ₐ)² + eps)``, in any number of dimensions.

    The inner sum is over each pixel's preceding neighbour along every axis, with no division by
    the pixel size (Wang 2017, equations 2.8 and 2.9). There are no differences across the border.

    Parameters
    ----------
    space : Space
        The space of the images, such as ``A.domain``.
    eps : float, optional
        Rounds off the corner at zero, in the image's unit squared. With 0 the gradient is a
        subgradient. The default is 1e-6 times the variance of the image being evaluated. That
        keeps the penalty convex, and makes it scale exactly with the image. Gradient solvers
        converge faster with a larger value, such as (1 % of the contrast)².

    Examples
    --------
    >>> orc.TotalVariation(orc.image_space((2, 2)), eps=0)([[4, 1], [0, 4]])
    12.0
    """

    symbol = "TV"

    def __init__(self, space: Space, *, eps: float | None = None) -> None:
        super().__init__(space)
        self.eps = None if eps is None else positive(eps, "eps", or_zero=True)

    @property
    def _relative(self) -> float:
        """Without a fixed eps, the eps in use is this times ``‖x − mean(x)‖²``."""
        return _RELATIVE_EPS / self.domain.size if self.eps is None else 0.0

    def _smoothing(self, x: Array) -> tuple[float, Array | None]:
        """The eps in use at ``x``, and half of its gradient. That is None if eps is fixed."""
        if self.eps is not None:
            return self.eps, None
        centred = _centred(x)
        return self._relative * dot(centred, centred), self._relative * centred

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        eps, eps_slope = self._smoothing(x)
        partials = np.zeros_like(x)
        rows = (-1, x.shape[-1])
        outer = np.array(x.shape[:-1], np.int64)
        value, inverses = _total_variation(x.reshape(rows), outer, eps, partials.reshape(rows))
        if eps_slope is not None:
            partials += inverses * eps_slope
        return value, partials

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        x = x.astype(np.float64)
        eps, eps_slope = self._smoothing(x)
        field = differences(x)
        length = np.sqrt(np.sum(field**2, axis=0) + eps)
        inverse = np.divide(1, length, out=np.zeros_like(length), where=length > 0)

        def multiply(v: Array) -> Array:
            change = differences(v)
            radial = np.einsum("a...,a...->...", field, change)
            if eps_slope is not None:
                radial += dot(eps_slope, v)
            radial *= inverse**3
            result = differences_transpose(change * inverse - field * radial)
            if eps_slope is not None:
                result += self._relative * inverse.sum() * _centred(v) - radial.sum() * eps_slope
            return result.astype(v.dtype, copy=False)

        return multiply

    def _proximal(self, x: Array, step: float | Array) -> Array:
        """Fast gradient projection on the dual (Beck and Teboulle 2009, IEEE TIP 18, 2419).

        The dual variable has one component for each axis, and one more that is paired with
        sqrt(eps). The duality gap bounds the error, so the iteration stops when the gap is small.
        """
        x = x.astype(np.float64)
        largest_step = float(np.max(step))
        root = math.sqrt(self._relative)
        rate = 1 / (largest_step * (4 * x.ndim + _RELATIVE_EPS))
        allowed_gap = (_PROXIMAL_TOL * norm(_centred(x))) ** 2 / (2 * largest_step)

        def primal(dual: Array) -> tuple[Array, Array]:
            """The image that belongs to a dual variable, and its differences and sqrt(eps)."""
            z = x - step * differences_transpose(dual[:-1])
            smoothing = math.sqrt(self.eps or 0)
            if root:  # eps depends on the image
                centred = _centred(z)
                spread = norm(centred)
                if spread:
                    shrink = np.minimum(step * root * max(dual[-1].sum(), 0) / spread, 1)
                    z -= shrink * centred
                    smoothing = root * spread * (1 - float(np.mean(shrink)))
            last_component = np.full((1, *z.shape), smoothing)
            return z, np.concatenate([differences(z), last_component])

        dual = ahead = np.zeros((x.ndim + 1, *x.shape))
        age = 0  # iterations since the momentum was restarted
        for iteration in range(_PROXIMAL_ITERATIONS):
            new = ahead + rate * primal(ahead)[1]
            new /= np.maximum(_lengths(new), 1)
            move = new - dual
            wrong_direction = dot(ahead - new, move) > 0
            age = 0 if wrong_direction else age + 1
            dual = new
            ahead = new + age / (age + 3) * move
            if iteration % _GAP_INTERVAL == 0:
                z, field = primal(dual)
                gap = _lengths(field).sum() - dot(field, dual)
                if gap <= allowed_gap:
                    break
        return z

    def __repr__(self) -> str:
        return f"TotalVariation({self.domain.shape}, eps={self.eps})"


def _centred(x: Array) -> Array:
    return x - float(x.mean(dtype=np.float64))


def _lengths(field: Array) -> Array:
    """The length of the vector at each pixel. The first axis holds its components."""
    return np.sqrt(np.einsum("a...,a...->...", field, field))


@reducing_kernel
def _total_variation(x: Array, outer: Array, eps: float, partials: Array) -> tuple[float, float]:
    """Return the value and the sum of the inverse roots. Add the derivatives to ``partials``.

    ``x`` holds the image's rows along its last axis, and ``outer`` is the shape of the other axes.
    """
    length = x.shape[1]
    inverse = np.empty(length)
    neighbours = np.empty(len(outer), np.int64)
    value = inverses = 0.0
    for r in range(len(x)):
        # Find the row before this one along each of the other axes.
        count = 0
        stride = 1
        for size in outer[::-1]:
            if r // stride % size:
                neighbours[count] = r - stride
                count += 1
            stride *= size

        row = x[r]
        target = partials[r]
        inverse[0] = eps
        for i in range(length - 1):
            inverse[i + 1] = eps + np.float64(row[i + 1] - row[i]) ** 2
        for n in range(count):
            other = x[neighbours[n]]
            for i in range(length):
                inverse[i] += np.float64(row[i] - other[i]) ** 2
        for i in range(length):
            root = np.sqrt(inverse[i])
            inverse[i] = 1 / root if root > 0 else 0.0
            value += root
            inverses += inverse[i]

        for i in range(length - 1):
            target[i + 1] += np.float64(row[i + 1] - row[i]) * inverse[i + 1]
        for i in range(length - 1):
            target[i] -= np.float64(row[i + 1] - row[i]) * inverse[i + 1]
        for n in range(count):
            other = x[neighbours[n]]
            other_target = partials[neighbours[n]]
            for i in range(length):
                pull = np.float64(row[i] - other[i]) * inverse[i]
                target[i] += pull
                other_target[i] -= pull
    return value, inverses
