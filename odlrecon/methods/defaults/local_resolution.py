"""The resolution of PWLS near one point, estimated in the Fourier domain."""

from __future__ import annotations

import math

import numpy as np
import scipy.fft

from odlrecon.operators.algebra.expressions import apply, apply_transpose
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.arrays import reciprocal
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.local_fourier import impulse, local_spectrum, widths
from odlrecon.operators.support.regions import point_or_middle
from odlrecon.operators.support.types import Array, Operator


def local_spectra(
    A: Operator, weights: Array | float, roughness: Roughness, point: tuple[int, ...]
) -> tuple[Array, Array]:
    """The frequency responses B of AᵀWA and R of the penalty's Hessian, near ``point``."""
    delta = impulse(A.domain.shape, point, A.domain.dtype)
    data_response = apply_transpose(A, weights * apply(A, delta))
    penalty_response = roughness._evaluate(delta)[1]
    return local_spectrum(data_response, point, taper=True), local_spectrum(penalty_response, point)


class LocalResolution:
    """How the width of the impulse response depends on β (Cho and Fessler 2015, equation 28).

    Near one point the problem is almost a convolution. The response's spectrum is then
    ``B / (B + βR)``, so trying a β needs no projection.
    """

    def __init__(
        self, A: Operator, weights: Array | float, roughness: Roughness, point: tuple[int, ...]
    ) -> None:
        self._space = A.domain
        self._sides = getattr(A.domain, "cell_sides", np.ones(A.domain.ndim))
        self._B, self._R = local_spectra(A, weights, roughness, point)
        if not (self._B.any() and self._R.any()):
            raise InputError(
                "No ray, or no penalty, reaches that point. Check w and kappa, or choose another."
            )
        # The range to search lies around the β at which B and βR are equal on average.
        balanced = math.log(self._B.mean() / self._R.mean())
        self._log_betas = (balanced - 10, balanced + 14)
        self.narrowest, self.widest = map(self._fwhm, self._log_betas)

    def beta(self, fwhm: float) -> float:
        """The β whose response has this mean width along x and y."""
        half_the_image = 0.5 * self._space.shape[0] * self._sides[0]
        if not self.narrowest < fwhm < min(self.widest, half_the_image):
            raise InputError(
                f"A FWHM of {fwhm:g} is out of reach. It is a length, above {self.narrowest:.3g} "
                "for this grid and scan, and well inside the image."
            )
        return self.search(fwhm)

    def search(self, fwhm: float) -> float:
        """Like `beta`, for a width that is known to lie between the narrowest and the widest."""
        from scipy.optimize import brentq

        log_beta = brentq(lambda trial: self._fwhm(trial) - fwhm, *self._log_betas, xtol=1e-4)
        return math.exp(log_beta)

    def _fwhm(self, log_beta: float) -> float:
        """The mean width along x and y. It is huge if the response never falls to half."""
        shape = self._space.shape
        spectrum = self._B * reciprocal(self._B + math.exp(log_beta) * self._R, 1e-30)
        middle = point_or_middle(None, shape)
        response = np.roll(scipy.fft.irfftn(spectrum, shape), middle, range(len(shape)))
        lengths = widths(response, middle)[:2] * self._sides[:2]
        return float(np.nan_to_num(lengths, nan=1e30).mean())
