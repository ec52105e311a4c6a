"""The resolution of PWLS near one point, estimated in the Fourier domain."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.fft

from odlrecon.operators.algebra.expressions import apply, apply_transpose, evaluate
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.arrays import dot, reciprocal
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.local_fourier import impulse, local_spectrum, widths
from odlrecon.operators.support.regions import point_or_middle
from odlrecon.operators.support.types import Array, Operator

_SPIKE = 1.5  # a response whose sheet is this many times as wide as its point is a spike


def local_spectra(
    A: Operator, weights: Array | float, roughness: Roughness, point: tuple[int, ...]
) -> tuple[Array, Array]:
    """The frequency responses B of AᵀWA and R of the penalty's Hessian, near ``point``."""
    delta = impulse(A.domain.shape, point, A.domain.dtype)
    data_response = apply_transpose(A, weights * apply(A, delta))
    penalty_response = evaluate(roughness, delta)[1]
    return local_spectrum(data_response, point, taper=True), local_spectrum(penalty_response, point)


def whole_spectrum(half: Array, shape: tuple[int, ...]) -> Array:
    """Every frequency of a real spectrum, from the half that a real FFT gives."""
    others = tuple(range(len(shape) - 1))
    negated = np.roll(np.flip(half, others), 1, others) if others else half
    return np.concatenate([half, negated[..., (shape[-1] - 1) // 2 : 0 : -1]], axis=-1)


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
        has_equal_sides = np.allclose(self._sides, self._sides[0], rtol=1e-3, atol=0)
        self._spike = _SPIKE if has_equal_sides else 1
        self._B, self._R = local_spectra(A, weights, roughness, point)
        if not (self._B.any() and self._R.any()):
            raise InputError(
                "No ray, or no penalty, reaches that point. Check w and kappa, or choose another."
            )
        # The range to search lies around the β at which B and βR are equal on average.
        balanced = math.log(self._B.mean() / self._R.mean())
        self._log_betas = (balanced - 10, balanced + 14)
        self.narrowest, self.widest = map(self._fwhm, self._log_betas)

    def reaches(self, fwhm: float) -> bool:
        """Whether some β gives this width."""
        half_the_image = 0.5 * self._space.shape[0] * self._sides[0]
        return bool(self.narrowest < fwhm < min(self.widest, half_the_image))

    def beta(self, fwhm: float) -> float:
        """The β whose response to a point has this mean width along x and y."""
        if not self.reaches(fwhm):
            raise InputError(
                f"A FWHM of {fwhm:g} is out of reach. It is a length, above {self.narrowest:.3g} "
                "for this grid and scan, and well inside the image."
            )
        return self.search(fwhm)

    def beta_for_edges(self, fwhm: float) -> float:
        """Like `beta`, but less where the width of a point would misstate the resolution.

        On voxels with unequal sides, or under a detector much finer than the grid, the response
        to a point is a spike on a wide foot. Edges are then blurred far more than the spike's
        width suggests. So the width is there taken of the response to a thin sheet.
        """
        beta = self.beta(fwhm)
        least = self._log_betas[0]
        most = math.log(beta)
        if self._sheet_fwhm(most) <= self._spike * fwhm or self._sheet_fwhm(least) >= fwhm:
            return beta
        return _root(lambda trial: self._sheet_fwhm(trial) - fwhm, least, most)

    def sheet_width(self, beta: float) -> float:
        """The mean width of the response to a thin sheet."""
        return self._sheet_fwhm(self._log(beta))

    def is_spike(self, beta: float) -> bool:
        """Whether the width of a point would misstate the resolution at this β."""
        return self.sheet_width(beta) > self._spike * self._fwhm(self._log(beta))

    def search(self, fwhm: float) -> float:
        """Like `beta`, for a width that is known to lie between the narrowest and the widest."""
        return _root(lambda trial: self._fwhm(trial) - fwhm, *self._log_betas)

    def widths(self, beta: float) -> Array:
        """The FWHM in pixels along each axis, or the image's size if the response is wider."""
        return np.fmin(_centred_widths(self._response(self._log(beta))), self._space.shape)

    def peak_slope(self, beta: float) -> float:
        """How fast the response's peak falls as β grows: ``−d log(peak) / d log β``."""
        spectrum = self._spectrum(math.log(beta))
        return dot(spectrum, 1 - spectrum) / float(spectrum.sum())

    def _log(self, beta: float) -> float:
        return math.log(beta) if beta > 0 else self._log_betas[0]

    def _spectrum(self, log_beta: float) -> Array:
        return self._B * reciprocal(self._B + math.exp(log_beta) * self._R, 1e-30)

    def _response(self, log_beta: float) -> Array:
        return scipy.fft.irfftn(self._spectrum(log_beta), self._space.shape)

    def _fwhm(self, log_beta: float) -> float:
        """The mean width along x and y. It is huge if the response never falls to half."""
        return self._mean_length(_centred_widths(self._response(log_beta))[:2])

    def _sheet_fwhm(self, log_beta: float) -> float:
        """The same for a sheet across x and one across y: the line spread function."""
        response = self._response(log_beta)
        axes = range(response.ndim)
        lines = [response.sum(axis=tuple(set(axes) - {axis})) for axis in axes[:2]]
        return self._mean_length(np.concatenate([_centred_widths(line) for line in lines]))

    def _mean_length(self, pixels: Array) -> float:
        return float(np.nan_to_num(pixels * self._sides[:2], nan=1e30).mean())


def _centred_widths(response: Array) -> Array:
    """The FWHM in pixels along each axis, of a response to the first pixel."""
    middle = point_or_middle(None, response.shape)
    return widths(np.roll(response, middle, range(response.ndim)), middle)


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """The β at which a function of log β is zero."""
    from scipy.optimize import brentq

    return math.exp(brentq(function, low, high, xtol=1e-4))
