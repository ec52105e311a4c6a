"""One iteration of the primal-dual hybrid gradient method, for `pdhg` and for any proximal."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.algebra.splitting.gap import Iterate
from odlrecon.operators.algebra.splitting.problem import SplitProblem
from odlrecon.operators.algebra.splitting.step_sizes import (
    Distances,
    PlainStep,
    next_epoch_end,
    primal_step,
)
from odlrecon.operators.support.types import Array

_RELAXATION = 1.75  # stable below 2


class PrimalDual:
    """The state of PDHG on a split problem, which begins at ``start``.

    ``guess`` is a rough solution, for the first steps. With ``ignore_smooth``, the problem's
    smooth part is left out.
    """

    def __init__(
        self, problem: SplitProblem, start: Array, guess: Array, *, ignore_smooth: bool = False
    ) -> None:
        self._problem = problem
        self.distances = Distances(problem, start, guess)
        self.set_steps(*self.distances.steps())
        self._descend = (
            PlainStep(problem) if ignore_smooth else primal_step(problem, start, self.distances)
        )
        # Over-relaxation leaves the bounds, where a smooth part may not be defined.
        self._relaxation = _RELAXATION if isinstance(self._descend, PlainStep) else 1.0

        self._x = start
        self._inputs = problem.inputs_for(start)
        self._duals = [np.zeros_like(z) for z in self._inputs]
        self._pushed = np.zeros_like(start)  # Σ Kᵢᵀyᵢ
        self._count = 0
        self._epoch_start = (start, self._duals)
        self.epoch_end = next_epoch_end(0)

    def set_steps(self, inverse_taus: Array, sigmas: Array) -> None:
        self._inverse_tau = self._problem.spread(inverse_taus)
        self._sigmas = self._problem.per_entry(sigmas)
        self._inverse_sigmas = [1 / sigma for sigma in self._sigmas]

    def step(self, pull: Array | float = 0.0, centre: Array | None = None) -> Iterate:
        """One iteration. With a centre, ``Σ pull · (x − centre)² / 2`` is added to the objective."""
        problem = self._problem

        # 1. Primal step: x ← clip(x − τ Σ Kᵢᵀyᵢ).
        slope = self._pushed if centre is None else self._pushed + pull * (self._x - centre)
        x = self._descend(self._x, slope, self._inverse_tau + pull)
        problem.follow(x)
        inputs = problem.inputs_for(x)

        # 2. Dual step at the extrapolated image, by Moreau's identity.
        ahead = [
            2 * new - old + y * step
            for new, old, y, step in zip(
                inputs, self._inputs, self._duals, self._inverse_sigmas, strict=True
            )
        ]
        points = problem.proximal(ahead, self._inverse_sigmas)
        duals = [sigma * (v - z) for sigma, v, z in zip(self._sigmas, ahead, points, strict=True)]
        pushed = problem.transposed(duals)

        # 3. Over-relaxation: go further along the same move. It saves a third of the iterations.
        self._x = self._relaxed(self._x, x)
        self._pushed = self._relaxed(self._pushed, pushed)
        self._inputs = list(map(self._relaxed, self._inputs, inputs))
        self._duals = list(map(self._relaxed, self._duals, duals))

        # 4. At the end of an epoch, set the steps from how far each variable has moved.
        self._count += 1
        if self._count == self.epoch_end:
            old_x, old_duals = self._epoch_start
            self.distances.update(x - old_x, list(map(np.subtract, duals, old_duals)))
            self.set_steps(*self.distances.steps())
            self._epoch_start = (x, duals)
            self.epoch_end = next_epoch_end(self._count)
        return Iterate(
            x, inputs, points, duals, pushed + self._descend.gradient, self._descend.values
        )

    def _relaxed(self, old: Array, new: Array) -> Array:
        return new if self._relaxation == 1 else old + self._relaxation * (new - old)
