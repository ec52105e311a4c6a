"""Stochastic PDHG: each step updates the dual variable of only one subset of the views.

This is the method of Chambolle, Ehrhardt, Richtárik and Schönlieb (2018, SIAM J. Optim. 28, 2783).
A step takes one of the M subsets of each data term, and all other blocks. So the data's rays have a
chance of 1 / M, and their change counts M times in the extrapolation.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from odlrecon.operators.algebra.splitting.blocks import Block, Constraint
from odlrecon.operators.algebra.splitting.gap import Iterate
from odlrecon.operators.algebra.splitting.problem import SplitProblem
from odlrecon.operators.algebra.splitting.step_sizes import Distances, next_epoch_end, primal_step
from odlrecon.operators.algebra.terms import Peeled
from odlrecon.operators.functionals.fits.data_term import RayFit
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Functional
from odlrecon.operators.tomography.view_subsets import (
    ViewSubset,
    balanced_subsets,
    restricted,
    splits_cheaply,
    view_strengths,
)

_PROBED = 3  # the strongest subsets, whose norms are worked out
_DUAL_SHARE = 0.8  # of the dual step that theory gives: random moves overstate the distance to go


class Rays(Block):
    """Some views of a block that is a sum over the rays."""

    def __init__(self, whole: Block, views: ViewSubset) -> None:
        leaf, factor, op, shift = whole.term
        self.term = Peeled(
            leaf, factor, restricted(op, views), None if shift is None else shift[views]
        )
        self.stiffness = (
            whole.stiffness[views] if isinstance(whole.stiffness, np.ndarray) else whole.stiffness
        )
        self.views = views
        self._whole = whole
        self._of_views = leaf.proximal_of(views) if isinstance(leaf, RayFit) else None

    def proximal(self, v: Array, step: float | Array) -> Array:
        if self._of_views is not None:
            return self._of_views(v, step * self.term.factor)
        # The functional needs all rays. Those of the other views have no effect on these.
        point = self._whole.best_input.astype(v.dtype)
        point[self.views] = v
        if np.ndim(step):
            step, own = np.ones_like(point), step
            step[self.views] = own
        return self._whole.proximal(point, step)[self.views]


class SubsetProblem(SplitProblem):
    """A split problem whose sums over the rays are cut into subsets of the views."""

    def __init__(self, objective: Functional, box: Box, n_subsets: int) -> None:
        super().__init__(objective, box)
        sums = [term for term in self.terms if not isinstance(term, Constraint)]
        blocks = [block for term in sums for block in term.blocks if _is_over_rays(block)]
        if not blocks:
            raise InputError(
                "n_subsets needs a data term that is a sum over the rays, and a projector that can "
                "project some of its views alone. This objective has none. Leave n_subsets out."
            )
        subsets = balanced_subsets(list(map(_strengths, blocks)), n_subsets)
        self.n_subsets = len(subsets[0])
        self.rays = {
            block: [Rays(block, views) for views in of_block]
            for block, of_block in zip(blocks, subsets, strict=True)
        }

    def proximal_of(
        self, parts: list[Block], points: list[Array], steps: list[float | Array]
    ) -> list[Array]:
        """`proximal`, with these parts in the place of the blocks."""
        found: list[Array] = []
        for term, own, at, step in zip(
            self.terms, self.by_term(parts), self.by_term(points), self.by_term(steps), strict=True
        ):
            if isinstance(term, Constraint):
                found += term.proximal(at, step)
            else:
                found += (part.proximal(v, s) for part, v, s in zip(own, at, step, strict=True))
        return found

    def _norm(self, block: Block, unknown: slice) -> float:
        """The steps of a block in subsets must suit M copies of its strongest subset."""
        if block not in self.rays:
            return super()._norm(block, unknown)
        ones = self.layout.full(0)
        ones.ravel()[unknown] = 1
        by_size = sorted(self.rays[block], key=lambda rays: rays.norm(rays.forward(ones)))
        return math.sqrt(self.n_subsets) * max(
            self._norm(rays, unknown) for rays in by_size[-_PROBED:]
        )


def _is_over_rays(block: Block) -> bool:
    leaf, _, op, _ = block.term
    return getattr(leaf, "is_separable", False) and op is not None and splits_cheaply(op)


def _strengths(block: Block) -> Array:
    leaf, _, op, _ = block.term
    return view_strengths(op, leaf.term.measured[1] if isinstance(leaf, RayFit) else None)


def stochastic_iterates(
    rng: np.random.Generator, problem: SubsetProblem, x: Array, guess: Array
) -> Iterator[Iterate]:
    """The state after each pass, which is M steps on subsets that are drawn at random."""
    n_subsets = problem.n_subsets
    distances = Distances(problem, x, guess)
    descend = primal_step(problem, x, distances)
    # A dual variable that moves M times less often is best served by a step √M times as long.
    is_split = [block in problem.rays for block in problem.blocks]
    factors = np.where(is_split, _DUAL_SHARE * math.sqrt(n_subsets), 1)

    inputs = [z.copy() for z in problem.inputs_for(x)]
    points = [z.copy() for z in inputs]
    duals = [np.zeros_like(z) for z in inputs]
    pushed = np.zeros(x.shape)  # Σ Kᵢᵀyᵢ. It is a long running sum, so it is kept in float64.
    ahead = np.zeros_like(x)  # the same, extrapolated
    old_x, old_duals, epoch_end = x, duals, 0
    for count in itertools.count():
        # 1. At the end of an epoch, set the steps from how far each variable has moved.
        if count == epoch_end:
            if count:
                distances.update(x - old_x, list(map(np.subtract, duals, old_duals)))
            inverse_taus, sigmas = distances.steps(factors)
            inverse_tau = problem.spread(inverse_taus)
            old_x, old_duals = x, [y.copy() for y in duals]
            epoch_end = next_epoch_end(count, shortest=1)

        # The first pass takes every subset, so that each ray has a dual variable for the gap.
        for subset in rng.choice(n_subsets, n_subsets, replace=count > 0):
            # 2. Primal step.
            x = descend(x, ahead, inverse_tau)
            problem.follow(x)

            # 3. Dual step on these views and on all other blocks, by Moreau's identity.
            parts = [problem.rays[b][subset] if b in problem.rays else b for b in problem.blocks]
            steps = [
                1 / (float(sigma) * part.stiffness)
                for sigma, part in zip(sigmas, parts, strict=True)
            ]
            shifted = []
            for part, z, y, step in zip(parts, inputs, duals, steps, strict=True):
                z[part.views] = part.input_for(x)
                shifted.append(z[part.views] + step * y[part.views])
            ahead = np.zeros_like(x)
            for i, point in enumerate(problem.proximal_of(parts, shifted, steps)):
                views = parts[i].views
                y = (shifted[i] - point) / steps[i]
                change = parts[i].transposed(y - duals[i][views])
                points[i][views], duals[i][views] = point, y
                pushed += change
                ahead += n_subsets * change if is_split[i] else change
            ahead += pushed
        gradient = pushed.astype(x.dtype) + descend.gradient
        yield Iterate(x, inputs, points, duals, gradient, descend.values, is_stale=True)
