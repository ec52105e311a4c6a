"""Langevin dynamics with momentum, for an objective with corners and bounds.

The integrator is BAOAB (Leimkuhler and Matthews 2013, Appl. Math. Res. Express 2013, 34). For a
Gaussian, its images have no bias at any stable step. A term with corners is replaced by its Moreau
envelope, whose gradient comes from the proximal (Durmus, Moulines and Pereyra 2018, SIAM J. Imaging
Sci. 11, 473).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from odlrecon.analysis.sampling.proper import limits_of
from odlrecon.operators.algebra.expressions import evaluate
from odlrecon.operators.algebra.splitting.blocks import Block, has_gradient
from odlrecon.operators.algebra.splitting.problem import SplitProblem, has_corner
from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Functional

STRONGEST_PULL = 30.0  # times a pixel's usual gradient. A logarithm's pull has no limit near zero.


class Energy:
    """An objective as terms with a gradient, terms with corners, and bounds."""

    def __init__(self, objective: Functional, box: Box) -> None:
        problem = SplitProblem(objective, box, _is_smooth)
        self.objective = objective
        self.box = problem.box
        self.lower, self.upper = limits_of(problem.box, problem.layout.shape)
        self.corners = [block for block in problem.blocks if block.term.factor]
        self._smooth = [Block(part) for term in problem.terms for part in term.smooth]

    def smooth_gradient(self, x: Array) -> Array:
        total = np.zeros_like(x)
        for block in self._smooth:
            partials = evaluate(block.term.leaf, block.input_for(x))[1]
            total += block.term.factor * block.transposed(partials)
        return total

    def gradient(self, x: Array, roundings: tuple[float, ...]) -> Array:
        """The gradient, with the Moreau envelope of each corner at its own parameter."""
        total = self.smooth_gradient(x)
        for block, rounding in zip(self.corners, roundings, strict=True):
            z = block.input_for(x)
            total += block.transposed(z - block.proximal(z, rounding)) / rounding
        return total


def _is_smooth(leaf: Functional) -> bool:
    is_rounded = getattr(leaf, "eps", 0) != 0
    return has_gradient(leaf) and (is_rounded or not has_corner(leaf))


class Run(NamedTuple):
    """What a chain did."""

    images: Array  # along the first axis
    pull: Array  # the root mean square of each pixel's gradient, times its scale
    heat: float  # the mean squared momentum minus 1. Steps that are too long raise it above 0.


@dataclass(frozen=True)
class Dynamics:
    """The settings of a chain. The step and the friction are in units of each pixel's scale."""

    energy: Energy
    scale: Array
    step: float
    friction: float
    roundings: tuple[float, ...]

    @property
    def memory(self) -> int:
        """The number of steps in which a chain forgets its momentum."""
        return math.ceil(1 / (self.friction * self.step))

    def shortened(self, factor: float) -> Dynamics:
        """The same with a shorter step, which also allows sharper corners."""
        roundings = tuple(factor**2 * rounding for rounding in self.roundings)
        return replace(self, step=factor * self.step, roundings=roundings)

    def heat_error(self, n_steps: int) -> float:
        """The sampling error of the heat, over so many steps."""
        return math.sqrt(2 / (self.friction * self.step * n_steps * self.scale.size))

    def run(self, x: Array, count: int, thin: int, seed: np.random.SeedSequence) -> Run:
        """Go on from ``x``, and keep ``count`` images that lie ``thin`` steps apart."""
        rng = np.random.default_rng(seed)
        kept = math.exp(-self.friction * self.step)
        fresh = math.sqrt(1 - kept**2)
        half_stride = 0.5 * self.step * self.scale
        images = np.empty((count, *x.shape), x.dtype)
        pulls = np.zeros(x.shape)
        heat = 0.0
        momentum = rng.standard_normal(x.shape, x.dtype)
        for index in range(count):
            for _ in range(thin):
                shaken = kept * momentum + fresh * rng.standard_normal(x.shape, x.dtype)
                moved = x + half_stride * (momentum + shaken)
                # A pixel that would cross a bound stays and turns round, which keeps its energy.
                blocked = (moved < self.energy.lower) | (moved > self.energy.upper)
                x = np.where(blocked, x, moved)
                pull = self.scale * self.energy.gradient(x, self.roundings)
                pull = pull.clip(-STRONGEST_PULL, STRONGEST_PULL)
                momentum = np.where(blocked, -momentum, shaken) - self.step * pull
                heat += dot(momentum, momentum)
            if not math.isfinite(heat):
                raise InputError(
                    "The objective's gradient is not finite at an image that the chain reached. "
                    "Give bounds within which it is defined."
                )
            images[index] = x
            pulls += pull**2
        return Run(images, np.sqrt(pulls / count), heat / (count * thin * x.size) - 1)
