"""The weighted least-squares data term, and the statistical weights of CT data."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import odl

from odlrecon.operators.algebra.expressions import apply, apply_transpose
from odlrecon.operators.algebra.formulas import applied
from odlrecon.operators.functionals.fits.scan_term import ScanTerm
from odlrecon.operators.support.arrays import as_array, dot, weighted_data
from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.linear_systems import conjugate_gradients
from odlrecon.operators.support.types import (
    Array,
    ArrayLike,
    Operator,
)
from odlrecon.operators.support.validation import positive


class LeastSquares(ScanTerm):
    """The data term ``½ Σ wᵢ (Ax − y)ᵢ²``, a plain sum over the rays.

    Parameters
    ----------
    A : Operator
        The linear forward model, such as a `Projector`.
    y : array-like
        The data, in the shape of ``A.range``. They are copied. They may be NaN where the weight is
        zero.
    weights : array-like, optional
        Statistical weight of each ray, usually its inverse variance. Zero ignores the ray, and no
        weight may be negative. A number, or an array that broadcasts to the data, is also
        accepted. The default is 1.

    Notes
    -----
    The proximal solves a linear system by conjugate gradients, unless ``A`` is the identity. So
    give ODL's PDHG ``LeastSquares(odl.IdentityOperator(A.range), y)`` and ``A`` separately.

    Examples
    --------
    >>> identity = odl.IdentityOperator(orc.image_space((2,), 0.1))
    >>> orc.LeastSquares(identity, [1, 2], weights=[2, 1])([0, 0])
    3.0
    """

    def __init__(self, A: Operator, y: ArrayLike, weights: ArrayLike | None = None) -> None:
        super().__init__(A)
        self.data, self.weights = weighted_data(A.range, y, weights)

    def _measured(self) -> tuple[Array, Array | None]:
        return self.data, self.weights

    def _weighted(self, residual: Array) -> Array:
        return residual if self.weights is None else residual * self.weights

    def _value(self, x: Array) -> float:
        residual = apply(self.operator, x) - self.data
        return 0.5 * dot(residual, self._weighted(residual))

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        residual = apply(self.operator, x)
        residual -= self.data
        weighted = self._weighted(residual)
        return 0.5 * dot(residual, weighted), apply_transpose(self.operator, weighted)

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        return lambda v: apply_transpose(self.operator, self._weighted(apply(self.operator, v)))

    def _proximal(self, x: Array, step: float | Array) -> Array:
        if isinstance(self.operator, odl.IdentityOperator):
            pull = step * self._weighted(np.ones_like(x))
            return (x + pull * self.data) / (1 + pull)
        start = x.astype(np.float64)
        hessian = self._hessian(x)
        change, converged = conjugate_gradients(
            lambda v: hessian(v) + v / step,
            -self._evaluate(start)[1],
            tol=1e-7 if self.domain.dtype == np.float32 else 1e-11,
            n_iter=1000,
        )
        if not converged:
            warn("The proximal of LeastSquares did not converge. Use a smaller step.")
        return start + change

    def _formula(self, argument: str) -> str:
        subscript = "" if self.weights is None else "_w"
        return f"½‖{applied(self.operator, argument)} − y‖²{subscript}"


def statistical_weights(
    counts: ArrayLike, *, background: ArrayLike = 0, electronic_noise: float = 0
) -> Array:
    """Estimate the inverse variance of each line integral from the measured counts.

    The weight is ``(counts − background)² / (counts + electronic_noise²)`` (Cho and Fessler 2015,
    equation 2). A ray gets zero weight if its count is not finite, not positive, or not above the
    background. A warning then says how many such rays there are.

    Parameters
    ----------
    counts : array-like
        The measured number of photons in each ray, before the logarithm.
    background : float or array-like, default 0
        The mean number of those counts that come from scatter or other background.
    electronic_noise : float, default 0
        The standard deviation of the detector's electronic noise, in counts.

    Returns
    -------
    ndarray
        The weight of each ray, for the ``weights`` of `LeastSquares` or `pwls`.

    Examples
    --------
    >>> orc.statistical_weights([100, 25], electronic_noise=5).tolist()
    [80.0, 12.5]
    """
    counts = as_array(counts, "counts", finite=False)
    signal = counts - as_array(background, "background", dtype=counts.dtype)
    usable = np.isfinite(signal) & (signal > 0) & (counts > 0)
    if not usable.all():
        warn(f"{np.sum(~usable)} of {usable.size} rays have no usable counts, and get zero weight.")
    variance = counts + positive(electronic_noise, "electronic_noise", or_zero=True) ** 2
    return np.divide(signal**2, variance, out=np.zeros_like(signal), where=usable)
