"""Step sizes for a split problem that do not depend on its units, and that adapt during a run."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from odlrecon.operators.algebra.splitting.blocks import Block, Constraint
from odlrecon.operators.algebra.splitting.problem import SplitProblem
from odlrecon.operators.support.arrays import norm
from odlrecon.operators.support.types import Array

_SHORTEST_EPOCH = 5  # iterations
_EPOCH_GROWTH = 1.2  # so the steps change ever more rarely
_TRUST = 0.7  # the power of a new measurement in the geometric mean with the old value
_LEAST_SHARE = 0.01  # of the largest effect. A block or an unknown that is at rest keeps this.
_CURVATURE_DECAY = 0.95  # in each iteration, so that the steps can grow again
_RETRIES = 60


class Distances:
    """How far each unknown and each block's dual variable has to travel.

    PDHG's error after k iterations is at most ``(Σ Dⱼ² / τⱼ + Σ Yᵢ² / σᵢ) / k``, where unknown j
    travels Dⱼ and dual variable i travels Yᵢ. Among the stable steps, this is least for::

        σᵢ = Yᵢ / Σⱼ ‖Kᵢⱼ‖ Dⱼ        τⱼ = Dⱼ / Σᵢ ‖Kᵢⱼ‖ Yᵢ

    These are the steps of Pock and Chambolle (2011, ICCV), for blocks in the place of entries. The
    distances are first guessed from a rough fit. Then they are measured over ever longer epochs,
    as in Applegate et al. (2021, NeurIPS).
    """

    def __init__(self, problem: SplitProblem, start: Array, guess: Array) -> None:
        self._problem = problem
        primal = np.maximum(problem.sizes(guess - start), 0.1 * problem.sizes(start))
        self.primal = _filled(primal, problem.norms.T)
        slopes = [
            0.0 if isinstance(term, Constraint) else _mean_slope(block, guess)
            for term in problem.terms
            for block in term.blocks
        ]
        self.dual = _filled(np.array(slopes), problem.norms)

    def update(self, move: Array, dual_moves: Sequence[Array]) -> None:
        problem = self._problem
        dual = [block.dual_norm(y) for block, y in zip(problem.blocks, dual_moves, strict=True)]
        self.primal = _lifted(blended(self.primal, problem.sizes(move)), problem.norms.T)
        self.dual = _lifted(blended(self.dual, np.array(dual)), problem.norms)

    def steps(self, factors: Array | float = 1.0) -> tuple[Array, Array]:
        """1 / τ for each unknown, and σ for each block. ``factors`` multiply the distances Yᵢ."""
        dual = factors * self.dual
        norms = self._problem.norms
        reach = norms @ self.primal
        return dual @ norms / self.primal, dual / np.where(reach > 0, reach, 1)


def _mean_slope(block: Block, x: Array) -> float:
    """How steeply the block rises from its best input to its input at ``x``. Zero is unknown."""
    z = block.input_for(x)
    distance = block.norm(z - block.best_input)
    rise = abs(block.value(z) - block.least_value)
    return rise / distance if distance > 0 and math.isfinite(rise) else 0.0


def _filled(distances: Array, norms: Array) -> Array:
    """Replace each zero by the distance that has as much effect as the others have."""
    effects = norms.max(axis=1, initial=0)
    effects = np.where(effects > 0, effects, 1)
    known = distances > 0
    typical = float(np.mean((distances * effects)[known])) if known.any() else 1.0
    return _lifted(np.where(known, distances, typical / effects), norms)


def _lifted(distances: Array, norms: Array) -> Array:
    """Raise each distance until it has a small share in at least one column of ``norms``."""
    effects = distances[:, None] * norms
    largest = effects.max(axis=0, initial=0)
    shares = np.divide(effects, largest, out=np.zeros_like(effects), where=largest > 0)
    share = shares.max(axis=1, initial=0)
    return distances * np.maximum(_LEAST_SHARE / np.where(share > 0, share, 1), 1)


def blended(old: Array, new: Array) -> Array:
    """Move towards a measurement, but by at most a factor of about 100."""
    return old * np.clip(new / old, 1e-3, 1e3) ** _TRUST


def next_epoch_end(count: int, shortest: int = _SHORTEST_EPOCH) -> int:
    """The iteration after which the steps next change, if they changed after ``count``."""
    return max(count + shortest, int(_EPOCH_GROWTH * count))


class SmoothStep:
    """A step within the bounds that allows for the smooth part h of a problem, by its gradient."""

    def __init__(self, problem: SplitProblem, start: Array, distance: float) -> None:
        self._problem = problem
        self.values, self.gradient = problem.smooth(start)
        self._curvature = norm(self.gradient) / distance

    def __call__(self, x: Array, slope: Array, stiffness: Array | float) -> Array:
        """Lower ``h(z) + slope · (z − x) + Σ stiffness · (z − x)² / 2``, from the last result x.

        The step is shortened until it suits the curvature of h.
        """
        self._curvature *= _CURVATURE_DECAY
        for _ in range(_RETRIES):
            direction = (slope + self.gradient) / np.maximum(stiffness + self._curvature, 1e-30)
            new = self._problem.box.step(x, 1.0, direction)
            values, gradient = self._problem.smooth(new)
            change = norm(gradient - self.gradient)
            length = norm(new - x)
            if change <= 1.5 * self._curvature * length or length == 0:
                break
            self._curvature = 2 * self._curvature or change / length
        self.values = values
        self.gradient = gradient
        return new


class PlainStep:
    """The same step where there is no smooth part to allow for."""

    gradient = 0.0

    def __init__(self, problem: SplitProblem) -> None:
        self._box = problem.box
        self.values = np.zeros(len(problem.terms))

    def __call__(self, x: Array, slope: Array, stiffness: Array | float) -> Array:
        return self._box.step(x, 1.0, slope / np.maximum(stiffness, 1e-30, dtype=x.dtype))


def primal_step(
    problem: SplitProblem, start: Array, distances: Distances
) -> SmoothStep | PlainStep:
    if problem.has_smooth:
        return SmoothStep(problem, start, norm(distances.primal))
    return PlainStep(problem)
