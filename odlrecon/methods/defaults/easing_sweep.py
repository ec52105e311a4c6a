"""An ART sweep that chooses its relaxation from how well the image fits the data."""

from __future__ import annotations

from odlrecon.methods.defaults.starts import smooth_start
from odlrecon.methods.options import quick_lbfgs
from odlrecon.operators.algebra.expressions import value_of
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.steps.art_sweep import ARTSweep
from odlrecon.operators.support.errors import quietly
from odlrecon.operators.support.types import Array, ArrayLike, Bounds, Operator

_FIT_ITERATIONS = 30
_NEAR = 2  # a residual within this factor of the least one is mostly noise and grid error
_LEAST_RELAXATION = 0.05


class EasingSweep(ARTSweep):
    """An `ARTSweep` with the relaxation ``1 − (2 r₀ / r)²``, but at least 0.05.

    r is ``‖Ax − y‖``, and r₀ is the least r that any image reaches. It is zero for data that the
    grid can fit, so those get full sweeps. On other data, a full sweep never stops moving the
    image. The TV steps of `pocs` grow with that move, and wear away what the data do not hold.
    """

    def __init__(
        self,
        A: Operator,
        y: ArrayLike,
        order: str | ArrayLike,
        weights: ArrayLike | None,
        bounds: Bounds,
    ) -> None:
        super().__init__(A, y, order=order, weights=weights)
        projector, data, usable = self._equations
        self._fit = LeastSquares(projector, data, usable)
        self._fit._accept_grid()
        self._least_value = _least_value(self._fit, bounds)

    def _relaxation_at(self, x: Array) -> float:
        if self._least_value == 0:
            return 1.0
        value = max(value_of(self._fit, x), self._least_value)
        return max(1 - _NEAR**2 * self._least_value / value, _LEAST_RELAXATION)


def _least_value(fit: LeastSquares, bounds: Bounds) -> float:
    """Estimate the minimum, from a short fit and what that gained in its second half."""
    with quietly():
        result = quick_lbfgs(
            fit, smooth_start(fit), n_iter=_FIT_ITERATIONS, tol=0, bounds=bounds, progress=False
        )
    values = result.history["objective"] if result.n_iter else [fit(result)]
    halfway = values[(len(values) - 1) // 2]
    return max(float(2 * values[-1] - halfway), 0.0)
