"""Sparsity in an orthogonal wavelet basis."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pywt

from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import positive, whole

_RELATIVE_EPS = 1e-6
_MOST_LEVELS = 4


class WaveletSparsity(ArrayFunctional):
    """``Σ sqrt(c² + eps)`` over the detail coefficients c of an orthogonal wavelet transform.

    The transform is periodic. Where a length is odd, its last sample is left as it is along
    that axis. So it is orthogonal for any image
    size, and the proximal is a plain shrinkage.

    Parameters
    ----------
    space : ODL space
    wavelet : str
        An orthogonal wavelet of PyWavelets.
    levels : int, optional
        The default is up to 4.
    eps : float, optional
        As in `TotalVariation`: 0 gives the 1-norm, and the default is 1e-6 times the mean square
        of the details being evaluated.

    Examples
    --------
    >>> f = orc.WaveletSparsity(orc.image_space((2, 2)), "haar", eps=0)
    >>> round(f([[1, 1], [0, 0]]), 6)
    1.0
    """

    symbol = "Wavelet₁"

    def __init__(
        self,
        space: Space,
        wavelet: str = "db4",
        *,
        levels: int | None = None,
        eps: float | None = None,
    ) -> None:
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
            levels = min(max(pywt.dwt_max_level(max(space.shape), wavelet), 1), _MOST_LEVELS)
        self.wavelet, self.levels = wavelet, whole(levels, "levels")
        self.eps = None if eps is None else positive(eps, "eps", or_zero=True)
        self._shapes = [
            tuple(max(n >> level, 1) for n in space.shape) for level in range(self.levels)
        ]
        self._details = np.zeros(space.shape, bool)
        for block in self._lines(self._details):
            block[len(block) // 2 :] = True
        self._relative = _RELATIVE_EPS / max(int(self._details.sum()), 1) if eps is None else 0.0

    def _lines(self, coefficients: Array) -> list[Array]:
        """Views of each level's block, with each axis in turn first and of even length."""
        blocks = [coefficients[tuple(map(slice, shape))] for shape in self._shapes]
        turned = [block.swapaxes(0, axis) for block in blocks for axis in range(block.ndim)]
        return [block[: len(block) // 2 * 2] for block in turned if len(block) > 1]

    def _analysis(self, x: Array) -> Array:
        """The detail coefficients, as a flat array."""
        coefficients = x.astype(np.float64)
        for block in self._lines(coefficients):
            block[...] = np.concatenate(pywt.dwt(block, self.wavelet, "periodization", axis=0))
        return coefficients[self._details]

    def _synthesis(self, details: Array, dtype: Any) -> Array:
        """The transpose of `_analysis`."""
        image = np.zeros(self.domain.shape)
        image[self._details] = details
        for block in reversed(self._lines(image)):
            block[...] = pywt.idwt(*np.split(block, 2), self.wavelet, "periodization", axis=0)
        return image.astype(dtype, copy=False)

    def _sizes(self, c: Array) -> tuple[Array, Array]:
        """Each term, and its inverse or zero."""
        size = np.sqrt(c * c + (self.eps or 0) + self._relative * dot(c, c))
        return size, np.divide(1, size, out=np.zeros_like(size), where=size > 0)

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        c = self._analysis(x)
        size, inverse = self._sizes(c)
        return float(size.sum()), self._synthesis(
            c * (inverse + self._relative * inverse.sum()), x.dtype
        )

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        c = self._analysis(x)
        inverse = self._sizes(c)[1]

        def multiply(v: Array) -> Array:
            d = self._analysis(v)
            radial = (c * d + self._relative * dot(c, d)) * inverse**3
            bend = d * (inverse + self._relative * inverse.sum()) - c * (
                radial + self._relative * radial.sum()
            )
            return self._synthesis(bend, v.dtype)

        return multiply

    def _proximal(self, x: Array, step: float | Array) -> Array:
        if not isinstance(step, float):
            raise NotImplementedError("This proximal needs a space whose cells all weigh the same.")
        c = self._analysis(x)
        size = np.maximum(np.abs(c) - step, 0)  # soft thresholding, the answer for eps = 0
        for _ in range(0 if self.eps == 0 else 30):
            # Newton's method rises to the root of z + step z / sqrt(z² + eps) = |c|, which is concave.
            root, inverse = self._sizes(size)
            if not root.any():
                break
            pull = 1 + step * self._relative * inverse.sum()
            slope = pull + step * inverse * (1 - (size * inverse) ** 2)
            size, before = (
                np.maximum(size - (size * (pull + step * inverse) - np.abs(c)) / slope, 0),
                size,
            )
            if np.abs(size - before).max() <= 1e-9 * np.abs(c).max():
                break
        return x + self._synthesis(np.sign(c) * size - c, x.dtype)

    def __repr__(self) -> str:
        return f"WaveletSparsity({self.domain.shape}, {self.wavelet!r}, levels={self.levels})"
