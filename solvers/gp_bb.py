"""Gradient projection with Barzilai-Borwein steps."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from odlrecon.operators.algebra.expressions import evaluate, require_functional
from odlrecon.operators.support.arrays import dot, norm
from odlrecon.operators.support.compiled import reducing_kernel
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import positive
from odlrecon.solvers.bounds import Box
from odlrecon.solvers.loop import Record, iterate, require_finite, start_image
from odlrecon.solvers.result import Result

_MEMORY = 50  # a step must beat the worst of this many values
_RETRIES = 30


def gp_bb(
    objective: Any,
    x0: Any = None,
    *,
    n_iter: int = 2000,
    tol: float = 1e-6,
    bounds: Any = (0, None),
    callback: Callable[[Any], object] | None = None,
    progress: bool | str = "auto",
    kappa: float = 0.3,
) -> Result:
    """Minimise a smooth objective within bounds (Wang 2017, Algorithm I).

    Each iteration is ``x ← clip(x − α p)``, where p is the gradient without the components that
    push against a bound. With s and d the last changes in x and p, α is the long step s·s / s·d,
    or the short step s·d / d·d if that is under ``kappa`` times the long one. The objective need
    not fall at every step; one that exceeds the last 50 values is shortened.

    Parameters
    ----------
    objective : ODL functional with a gradient
    x0 : array, optional
        The start, zero by default. It is moved inside the bounds.
    n_iter : int
        The most iterations.
    tol : float
        Stop when ``‖Δx‖ / ‖x‖`` is below this for five iterations in a row.
    bounds : (lower, upper) or None
        Each is a number, an image or None.
    callback : callable, optional
        Called with each iterate as an ODL element. It may raise StopIteration to stop.
    progress : bool or "auto"
        "auto" shows a bar in a terminal or a notebook, after a second.
    kappa : float
        The paper's κ.

    Examples
    --------
    >>> identity = odl.IdentityOperator(orc.image_space((3,)))
    >>> orc.gp_bb(orc.LeastSquares(identity, [2, -1, 5]), bounds=(0, 4)).image.round(3).tolist()
    [2.0, 0.0, 4.0]
    """
    require_functional(objective, "objective")
    space, kappa = objective.domain, positive(kappa, "kappa", or_zero=True)
    box = Box(space, bounds)

    def algorithm(x: Array, record: Record) -> str:
        value, gradient = evaluate(objective, x)
        p = box.free(x, gradient)
        step = first_step(x, value, p, p)
        recent = deque([value], maxlen=_MEMORY)
        while dot(p, p) > 0:
            for _ in range(_RETRIES):
                new = box.step(x, step, p)
                value, gradient = evaluate(objective, new)
                if value <= max(recent):
                    break
                step /= 4
            else:
                require_finite(value, "The objective")
                return "stalled"
            new_p = box.free(new, gradient)
            require_finite(dot(new_p, new_p), "The gradient")
            record(new, value)
            recent.append(value)
            ss, sd, dd = _products(new.ravel(), x.ravel(), new_p.ravel(), p.ravel())
            if ss == 0:
                return "converged"
            if sd > 0:
                long, short = ss / sd, sd / dd
                step = short if short < kappa * long else long
            else:  # no curvature along s, so nothing yet limits the step
                step *= 2
            x, p = new, new_p
        return "converged"

    return iterate(
        algorithm,
        space,
        box.clip(start_image(space, x0)),
        parameters={"solver": "gp_bb", "kappa": kappa},
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        progress=progress,
    )


def first_step(x: Array, value: float, p: Array, direction: Array) -> float:
    """A step against ``direction`` of the right order in any units, given the gradient ``p``.

    It is where the tangent reaches zero, but moves a warm start by at most a tenth of its size.
    """
    slope, length = dot(p, direction), norm(direction)
    require_finite(value + slope, "The objective at the start")
    if slope <= 0:
        return 0.0
    candidates = [step for step in (abs(value) / slope, 0.1 * norm(x) / length) if step > 0]
    return min(candidates, default=1 / length)


@reducing_kernel
def _products(x: Array, old_x: Array, p: Array, old_p: Array) -> tuple[float, float, float]:
    ss = sd = dd = 0.0
    for i in range(len(x)):
        s, d = np.float64(x[i] - old_x[i]), np.float64(p[i] - old_p[i])
        ss, sd, dd = ss + s * s, sd + s * d, dd + d * d
    return ss, sd, dd
