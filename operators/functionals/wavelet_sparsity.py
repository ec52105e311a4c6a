"""Sparsity in an orthogonal wavelet basis."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import pywt
from numpy.typing import DTypeLike

from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.support.arrays import dot, require_space
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import positive, whole

_RELATIVE_EPS = 1e-6  # as a fraction of the details' mean square
_MOST_LEVELS = 4
_NEWTON_ITERATIONS = 30
_NEWTON_TOL = 1e-9  # as a fraction of the largest coefficient


class WaveletSparsity(ArrayFunctional):
    """The penalty ``Σ sqrt(c² + eps)`` on the detail coefficients c of a wavelet transform.

    The transform is periodic. Where a length is odd, the last sample along that axis is left as it
    is. So the transform is orthogonal for any image size, and the proximal is a simple shrinkage
    of the coefficients.

    Parameters
    ----------
    space : Space
        The space of the images, such as ``A.domain``.
    wavelet : str, default "db4"
        The name of an orthogonal wavelet of PyWavelets, such as "haar", "sym4" or "coif2".
    levels : int, optional
        The number of levels of the transform. The default is as many as fit the longest axis, but
        at least 1 and at most 4.
    eps : float, optional
        Rounds off the corner at zero, in the image's unit squared. With 0 the penalty is the
        1-norm. The default is 1e-6 times the mean square of the details being evaluated.

    Examples
    --------
    >>> f = orc.WaveletSparsity(orc.image_space((2, 2)), "haar", eps=0)
    >>> round(f([[1, 1], [0, 0]]), 6)
    1.0
    """

    symbol = "Wavelet₁"
    has_corner = True
    _settled = ("levels",)

    def __init__(
        self,
        space: Space,
        wavelet: str = "db4",
        *,
        levels: int | None = None,
        eps: float | None = None,
    ) -> None:
        require_space(space)
        super().__init__(space)
        if (
            wavelet not in pywt.wavelist(kind="discrete")
            or not pywt.Wavelet(wavelet).orthogonal
            or wavelet == "dmey"
        ):
            raise InputError(
                "wavelet must be an orthogonal one, such as haar, db4, sym4 or coif2: not "
                f"{wavelet!r}."
            )
        if levels is None:
            fitting = pywt.dwt_max_level(max(space.shape), wavelet)
            levels = min(max(fitting, 1), _MOST_LEVELS)
        self.wavelet = wavelet
        self.levels = whole(levels, "levels")
        self.eps = None if eps is None else positive(eps, "eps", or_zero=True)
        self._shapes = [
            tuple(max(n >> level, 1) for n in space.shape) for level in range(self.levels)
        ]
        self._details = np.zeros(space.shape, bool)
        for block in self._lines(self._details):
            block[len(block) // 2 :] = True
        n_details = max(int(self._details.sum()), 1)
        self._n_details = n_details

    @property
    def _relative(self) -> float:
        """Without a fixed eps, the eps in use is this times the details' sum of squares."""
        return _RELATIVE_EPS / self._n_details if self.eps is None else 0.0

    def _lines(self, coefficients: Array) -> list[Array]:
        """The views that the 1-D transform acts on in turn: one for each level and axis.

        In each view that axis comes first, and is cut to an even length.
        """
        blocks = [coefficients[tuple(map(slice, shape))] for shape in self._shapes]
        turned = [block.swapaxes(0, axis) for block in blocks for axis in range(block.ndim)]
        return [block[: len(block) // 2 * 2] for block in turned if len(block) > 1]

    def _analysis(self, x: Array) -> Array:
        """The detail coefficients, as a flat array."""
        coefficients = x.astype(np.float64)
        for block in self._lines(coefficients):
            block[...] = np.concatenate(pywt.dwt(block, self.wavelet, "periodization", axis=0))
        return coefficients[self._details]

    def _synthesis(self, details: Array, dtype: DTypeLike) -> Array:
        """The transpose of `_analysis`."""
        image = np.zeros(self.domain.shape)
        image[self._details] = details
        for block in reversed(self._lines(image)):
            block[...] = pywt.idwt(*np.split(block, 2), self.wavelet, "periodization", axis=0)
        return image.astype(dtype, copy=False)

    def _sizes(self, c: Array) -> tuple[Array, Array]:
        """Each term ``sqrt(c² + eps)``, and its inverse. The inverse of zero is taken as zero."""
        size = np.sqrt(c * c + (self.eps or 0) + self._relative * dot(c, c))
        return size, np.divide(1, size, out=np.zeros_like(size), where=size > 0)

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        c = self._analysis(x)
        size, inverse = self._sizes(c)
        slope = c * (inverse + self._relative * inverse.sum())
        return float(size.sum()), self._synthesis(slope, x.dtype)

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        c = self._analysis(x)
        inverse = self._sizes(c)[1]

        def multiply(v: Array) -> Array:
            d = self._analysis(v)
            radial = (c * d + self._relative * dot(c, d)) * inverse**3
            scaled = d * (inverse + self._relative * inverse.sum())
            correction = c * (radial + self._relative * radial.sum())
            return self._synthesis(scaled - correction, v.dtype)

        return multiply

    def _hessian_bound(self) -> Callable[[Array], Array] | None:
        if not self.eps:
            return None
        root = math.sqrt(self.eps)
        return lambda v: self._synthesis(self._analysis(v), v.dtype) / root

    def _value(self, x: Array) -> float:
        return float(self._sizes(self._analysis(x))[0].sum())

    @property
    def best_input(self) -> Array:
        return layout(self.domain).full(0)

    def _proximal(self, x: Array, step: float | Array) -> Array:
        if not isinstance(step, float):
            raise NotImplementedError("This proximal needs a space with equal cell weights.")
        c = self._analysis(x)
        size = np.maximum(np.abs(c) - step, 0)  # soft thresholding, the answer for eps = 0
        if self.eps != 0:
            size = self._solve_for_sizes(np.abs(c), size, step)
        return x + self._synthesis(np.sign(c) * size - c, x.dtype)

    def _solve_for_sizes(self, target: Array, size: Array, step: float) -> Array:
        """Solve ``z + step z / sqrt(z² + eps) = target`` by Newton's method, from ``z = size``.

        The left side is concave, so the iterates rise towards the solution.
        """
        for _ in range(_NEWTON_ITERATIONS):
            root, inverse = self._sizes(size)
            if not root.any():
                break
            pull = 1 + step * self._relative * inverse.sum()
            residual = size * (pull + step * inverse) - target
            slope = pull + step * inverse * (1 - (size * inverse) ** 2)
            before = size
            size = np.maximum(size - residual / slope, 0)
            if np.abs(size - before).max() <= _NEWTON_TOL * target.max():
                break
        return size

    def __repr__(self) -> str:
        return f"WaveletSparsity({self.domain.shape}, {self.wavelet!r}, levels={self.levels})"
