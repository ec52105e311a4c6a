"""What `pdhg`, `admm` and `fista` share: the start, the gap, and the check of the constraints."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from odlrecon.operators.algebra.checks.proximal_check import wrong_proximal
from odlrecon.operators.algebra.expressions import require_functional
from odlrecon.operators.algebra.extending import WrappedFunctional
from odlrecon.operators.algebra.splitting.gap import Gap, Iterate
from odlrecon.operators.algebra.splitting.problem import SplitProblem
from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array, ArrayLike, Bounds, Functional
from odlrecon.solvers.loop import Record, iterate, start_image
from odlrecon.solvers.parts.review import Review
from odlrecon.solvers.result import Result

_Problem = TypeVar("_Problem", bound=SplitProblem)

_NOTABLE_VIOLATION = 0.01


def solve_split(
    iterates: Callable[[_Problem, Array, Array], Iterator[Iterate]],
    objective: Functional,
    x0: ArrayLike | None,
    bounds: Bounds,
    *,
    split: Callable[[Functional, Box], _Problem],
    **options: Any,
) -> Result:
    """Split the objective, and record what ``iterates(problem, start, rough_fit)`` yields.

    The options are those of `iterate`.
    """
    require_functional(objective, "objective")
    space = objective.domain
    box = Box(space, bounds)
    image = start_image(space, x0)
    problem = split(objective, box)
    start = problem.box.clip(problem.with_image(image))
    guess = problem.rough_fit(start)
    if x0 is None:
        start = guess
    gap = Gap(problem, start)

    def algorithm(_: Array, record: Record) -> str:
        for state in iterates(problem, start, guess):
            value, share = gap(state)
            if (
                state.is_stale and share < options["tol"]
            ):  # only the image's own gap may stop a solve
                value, share = gap(state._replace(inputs=problem.inputs_for(state.x)))
            record(problem.image(state.x), value, share)
        return "stalled"

    may_rise = x0 is not None and problem.space is space  # a hidden unknown makes values costly
    review = Review(box, objective, may_rise=may_rise, may_stay=x0 is None and bool(start.any()))
    result = iterate(algorithm, space, problem.image(start), review=review, **options)
    for block in problem.blocks:
        if isinstance(block.term.leaf, WrappedFunctional):
            x = problem.with_image(array_in(space, result, "The image"))
            if fault := wrong_proximal(block.term.leaf, block.input_for(x)):
                warn(fault)
    violation, constraint = gap.unmet
    if result.stop_reason not in ("converged", "callback") and violation > _NOTABLE_VIOLATION:
        warn(
            f"The image misses the constraint {constraint} by {violation:.0%}. Run more iterations. "
            "If that does not help, no image within the bounds meets it, so loosen it."
        )
    return result
