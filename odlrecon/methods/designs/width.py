"""The width of the response at one point, and the β that gives a wanted width."""

from __future__ import annotations

import math

import numpy as np

from odlrecon.methods.defaults.local_resolution import LocalResolution
from odlrecon.methods.designs.window import Window
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.local_fourier import widths
from odlrecon.operators.support.types import Array, Operator

_CLOSE_ENOUGH = 0.03  # the relative error of a width
_MOST_CORRECTIONS = 4
_LARGEST_CORRECTION = math.log(20)  # of β. More would cost much noise, and gain little.
_USUAL_SLOPE = 1 / 3  # of log width against log β, in tomography
_LEAST_SLOPE = 0.02  # below this, the scan limits the width, and the penalty does not


class Width:
    """`LocalResolution`'s estimate, checked by solving for the response.

    The estimate takes AᵀWA for a convolution. That understates the width under a collimator's
    blur, with wide detector cells, or with few views.
    """

    def __init__(
        self, A: Operator, weights: Array, penalty: Roughness, point: tuple[int, ...]
    ) -> None:
        self._problem = A, penalty, point
        self._weights = weights
        self._by_sheet: bool | None = None
        self._sides = getattr(A.domain, "cell_sides", np.ones(A.domain.ndim))
        self._estimate = LocalResolution(A, weights, penalty, point)

    def at(self, beta: float) -> float | None:
        """The mean FWHM along x and y, as a length. It is None if the response is too wide.

        It is that of a thin sheet where a point's response is a spike. After `beta`, it is the
        kind of width that `beta` went by.
        """
        window = Window(*self._problem, self._estimate.widths(beta))
        pixels = widths(window.response(self._weights, beta), window.point)
        width = np.mean((pixels * self._sides)[:2])
        if self._estimate.is_spike(beta) if self._by_sheet is None else self._by_sheet:
            width = np.maximum(width, self._estimate.sheet_width(beta))
        return float(width) if width < np.max(self._sides * self._problem[0].domain.shape) else None

    def beta(self, fwhm: float) -> tuple[float, float | None]:
        """The β for this width, and the width that it gives.

        If the scan cannot reach that width, a still smaller β would only add noise. The estimate's
        β is then kept.
        """
        first = self._estimate.beta_for_edges(fwhm)
        self._by_sheet = first < self._estimate.beta(fwhm)
        first_width = width = self.at(first)
        change, slope = 0.0, _USUAL_SLOPE  # of log β
        for _ in range(_MOST_CORRECTIONS):
            if width is None or _is_close(width, fwhm) or slope < _LEAST_SLOPE:
                break
            step = math.log(fwhm / width) / slope
            change += step
            if abs(change) > _LARGEST_CORRECTION:
                break
            before, width = width, self.at(first * math.exp(change))
            slope = math.log((width or before) / before) / step
        if width is not None and _is_close(width, fwhm):
            return first * math.exp(change), fwhm
        return first, first_width


def _is_close(width: float, wanted: float) -> bool:
    return abs(width / wanted - 1) <= _CLOSE_ENOUGH
