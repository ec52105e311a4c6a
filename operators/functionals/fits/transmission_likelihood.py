"""The Poisson data term of X-ray counts, before the logarithm."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from odlrecon.operators.algebra.formulas import applied
from odlrecon.operators.functionals.fits.data_term import ALL_VIEWS, DataTerm
from odlrecon.operators.functionals.fits.poisson_likelihood import checked_counts
from odlrecon.operators.support.arrays import array_in, as_array, broadcast_in
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.roots import roots_between
from odlrecon.operators.support.types import Array, ArrayLike, Operator
from odlrecon.operators.tomography.view_subsets import ViewSubset

_LOWEST_INTEGRAL = -30.0  # below it, the exponential is continued by its tangent


class TransmissionLikelihood(DataTerm):
    """The data term ``Σᵢ (ȳᵢ − yᵢ log ȳᵢ)``, with ``ȳ = photons · exp(−Ax) + background``.

    This is the negative log-likelihood of X-ray counts y, without the constant Σ log yᵢ! (Erdoğan and
    Fessler 1999, Phys. Med. Biol. 44, 2835). It takes no logarithm of the data. So it stays right at
    a few counts per ray, where weighted least squares is biased, and a count of zero is valid. It is
    convex if there is no background. `ordered_subsets` splits it into subsets of views.

    Parameters
    ----------
    A : Operator
        The forward model that gives line integrals, such as a `Projector`.
    counts : array-like
        The measured counts y, in the shape of ``A.range``. They must not be negative.
    photons : float or array-like
        The mean count of each ray with no object in the beam. Zero ignores the ray.
    background : float or array-like, default 0
        The mean counts that come from scatter or dark current.

    Examples
    --------
    >>> f = orc.TransmissionLikelihood(odl.IdentityOperator(odl.rn(2)), [100, 50], photons=100)
    >>> orc.lbfgs(f).image.round(3).tolist()  # the logarithm of 2
    [0.0, 0.693]
    """

    def __init__(
        self, A: Operator, counts: ArrayLike, photons: ArrayLike, *, background: ArrayLike = 0
    ) -> None:
        self._take_operator(A)
        self.photons = broadcast_in(A.range, photons, "photons").copy()
        if self.photons.min() < 0 or self.photons.max() == 0:
            raise InputError("photons must be positive. Give zero only to the rays to leave out.")
        used = self.photons > 0
        counts = np.where(used, array_in(A.range, counts, "counts", finite=False), 0)
        self.data, self.weights = checked_counts(as_array(counts, "counts"), "counts"), None
        background = broadcast_in(A.range, background, "background")
        self.background = np.where(used, checked_counts(background, "background"), 0)
        self._log_photons = np.log(np.where(used, self.photons, 1), dtype=np.float64)

    @property
    def counts(self) -> Array:
        """The measured counts."""
        return self.data

    def _signal(self, z: Array, views: ViewSubset = ALL_VIEWS) -> Array:
        """The mean count of the photons that pass, in float64."""
        return self.photons[views] * np.exp(-np.maximum(z, _LOWEST_INTEGRAL), dtype=np.float64)

    def value(self, p: Array, y: Array) -> Array:
        inside = np.maximum(p, _LOWEST_INTEGRAL)
        mean = self._signal(p) + self.background
        log_mean = np.log(mean, out=self._log_photons - inside, where=self.background > 0)
        tangent = self.derivative(p, y) * (p - inside) if p.min() < _LOWEST_INTEGRAL else 0
        return mean - y * log_mean + tangent

    def derivative(self, p: Array, y: Array) -> Array:
        signal = self._signal(p)
        mean = signal + self.background
        return (
            y * np.divide(signal, mean, out=np.ones_like(mean), where=self.background > 0) - signal
        )

    def _shift(self, shift: Array) -> None:
        self.photons = self._signal(shift).astype(self.data.dtype)
        self._log_photons = self._log_photons - shift

    def _weight(self, weights: Array) -> None:
        self.data, self.photons, self.background = (
            weights * counts for counts in (self.data, self.photons, self.background)
        )
        self._log_photons = self._log_photons + np.log(np.where(weights > 0, weights, 1))

    def _fit_curvature(self, z: Array) -> Array:
        signal = self._signal(z)
        mean = np.maximum(signal + self.background, 1e-150)
        return (signal * (1 - self.counts * self.background / mean**2)).astype(z.dtype)

    def _surrogate_curvature(self, z: Array, views: ViewSubset) -> Array:
        """The largest curvature between ``z`` and a perfect fit."""
        measured = self.counts[views] - self.background[views]
        return np.maximum(self._signal(z, views), measured).astype(z.dtype)

    def _fit_proximal(self, z: Array, step: float | Array) -> Array:
        v = z.astype(np.float64)

        def stationarity(t: Array) -> tuple[Array, Array]:
            return t - v + step * self.fit(t)[1], 1 + step * self._fit_curvature(t)

        # The answer lies between v and the perfect fit. A dark ray has none, so go far beyond.
        best = self.measured[0]
        is_dark = self.counts <= self.background
        low = np.minimum(v, best)
        high = np.where(
            is_dark, np.maximum(v, 0) + np.log1p(step * self._signal(v)) + 1, np.maximum(v, best)
        )
        return roots_between(stationarity, low, high, np.clip(best, low, high)).astype(z.dtype)

    def _fit_conjugate(self, p: Array) -> float:
        from scipy.special import xlogy

        if self.background.any():
            raise NotImplementedError("With a background this term is not convex.")
        signal = self.counts - p
        if signal.min() < 0 or p[self.photons == 0].any():
            return np.inf
        return float(np.sum(xlogy(signal, signal) - signal + p * self._log_photons))

    @property
    def _best_fit(self) -> Array:
        return self.measured[0]

    @property
    def precision(self) -> Array:
        """About the inverse variance of each line integral."""
        return self.measured[1]

    @cached_property
    def measured(self) -> tuple[Array, Array]:
        used = self.photons > 0
        # Half a photon stands in for none. In other units, half the least count that was seen does.
        least = 0.5 * float(self.counts.min(where=self.counts > 0, initial=np.inf).clip(max=1))
        signal = self.counts - self.background
        signal = np.where(signal > 0, signal, least)
        integrals = np.where(used, self._log_photons - np.log(signal), 0)
        weights = np.where(used, signal**2 / np.maximum(self.counts, signal), 0)
        return integrals.astype(self.counts.dtype), weights.astype(self.counts.dtype)

    @property
    def least_value(self) -> float:
        """The value of a perfect fit."""
        from scipy.special import xlogy

        mean = np.maximum(self.counts, self.background, dtype=np.float64)
        return float(np.sum(mean - xlogy(self.counts, mean)))

    def _formula(self, argument: str) -> str:
        mean = f"b exp(−{applied(self.operator, argument)})"
        if self.background.any():
            mean += " + r"
        return f"−log Poisson(y | {mean})"
