"""Reach the minimum of a non-convex penalty from that of a convex one, in stages.

This is graduated non-convexity (Blake and Zisserman 1987, Visual Reconstruction, MIT Press). It
serves any piece that has a ``potential``, a user's potential too.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from odlrecon.methods.options import Solver, for_a_trial
from odlrecon.operators.algebra.base import ArrayFunctional, is_ours
from odlrecon.operators.algebra.terms import peeled, summands, with_leaves
from odlrecon.operators.functionals.potentials import Straightened, is_convex
from odlrecon.operators.support.errors import collecting
from odlrecon.operators.support.types import ArrayLike, Functional, Operator
from odlrecon.solvers.result import Result

_NOISE = 0.01  # of the typical value: about what is left in a regularized image

# Up to which edge the potential is convex, as a share of the typical value; the share of its
# weight; and the most iterations. The highest edges are freed first.
_STAGES = ((100.0, 0.2, 80), (0.3, 0.35, 30), (0.1, 0.6, 30))


def is_non_convex(f: Functional) -> bool:
    """Whether any piece of it has a potential that is not convex."""
    return any(_has_stages(peeled(part).leaf) for part in summands(f))


def _has_stages(piece: Functional) -> bool:
    potential = getattr(piece, "potential", None)
    return is_ours(piece, ArrayFunctional) and potential is not None and not is_convex(potential)


def in_stages(solver: Solver, typical: Callable[[Operator | None], float]) -> Solver:
    """The same solver, after the stages. ``typical`` gives the size of an operator's output."""

    def eased(high: float, share: float, op: Operator | None, piece: Functional) -> Functional:
        if not _has_stages(piece):
            return piece
        sizes = typical(op) * np.geomspace(_NOISE, max(high, _NOISE), 100)
        steepest = sizes[np.argmax(piece.potential.derivative(sizes))]  # it is convex up to there
        piece = copy.copy(piece)
        piece.potential = Straightened(piece.potential, steepest, sizes[-1])
        return share * piece

    def solve(objective: Functional, x0: ArrayLike, **options: Any) -> Result:
        quiet = for_a_trial(options)
        for high, share, n_iter in _STAGES:
            parts = (
                with_leaves(part, partial(eased, high, share, peeled(part).op))
                for part in summands(objective)
            )
            with collecting():  # the last solve repeats any warning that matters
                x0 = solver(
                    reduce(add, parts),
                    x0,
                    **quiet | {"n_iter": min(n_iter, options.get("n_iter", n_iter))},
                )
        return solver(objective, x0, **options)

    return solve
