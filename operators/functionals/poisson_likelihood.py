"""The Poisson data term."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import odl

from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.algebra.expressions import apply, apply_transpose, require_operator
from odlrecon.operators.algebra.formulas import applied
from odlrecon.operators.support.arrays import array_in, broadcast_in
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array

_FLOOR = 1e-6  # of the mean count


class PoissonLikelihood(ArrayFunctional):
    """The negative log-likelihood ``Σ ȳᵢ − yᵢ log ȳᵢ`` of counts y with means ``ȳ = Ax + background``.

    The constant Σ log yᵢ! is left out. Below a millionth of the mean count, the logarithm
    continues as its parabola, so the value is finite for every image.

    Parameters
    ----------
    A : linear ODL operator
    counts : array
        Not negative. They need not be whole numbers.
    background : float or array
        The mean counts from scatter and randoms.

    Examples
    --------
    >>> orc.PoissonLikelihood(odl.IdentityOperator(odl.rn(2)), [0, 5])([3, 1])
    4.0
    """

    def __init__(self, A: odl.Operator, counts: Any, background: Any = 0) -> None:
        require_operator(A, "A", linear=True)
        super().__init__(A.domain)
        self.operator = A
        self.counts = checked_counts(array_in(A.range, counts, "counts"), "counts")
        self.background = checked_counts(
            broadcast_in(A.range, background, "background"), "background"
        )
        self._floor = _FLOOR * (float(self.counts.mean(dtype=np.float64)) or 1)

    def _of_mean(self, mean: Array, views: slice = slice(None)) -> float:
        """The value, given the means of some views."""
        above = np.maximum(mean, self._floor, dtype=np.float64)
        log = np.log(above)
        if mean.min() < self._floor:
            short = (mean - above) / self._floor
            log += short - short**2 / 2
        return float(np.sum(mean - self.counts[views] * log))

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        mean = apply(self.operator, x) + self.background
        above = np.maximum(mean, self._floor)
        slope = 1 - self.counts / above * (1 - (mean - above) / self._floor)
        return self._of_mean(mean), apply_transpose(self.operator, slope)

    def _value(self, x: Array) -> float:
        return self._of_mean(apply(self.operator, x) + self.background)

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        curvature = (
            self.counts / np.maximum(apply(self.operator, x) + self.background, self._floor) ** 2
        )
        return lambda v: apply_transpose(self.operator, curvature * apply(self.operator, v))

    def _formula(self, argument: str) -> str:
        mean = applied(self.operator, argument) + " + r" * bool(self.background.any())
        return f"−log Poisson(y | {mean})"


def checked_counts(counts: Array, name: str) -> Array:
    """A copy. Negatives that are only rounding become zero."""
    if (negative := int(np.sum(counts < -1e-6 * counts.max()))) > 0:
        raise InputError(
            f"{name} has {negative} negative values, down to {counts.min():.4g}. Pass the raw "
            "counts, with scatter as background= and not subtracted; or clip them at zero."
        )
    return np.maximum(counts, 0)
