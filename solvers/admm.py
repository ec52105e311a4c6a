"""The alternating direction method of multipliers."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from operator import mul

import numpy as np

from odlrecon.operators.algebra.splitting.blocks import Block
from odlrecon.operators.algebra.splitting.gap import Iterate
from odlrecon.operators.algebra.splitting.problem import SplitProblem
from odlrecon.operators.algebra.splitting.step_sizes import (
    Distances,
    blended,
    next_epoch_end,
    primal_step,
)
from odlrecon.operators.support.linear_systems import conjugate_gradients
from odlrecon.operators.support.types import (
    Array,
    ArrayLike,
    Bounds,
    Callback,
    Functional,
    Metrics,
    Progress,
)
from odlrecon.operators.support.validation import whole
from odlrecon.solvers.parts.split_solve import solve_split
from odlrecon.solvers.result import Result

_RELAXATION = 1.6
_INNER_TOL = 0.01
_FIRST_SHARE = 0.03  # the bounds' first weight, as a share of all the blocks'
_MOST_CHANGE = 10  # of a weight in one epoch


def admm(
    objective: Functional,
    x0: ArrayLike | None = None,
    *,
    n_iter: int = 1000,
    tol: float = 1e-4,
    bounds: Bounds = (0, None),
    callback: Callback | None = None,
    metrics: Metrics | None = None,
    progress: Progress = "auto",
    n_inner: int = 8,
) -> Result:
    """Minimise a convex objective that need not be smooth, by ADMM (Boyd et al. 2011).

    The objective is split into terms ``fᵢ(Kᵢ x)``, as in `pdhg`, and the bounds are one more term.
    Each gets a copy zᵢ of its input and a dual variable yᵢ. An iteration is::

        x  ← the least-squares solution of Kᵢ x = zᵢ − yᵢ / ρᵢ, with the weights ρᵢ
        zᵢ ← prox of fᵢ / ρᵢ at Kᵢ x + yᵢ / ρᵢ
        yᵢ ← yᵢ + ρᵢ (Kᵢ x − zᵢ)

    The first line is a few steps of conjugate gradients. So ADMM needs fewer iterations than
    `pdhg`, but each costs more. Every ρᵢ follows the ratio of the changes in yᵢ and in zᵢ, whatever
    their units (after Lozenski, McCann and Wohlberg 2025).

    Parameters
    ----------
    objective : Functional
        Any sum of data terms, penalties and constraints, ours or ODL's. They may be scaled, shifted
        or composed with linear operators. Each needs a proximal or a gradient.
    x0 : array-like, optional
        The first image. The default is a rough fit to the data. It is clipped to the bounds.
    n_iter : int, default 1000
        The most iterations.
    tol : float, default 1e-4
        Stop when the gap is below this for five iterations in a row. The gap estimates how far the
        objective is above its minimum, as a share of how far it is above a perfect fit with no
        penalty. It is also at least the share by which a constraint is violated.
    bounds : (lower, upper) or None, default (0, None)
        Limits on each pixel. Each limit is a number, an image or None.
    callback : callable, optional
        Called with each iterate, as an ODL element. It may raise StopIteration to stop.
    metrics : dict of callables, optional
        Functions of the image that each give a number. The history records them by their names.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one in a terminal or a notebook.
    n_inner : int, default 8
        The steps of conjugate gradients in each iteration.

    Returns
    -------
    Result
        The last iterate, with the history and the reason for stopping.

    Examples
    --------
    >>> space = orc.image_space((4,))
    >>> data = orc.LeastSquares(odl.IdentityOperator(space), [1, 1, 5, 5])
    >>> orc.admm(data + orc.TotalVariation(space, eps=0), tol=1e-6).image.round(2).tolist()
    [1.5, 1.5, 4.5, 4.5]
    """
    n_inner = whole(n_inner, "n_inner")
    return solve_split(
        # The dual variables begin at zero, so the first step moves only them.
        lambda *problem: itertools.islice(_iterates(n_inner, *problem), 1, None),
        objective,
        x0,
        bounds,
        split=SplitProblem,
        parameters={"solver": "admm", "n_inner": n_inner},
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        metrics=metrics,
        progress=progress,
    )


def _iterates(n_inner: int, problem: SplitProblem, x: Array, guess: Array) -> Iterator[Iterate]:
    distances = Distances(problem, x, guess)
    descend = primal_step(problem, x, distances)
    weights = _Weights(problem, distances)

    # The last entry of each list belongs to the bounds, for which K is the identity.
    inputs = [*problem.inputs_for(x), x]
    points = inputs
    duals = [np.zeros_like(z) for z in points]
    while True:
        rhos = weights.updated(points, duals)

        def transposed(values: Sequence[Array]) -> Array:
            return problem.transposed(values[:-1]) + values[-1]

        def normal(v: Array, rhos: list[Array | float] = rhos) -> Array:
            mapped = [*(block.forward(v) for block in problem.blocks), v]
            return transposed(list(map(mul, rhos, mapped)))

        # 1. Bring every Kᵢ x close to zᵢ − yᵢ / ρᵢ.
        pulls = [
            rho * (z - given) - y
            for rho, z, given, y in zip(rhos, points, inputs, duals, strict=True)
        ]
        x = (
            x
            + conjugate_gradients(
                normal,
                transposed(pulls),
                tol=_INNER_TOL,
                n_iter=n_inner,
                precondition=weights.precondition,
            )[0]
        )
        inputs = [*problem.inputs_for(x), x]

        # 2. Apply each term's proximal, a little beyond Kᵢ x.
        ahead = [
            z + _RELAXATION * (given - z) + y / rho
            for rho, z, given, y in zip(rhos, points, inputs, duals, strict=True)
        ]
        image = descend(points[-1], rhos[-1] * (points[-1] - ahead[-1]), rhos[-1])
        problem.follow(image)
        points = [*problem.proximal(ahead[:-1], [1 / rho for rho in rhos[:-1]]), image]

        # 3. The dual variables keep what the proximals took away.
        duals = [rho * (v - z) for rho, v, z in zip(rhos, ahead, points, strict=True)]
        gradient = problem.transposed(duals[:-1]) + descend.gradient
        yield Iterate(
            image, problem.inputs_for(image), points[:-1], duals[:-1], gradient, descend.values
        )


class _Weights:
    """The weight ρ of each block, and of the bounds on each unknown."""

    def __init__(self, problem: SplitProblem, distances: Distances) -> None:
        self._problem = problem
        of_unknowns, self._of_blocks = distances.steps()
        self._of_bounds = np.where(of_unknowns > 0, _FIRST_SHARE * of_unknowns, 1)
        self._count = 0
        self._epoch_end = 0
        self._epoch_start: list[Array] = []

    def updated(self, points: list[Array], duals: list[Array]) -> list[Array | float]:
        """The weights for the next iteration. They change at the end of each epoch."""
        problem = self._problem
        if self._count == self._epoch_end:
            if self._epoch_start:
                moves = list(map(np.subtract, points + duals, self._epoch_start))
                self._adapt(moves[: len(points)], moves[len(points) :])
            self._epoch_start = points + duals
            self._epoch_end = next_epoch_end(self._count)
        self._count += 1
        return [*problem.per_entry(self._of_blocks), problem.spread(self._of_bounds)]

    def _adapt(self, moves: list[Array], dual_moves: list[Array]) -> None:
        problem = self._problem
        self._of_blocks = _towards(
            self._of_blocks,
            np.array(list(map(Block.dual_norm, problem.blocks, dual_moves))),
            np.array(list(map(Block.norm, problem.blocks, moves))),
        )
        self._of_bounds = _towards(
            self._of_bounds, problem.sizes(dual_moves[-1]), problem.sizes(moves[-1])
        )

    def precondition(self, v: Array) -> Array:
        """Divide each unknown by about the largest eigenvalue of its part of the system."""
        problem = self._problem
        return v / problem.spread(self._of_blocks @ problem.norms**2 + self._of_bounds)


def _towards(weights: Array, dual_moves: Array, moves: Array) -> Array:
    ratios = np.divide(
        dual_moves, moves, out=np.where(dual_moves > 0, np.inf, weights), where=moves > 0
    )
    return blended(weights, np.clip(ratios, weights / _MOST_CHANGE, weights * _MOST_CHANGE))
