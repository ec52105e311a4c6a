"""The weighted least-squares data term, and the statistical weights of CT data."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import odl

from odlrecon.operators.algebra.expressions import apply, apply_transpose
from odlrecon.operators.algebra.formulas import applied
from odlrecon.operators.functionals.fits.data_term import ALL_VIEWS, DataTerm
from odlrecon.operators.support.arrays import as_array, dot, weighted
from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.linear_systems import conjugate_gradients
from odlrecon.operators.support.types import Array, ArrayLike
from odlrecon.operators.support.validation import positive
from odlrecon.operators.tomography.forward_model import factorize, is_fourier
from odlrecon.operators.tomography.view_subsets import ViewSubset, with_merged_cells


class LeastSquares(DataTerm):
    """The data term ``½ Σ wᵢ (Ax − y)ᵢ²``, a plain sum over the rays.

    The data may be complex, and the square is then that of the modulus.

    Parameters
    ----------
    A : Operator
        The forward model, such as a `Projector`. It may be nonlinear, as from `torch_operator`.
    y : array-like
        The data, in the shape of ``A.range``. They are copied. They may be NaN where the weight is
        zero.
    weights : array-like, optional
        Statistical weight of each ray, usually its inverse variance. Zero ignores the ray, and no
        weight may be negative. A number, or an array that broadcasts to the data, is also
        accepted. The default is 1.

    Examples
    --------
    >>> identity = odl.IdentityOperator(orc.image_space((2,), 0.1))
    >>> orc.LeastSquares(identity, [1, 2], weights=[2, 1])([0, 0])
    3.0
    """

    _may_be_complex = True

    def value(self, p: Array, y: Array) -> Array:
        return 0.5 * np.abs(p - y) ** 2

    def derivative(self, p: Array, y: Array) -> Array:
        return p - y

    def fit(self, p: Array, views: ViewSubset = ALL_VIEWS) -> tuple[float, Array]:
        residual = p - self.data[views]
        slope = residual if self.weights is None else residual * self.weights[views]
        return 0.5 * dot(residual, slope), slope

    def _shift(self, shift: Array) -> None:
        self.data = (self.data - shift).astype(self.data.dtype, copy=False)

    @property
    def _best_fit(self) -> Array:
        return self.data

    @property
    def measured(self) -> tuple[Array, Array | None]:
        """The data and their weights."""
        return self.data, self.weights

    @property
    def precision(self) -> Array | None:
        """The weights."""
        return self.weights

    def _fit_curvature(self, z: Array) -> Array | float:
        return 1.0 if self.weights is None else self.weights

    def _fit_proximal(self, z: Array, step: float | Array) -> Array:
        pull = step * self._fit_curvature(z)
        return z + pull / (1 + pull) * (self.data - z)

    def _fit_conjugate(self, p: Array) -> float:
        weights = np.broadcast_to(self._fit_curvature(p), p.shape)
        used = weights > 0
        return (
            np.inf
            if p[~used].any()
            else dot(p, self.data) + 0.5 * dot(p[used], p[used] / weights[used])
        )

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        return self._hessian_bound() or super()._hessian(x)

    def _hessian_bound(self) -> Callable[[Array], Array] | None:
        if not self.operator.is_linear:
            return None
        return self._convolution or (
            lambda v: apply_transpose(
                self.operator, weighted(apply(self.operator, v), self.weights)
            )
        )

    @cached_property
    def _convolution(self) -> Callable[[Array], Array] | None:
        """The Hessian as one convolution, which a Fourier projector with no other parts may have."""
        parts = factorize(self.operator)
        if parts is None or parts.before is not None or parts.after is not None:
            return None
        if not is_fourier(parts.projector):
            return None
        weights = np.square(parts.gains) * self._fit_curvature(self.data)
        return parts.projector._convolution(np.broadcast_to(weights, self.data.shape))

    def _rough_copy(self) -> LeastSquares:
        """A term with nearly the same Hessian, and perhaps fewer rays. Its data mean nothing."""
        merged = with_merged_cells(self.operator, self.weights)
        return (
            self if merged is None else LeastSquares(merged[0], np.zeros_like(merged[1]), merged[1])
        )

    def _proximal(self, x: Array, step: float | Array) -> Array:
        if isinstance(self.operator, odl.IdentityOperator):
            return super()._proximal(x, step)
        start = x.astype(np.float64)
        hessian = self._hessian(x)
        change, converged = conjugate_gradients(
            lambda v: hessian(v) + v / step,
            -self._evaluate(start)[1],
            tol=1e-7 if layout(self.domain).dtype == np.float32 else 1e-11,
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
