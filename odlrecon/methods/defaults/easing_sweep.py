"""An ART sweep that chooses its relaxation from how well the image fits the data."""

from __future__ import annotations

from odlrecon.methods.defaults.starts import smooth_start
from odlrecon.operators.algebra.expressions import apply, value_of
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.steps.art_sweep import ARTSweep
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.types import Array, ArrayLike, Bounds, Operator
from odlrecon.solvers.parts.projected_lbfgs import MEMORY, few_iterations

_FIT_ITERATIONS = 30
_FAST_FALL = 0.6  # the most that the second half of those iterations leaves of the value
_TRIAL_SWEEPS = 5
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
        self._fit = LeastSquares(*self._equations)
        self._least_value = self._find_least_value(bounds)
        self.eases = self._least_value > 0

    def _find_least_value(self, bounds: Bounds) -> float:
        """The value after a short fit, or zero if that seems to be on its way to zero.

        It is if it still falls fast, and if full sweeps lower it too. On other data they raise it.
        """
        box = Box(self.domain, bounds)
        halfway = few_iterations(
            self._fit, box, smooth_start(self._fit), _FIT_ITERATIONS // 2, memory=MEMORY
        )
        x = few_iterations(self._fit, box, halfway, _FIT_ITERATIONS // 2, memory=MEMORY)
        value = value_of(self._fit, x)
        if value > _FAST_FALL * value_of(self._fit, halfway):
            return value
        projector, y, usable = self._equations
        sweep = ARTSweep(projector, y, order="spread", weights=usable)
        values = []
        for _ in range(_TRIAL_SWEEPS):
            x = box.clip(apply(sweep, x))
            values.append(value_of(self._fit, x))
        return value if values[-1] > values[-2] else 0.0

    def _relaxation_at(self, x: Array) -> float:
        if not self.eases:
            return 1.0
        value = max(value_of(self._fit, x), self._least_value)
        return max(1 - _NEAR**2 * self._least_value / value, _LEAST_RELAXATION)
