"""The Poisson data term."""

from __future__ import annotations

import copy

import numpy as np

from odlrecon.operators.algebra.base import Diagonal
from odlrecon.operators.algebra.formulas import applied
from odlrecon.operators.functionals.fits.scan_term import ALL_VIEWS, ScanTerm
from odlrecon.operators.support.arrays import array_in, broadcast_in, dot
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import natural
from odlrecon.operators.support.types import (
    Array,
    ArrayLike,
    Operator,
)
from odlrecon.operators.tomography.view_subsets import ViewSubset

_FLOOR = 1e-6  # as a fraction of the mean count
_LOW_COUNT = 0.1  # of the mean count: about the variance of an empty bin
_ROUNDING = 1e-6  # as a fraction of the largest count


class PoissonLikelihood(ScanTerm):
    """The Poisson data term ``Σᵢ (ȳᵢ − yᵢ log ȳᵢ)``, with ``ȳ = Ax + background``.

    This is the negative log-likelihood of counts y whose means are ȳ, without the constant
    Σ log yᵢ!. Where ȳ is below a millionth of the mean count, the logarithm is replaced by its
    second-order Taylor polynomial at that point. So the value is finite for every image. The
    proximal, and so `pdhg` and `admm`, keep ȳ from being negative.

    Parameters
    ----------
    A : Operator
        The forward model, such as a `SPECTProjector`. `mlem` needs a linear one.
    counts : array-like
        The measured counts y, in the shape of ``A.range``. They must not be negative, but need not
        be whole numbers.
    background : float or array-like, default 0
        The mean counts in each bin that come from scatter and random coincidences.

    Examples
    --------
    >>> orc.PoissonLikelihood(odl.IdentityOperator(odl.rn(2)), [0, 5])([3, 1])
    4.0
    """

    def __init__(self, A: Operator, counts: ArrayLike, background: ArrayLike = 0) -> None:
        super().__init__(A)
        self.counts = checked_counts(array_in(A.range, counts, "counts"), "counts")
        background = broadcast_in(A.range, background, "background")
        self.background = checked_counts(background, "background")
        self._floor = _FLOOR * (float(self.counts.mean(dtype=np.float64)) or 1)

    def _measured(self) -> tuple[Array, None]:
        return self.counts - self.background, None

    def _least_value(self) -> float:
        return self._of_mean(self.counts)

    def _of_mean(self, mean: Array, views: slice | Array = slice(None)) -> float:
        """The part of the value that belongs to ``views``, given the means ȳ of those views."""
        above = np.maximum(mean, self._floor, dtype=np.float64)
        log = np.log(above)
        if mean.min() < self._floor:
            shortfall = (mean - above) / self._floor
            log += shortfall - shortfall**2 / 2
        return float(np.sum(mean - self.counts[views] * log))

    def _precision(self) -> Array:
        return 1 / (self.counts + _LOW_COUNT * (float(self.counts.mean(dtype=np.float64)) or 1))

    def _fit(self, z: Array, views: ViewSubset = ALL_VIEWS) -> tuple[float, Array]:
        mean = z + self.background[views]
        above = np.maximum(mean, self._floor)
        shortfall = (mean - above) / self._floor  # zero, except below the floor
        return self._of_mean(mean, views), 1 - self.counts[views] / above * (1 - shortfall)

    def _fit_value(self, z: Array, views: ViewSubset = ALL_VIEWS) -> float:
        return self._of_mean(z + self.background[views], views)

    def _fit_curvature(self, z: Array) -> Array:
        return self.counts / np.maximum(z + self.background, self._floor) ** 2

    def _fit_proximal(self, z: Array, step: float | Array) -> Array:
        """The mean m is the positive root of ``m² − 2 b m − step · counts``."""
        b = (z.astype(np.float64) + self.background - step) / 2
        product = step * self.counts.astype(np.float64)
        larger = np.abs(b) + np.sqrt(b * b + product)  # of the two roots, in size
        mean = np.divide(product, larger, out=larger, where=b < 0)
        return (mean - self.background).astype(z.dtype)

    def _fit_conjugate(self, p: Array) -> float:
        seen = self.counts > 0
        if (p > 1).any() or (p[seen] == 1).any():
            return np.inf
        counts = self.counts[seen]
        return dot(counts, np.log(counts / (1 - p[seen])) - 1) - dot(p, self.background)

    def _restated(self, A: Operator, shift: Array | None) -> PoissonLikelihood | None:
        background = self.background if shift is None else self.background + shift
        if background.min() < 0:
            return None
        return PoissonLikelihood(A, natural(A.range, self.counts), natural(A.range, background))

    def _only(self, kept: Array) -> PoissonLikelihood:
        A = self.operator
        counts, background = (natural(A.range, kept * v) for v in (self.counts, self.background))
        return PoissonLikelihood(Diagonal(A.range, kept) @ A, counts, background)

    def _disturbed(self, noise: Array) -> PoissonLikelihood:
        term = copy.copy(self)
        term.counts = disturbed_counts(self.counts, noise)
        return term

    def _standard_residual(self, z: Array) -> Array:
        return (z + self.background - self.counts) / np.sqrt(np.maximum(self.counts, 1))

    def _formula(self, argument: str) -> str:
        mean = applied(self.operator, argument)
        if self.background.any():
            mean += " + r"
        return f"−log Poisson(y | {mean})"


def checked_counts(counts: Array, name: str) -> Array:
    """Copy the counts. Negative values are an error, but tiny ones from rounding become zero."""
    negative = int(np.sum(counts < -_ROUNDING * counts.max()))
    if negative > 0:
        raise InputError(
            f"{name} has {negative} negative values, down to {counts.min():.4g}. Pass the raw "
            "counts and give the scatter as background=, or clip the counts at zero."
        )
    return np.maximum(counts, 0)


def disturbed_counts(counts: Array, noise: Array) -> Array:
    """The counts plus noise, which is in standard deviations. They stay positive or zero."""
    return np.maximum(counts + noise * np.sqrt(np.maximum(counts, 1)), 0)
