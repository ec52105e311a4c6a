"""L-BFGS on the pixels that no bound holds, with steps projected onto the bounds.

This is a two-metric projection (Bertsekas 1982, SIAM J. Control Optim. 20, 221). It takes about as
many iterations as L-BFGS-B, whose own bookkeeping costs several projections of a sparse scan.
"""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from odlrecon.operators.algebra.expressions import apply, evaluate
from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.compiled import reducing_kernel
from odlrecon.operators.support.types import Array
from odlrecon.solvers.bounds import Box
from odlrecon.solvers.gp_bb import first_step
from odlrecon.solvers.loop import Record, require_finite

_RETRIES = 20


def projected_lbfgs(
    objective: Any, box: Box, memory: int, preconditioner: Any, x: Array, record: Record
) -> str:
    def precondition(v: Array) -> Array:
        return v if preconditioner is None else apply(preconditioner, v).astype(v.dtype, copy=False)

    value, gradient = evaluate(objective, x)
    rounding = 8 * float(np.finfo(x.dtype).eps)
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=memory)
    p, scale = box.free(x, gradient), 0.0
    while (size := dot(p, p)) != 0:
        require_finite(value + size, "The objective or its gradient")
        direction = box.free(x, gradient, _two_loops(p, pairs, precondition, scale))
        step = 1.0 if pairs else first_step(x, value, p, direction)

        new_value = value
        for _ in range(_RETRIES):
            new = box.step(x, step, direction)
            s = new - x
            slope = dot(gradient, s)
            if slope >= 0:  # the bounds cut off the parts that led down
                step /= 4
                continue
            new_value, new_gradient = evaluate(objective, new)
            gain = value - new_value
            if abs(gain) <= rounding * abs(value):  # lost in rounding: ask the gradients
                gain = -0.5 * (slope + dot(new_gradient, s))
            if gain >= -1e-4 * slope:
                break
            fraction = 0.5 * slope / (slope + gain)  # the minimum of the parabola
            step *= min(fraction, 0.5) if fraction > 0.1 else 0.1
        else:
            if not pairs:
                require_finite(new_value, "The objective")
                return "stalled"
            pairs.clear()
            continue

        record(new, new_value)
        y = box.free(new, new_gradient, new_gradient - gradient)
        if (curvature := dot(s, y)) > 0:
            pairs.append((s, y, curvature))
            scale = curvature / dot(y, precondition(y))
        x, value, gradient = new, new_value, new_gradient
        p = box.free(x, gradient)
    return "converged"


def _two_loops(p: Array, pairs: Any, precondition: Any, scale: float) -> Array:
    """The inverse Hessian model times ``p`` (Nocedal 1980, Math. Comp. 35, 773)."""
    if not pairs:
        return precondition(p)
    q, alphas = p.flatten(), []
    product = dot(pairs[-1][0], p)
    for i in reversed(range(len(pairs))):
        alphas.append(product / pairs[i][2])
        product = _add_then_dot(q, -alphas[-1], pairs[i][1].ravel(), pairs[i - 1][0].ravel())
    q = precondition(q.reshape(p.shape)).ravel()
    q *= scale
    product = dot(pairs[0][1], q)
    for i, (s, _, curvature) in enumerate(pairs):
        following = pairs[(i + 1) % len(pairs)][1].ravel()
        product = _add_then_dot(q, alphas.pop() - product / curvature, s.ravel(), following)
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
