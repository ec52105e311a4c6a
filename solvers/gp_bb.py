"""Gradient projection with Barzilai-Borwein steps."""

from __future__ import annotations

from collections import deque

import numpy as np

from odlrecon.operators.algebra.expressions import evaluate
from odlrecon.operators.algebra.terms import require_gradients
from odlrecon.operators.support.arrays import dot, norm
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.compiled import reducing_kernel
from odlrecon.operators.support.types import (
    Array,
    ArrayLike,
    Bounds,
    Callback,
    Functional,
    Metrics,
    Progress,
)
from odlrecon.operators.support.validation import positive
from odlrecon.solvers.loop import Record, iterate, require_finite, start_image
from odlrecon.solvers.parts.review import Review
from odlrecon.solvers.result import Result

_MEMORY = 50  # a new objective value must not exceed the largest of this many recent values
_RETRIES = 30  # how many step sizes are tried in one iteration


def gp_bb(
    objective: Functional,
    x0: ArrayLike | None = None,
    *,
    n_iter: int = 2000,
    tol: float = 1e-6,
    bounds: Bounds = (0, None),
    callback: Callback | None = None,
    metrics: Metrics | None = None,
    progress: Progress = "auto",
    kappa: float = 0.3,
) -> Result:
    """Minimise a smooth objective within bounds (Wang 2017, Algorithm I).

    This is gradient projection with Barzilai-Borwein steps. Each iteration is
    ``x ← clip(x − α p)``, where p is the gradient without the components that push against a
    bound. Let s and d be the last changes in x and in p. They give two step sizes::

        long = s·s / s·d        short = s·d / d·d

    α is the short step if ``short < kappa · long``, and the long step otherwise. The objective need
    not fall in every iteration. A step is shortened only if the new value exceeds all of the last
    50 values.

    Parameters
    ----------
    objective : Functional
        The function to minimise, such as ``LeastSquares(A, y) + penalty``. It needs a gradient.
    x0 : array-like, optional
        The first image. The default is zero. It is clipped to the bounds.
    n_iter : int, default 2000
        The most iterations.
    tol : float, default 1e-6
        Stop when ``‖Δx‖ / ‖x‖`` is below this for five iterations in a row.
    bounds : (lower, upper) or None, default (0, None)
        Limits on each pixel. Each limit is a number, an image or None.
    callback : callable, optional
        Called with each iterate, as an ODL element. It may raise StopIteration to stop.
    metrics : dict of callables, optional
        Functions of the image that each give a number. The history records them by their names.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one in a terminal or a notebook.
    kappa : float, default 0.3
        The paper's κ, which chooses between the two step sizes. With 0, α is always the long step.

    Returns
    -------
    Result
        The last iterate, with the history and the reason for stopping.

    Examples
    --------
    >>> identity = odl.IdentityOperator(orc.image_space((3,)))
    >>> orc.gp_bb(orc.LeastSquares(identity, [2, -1, 5]), bounds=(0, 4)).image.round(3).tolist()
    [2.0, 0.0, 4.0]
    """
    require_gradients(objective, "gp_bb")
    space = objective.domain
    kappa = positive(kappa, "kappa", or_zero=True)
    box = Box(space, bounds)

    def algorithm(x: Array, record: Record) -> str:
        value, gradient = evaluate(objective, x)
        p = box.free(x, gradient)
        step = first_step(x, value, p, p)
        recent_values = deque([value], maxlen=_MEMORY)
        while dot(p, p) > 0:
            # 1. Step against p and clip. Shorten the step while the objective is too high.
            for _ in range(_RETRIES):
                new_x = box.step(x, step, p)
                value, gradient = evaluate(objective, new_x)
                if value <= max(recent_values):
                    break
                step /= 4
            else:  # no step size was accepted
                require_finite(value, "The objective")
                return "stalled"

            # 2. Project the new gradient: drop the components that push against a bound.
            new_p = box.free(new_x, gradient)
            require_finite(dot(new_p, new_p), "The gradient")
            record(new_x, value)
            recent_values.append(value)

            # 3. Choose the next step size from s = new_x − x and d = new_p − p.
            ss, sd, dd = _products(new_x.ravel(), x.ravel(), new_p.ravel(), p.ravel())
            if ss == 0:
                return "converged"
            if sd > 0:
                long = ss / sd
                short = sd / dd
                step = short if short < kappa * long else long
            else:  # the curvature along s is not positive, so try a longer step
                step *= 2
            x = new_x
            p = new_p
        return "converged"

    return iterate(
        algorithm,
        space,
        box.clip(start_image(space, x0)),
        review=Review(box, objective),
        parameters={"solver": "gp_bb", "kappa": kappa},
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        metrics=metrics,
        progress=progress,
    )


def first_step(x: Array, value: float, p: Array, direction: Array) -> float:
    """A first step size against ``direction`` that suits any units. ``p`` is the gradient.

    It is the step at which the objective's tangent reaches zero. But a start that is not zero
    moves by at most a tenth of its norm.
    """
    slope = dot(p, direction)
    length = norm(direction)
    require_finite(value + slope, "The objective at the start")
    if slope <= 0:
        return 0.0
    to_zero = abs(value) / slope
    tenth_of_x = 0.1 * norm(x) / length
    candidates = [step for step in (to_zero, tenth_of_x) if step > 0]
    return min(candidates, default=1 / length)


@reducing_kernel
def _products(x: Array, old_x: Array, p: Array, old_p: Array) -> tuple[float, float, float]:
    """s·s, s·d and d·d for ``s = x − old_x`` and ``d = p − old_p``, in one pass over memory."""
    ss = sd = dd = 0.0
    for i in range(len(x)):
        s = np.float64(x[i] - old_x[i])
        d = np.float64(p[i] - old_p[i])
        ss += s * s
        sd += s * d
        dd += d * d
    return ss, sd, dd
