"""L-BFGS on the pixels that no bound blocks, with each step clipped to the bounds.

This is a two-metric projection (Bertsekas 1982, SIAM J. Control Optim. 20, 221). It takes about as
many iterations as L-BFGS-B, but they are cheaper. For a scan with few views, the work inside
L-BFGS-B costs as much as several projections.
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from odlrecon.operators.algebra.expressions import apply, evaluate
from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.compiled import reducing_kernel
from odlrecon.operators.support.types import Array, Functional, Operator
from odlrecon.solvers.gp_bb import first_step
from odlrecon.solvers.loop import Record, require_finite

MEMORY = 6
"""The past steps that L-BFGS keeps by default."""

_SHORT_MEMORY = 4
_RETRIES = 20  # how many step sizes one line search tries
_SUFFICIENT_DECREASE = 1e-4  # Armijo's rule: the share of the predicted decrease that a step needs


class _Pair(NamedTuple):
    """What one past step says about the Hessian."""

    s: Array  # the change in x
    y: Array  # the change in the gradient
    curvature: float  # s·y


def projected_lbfgs(
    objective: Functional,
    box: Box,
    memory: int,
    preconditioner: Operator | None,
    x: Array,
    record: Record,
) -> str:
    """Iterate from ``x``, pass each iterate to ``record``, and return the reason for stopping.

    ``preconditioner`` is a first guess at the inverse Hessian, up to a factor. None is the identity.
    """

    def precondition(v: Array) -> Array:
        return v if preconditioner is None else apply(preconditioner, v).astype(v.dtype, copy=False)

    value, gradient = evaluate(objective, x)
    rounding = 8 * float(np.finfo(x.dtype).eps)  # the relative error of an objective value
    pairs: deque[_Pair] = deque(maxlen=memory)
    scale = 0.0  # the factor on the preconditioner; the first pair sets it
    while True:
        # 1. Take the gradient in the free pixels. At a minimum it is zero.
        p = box.free(x, gradient)
        squared_norm = dot(p, p)
        if squared_norm == 0:
            return "converged"
        require_finite(value + squared_norm, "The objective or its gradient")

        # 2. Multiply it by the model of the inverse Hessian, which gives the direction.
        direction = box.free(x, gradient, _two_loops(p, pairs, precondition, scale))

        # 3. Search against that direction for a lower objective.
        step = 1.0 if pairs else first_step(x, value, p, direction)
        new_value = value
        for _ in range(_RETRIES):
            new_x = box.step(x, step, direction)
            s = new_x - x
            slope = dot(gradient, s)
            if slope >= 0:  # after clipping, the step no longer goes downhill
                step /= 4
                continue
            new_value, new_gradient = evaluate(objective, new_x)
            decrease = value - new_value
            if abs(decrease) <= rounding * abs(value):
                # The two values differ only by rounding. Integrate the slope instead.
                decrease = -0.5 * (slope + dot(new_gradient, s))
            if decrease >= -_SUFFICIENT_DECREASE * slope:
                break
            step *= _shortening(slope, decrease)
        else:  # no step size was accepted
            if not pairs:
                require_finite(new_value, "The objective")
                return "stalled"
            pairs.clear()  # forget the model, and try again along the gradient
            continue
        record(new_x, new_value)

        # 4. Add this step to the model, if the curvature along it is positive.
        y = box.free(new_x, new_gradient, new_gradient - gradient)
        curvature = dot(s, y)
        if curvature > 0:
            pairs.append(_Pair(s, y, curvature))
            scale = curvature / dot(y, precondition(y))
        x = new_x
        value = new_value
        gradient = new_gradient


def few_iterations(
    objective: Functional,
    box: Box,
    x: Array,
    count: int,
    preconditioner: Operator | None = None,
    memory: int = _SHORT_MEMORY,
) -> Array:
    """The image after at most so many iterations from ``x``. There is no history and no warning."""
    images = deque([box.clip(x)], maxlen=1)
    done = itertools.count(1)

    def keep(x: Array, value: float, gap: float | None = None) -> None:
        images.append(x)
        if next(done) == count:
            raise StopIteration

    with suppress(StopIteration):
        projected_lbfgs(objective, box, memory, preconditioner, box.clip(x), keep)
    return images[0]


def _shortening(slope: float, decrease: float) -> float:
    """The factor on a rejected step: to the minimum of a fitted parabola, but from 0.1 to 0.5."""
    fraction = 0.5 * slope / (slope + decrease)
    return min(fraction, 0.5) if fraction > 0.1 else 0.1


def _two_loops(
    p: Array, pairs: Sequence[_Pair], precondition: Callable[[Array], Array], scale: float
) -> Array:
    """The model of the inverse Hessian times ``p`` (Nocedal 1980, Math. Comp. 35, 773).

    To save passes over memory, each update of q also gives the dot product that the next pair
    needs. The last such product of each loop is not used.
    """
    if not pairs:
        return precondition(p)
    q = p.flatten()
    alphas = [0.0] * len(pairs)

    # From the newest pair to the oldest: α = s·q / s·y, and q ← q − α y.
    s_dot_q = dot(pairs[-1].s, q)
    for i in reversed(range(len(pairs))):
        older = pairs[i - 1]
        alphas[i] = s_dot_q / pairs[i].curvature
        s_dot_q = _add_then_dot(q, -alphas[i], pairs[i].y.ravel(), older.s.ravel())

    # Multiply by the first guess at the inverse Hessian.
    q = precondition(q.reshape(p.shape)).ravel()
    q *= scale

    # From the oldest pair to the newest: β = y·q / s·y, and q ← q + (α − β) s.
    y_dot_q = dot(pairs[0].y, q)
    for i in range(len(pairs)):
        newer = pairs[(i + 1) % len(pairs)]
        beta = y_dot_q / pairs[i].curvature
        y_dot_q = _add_then_dot(q, alphas[i] - beta, pairs[i].s.ravel(), newer.y.ravel())
    return q.reshape(p.shape)


@reducing_kernel
def _add_then_dot(q: Array, factor: float, added: Array, other: Array) -> float:
    """``q += factor * added``, and then ``q · other``, in one pass over memory."""
    total = 0.0
    for i in range(len(q)):
        value = q[i] + factor * added[i]
        q[i] = value
        total += value * other[i]
    return total
