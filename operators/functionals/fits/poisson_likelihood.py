"""The Poisson data term."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from odlrecon.operators.algebra.expressions import apply, apply_transpose
from odlrecon.operators.algebra.formulas import applied
from odlrecon.operators.functionals.fits.scan_term import ScanTerm
from odlrecon.operators.support.arrays import array_in, broadcast_in
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import (
    Array,
    ArrayLike,
    Operator,
)

_FLOOR = 1e-6  # as a fraction of the mean count
_ROUNDING = 1e-6  # as a fraction of the largest count


class PoissonLikelihood(ScanTerm):
    """The Poisson data term ``Σᵢ (ȳᵢ − yᵢ log ȳᵢ)``, with ``ȳ = Ax + background``.

    This is the negative log-likelihood of counts y whose means are ȳ, without the constant
    Σ log yᵢ!. Where ȳ is below a millionth of the mean count, the logarithm is replaced by its
    second-order Taylor polynomial at that point. So the value is finite for every image.

    Parameters
    ----------
    A : Operator
        The linear forward model, such as a `SPECTProjector`.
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

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        mean = apply(self.operator, x) + self.background
        above = np.maximum(mean, self._floor)
        shortfall = (mean - above) / self._floor  # zero, except below the floor
        slope = 1 - self.counts / above * (1 - shortfall)
        return self._of_mean(mean), apply_transpose(self.operator, slope)

    def _value(self, x: Array) -> float:
        return self._of_mean(apply(self.operator, x) + self.background)

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        mean = apply(self.operator, x) + self.background
        curvature = self.counts / np.maximum(mean, self._floor) ** 2
        return lambda v: apply_transpose(self.operator, curvature * apply(self.operator, v))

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
