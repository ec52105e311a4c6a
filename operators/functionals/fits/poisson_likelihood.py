"""The Poisson data term."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.algebra.base import Diagonal
from odlrecon.operators.algebra.formulas import applied
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.support.arrays import array_in, broadcast_in, dot
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, ArrayLike, Operator
from odlrecon.operators.tomography.view_subsets import ViewSubset

_FLOOR = 1e-6  # as a fraction of the mean count
_LOW_COUNT = 0.1  # of the mean count: about the variance of an empty bin
_ROUNDING = 1e-6  # as a fraction of the largest count


class PoissonLikelihood(DataTerm):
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

    has_barrier = True

    def __init__(self, A: Operator, counts: ArrayLike, background: ArrayLike = 0) -> None:
        self._take_operator(A)
        self.data, self.weights = (
            checked_counts(array_in(A.range, counts, "counts"), "counts"),
            None,
        )
        self.background = checked_counts(
            broadcast_in(A.range, background, "background"), "background"
        )
        self._mean_count = float(self.data.mean(dtype=np.float64)) or 1.0
        self.floor = _FLOOR * self._mean_count

    @property
    def counts(self) -> Array:
        """The measured counts."""
        return self.data

    def value(self, p: Array, y: Array) -> Array:
        mean = p + self.background
        above = np.maximum(mean, self.floor)
        log = np.log(above)
        if mean.min() < self.floor:
            shortfall = (mean - above) / self.floor
            log += shortfall - shortfall**2 / 2
        return mean - y * log

    def derivative(self, p: Array, y: Array) -> Array:
        mean = p + self.background
        above = np.maximum(mean, self.floor)
        return 1 - y / above * (1 - (mean - above) / self.floor)

    def _shift(self, shift: Array) -> None:
        self.background = self.background + shift

    def _weight(self, weights: Array) -> None:
        """A factor on a ray is one on its count and its mean, which `mlem` can take."""
        self._take_operator(Diagonal(self.operator.range, weights) @ self.operator)
        self.data, self.background = weights * self.data, weights * self.background

    @property
    def _best_fit(self) -> Array:
        return self.data - self.background

    @property
    def measured(self) -> tuple[Array, None]:
        """The counts above the background. Weights from few counts would bias an image."""
        return self._best_fit, None

    @property
    def precision(self) -> Array:
        """About the inverse variance of each count."""
        return 1 / (self.data + _LOW_COUNT * self._mean_count)

    def _fit_curvature(self, z: Array) -> Array:
        return self.counts / np.maximum(z + self.background, self.floor) ** 2

    def _surrogate_curvature(self, p: Array, views: ViewSubset) -> Array:
        """The Fisher information, one over the mean. It gives the steps of EM."""
        return 1 / (np.maximum(p + self.background[views], 0) + _LOW_COUNT * self._mean_count)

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
