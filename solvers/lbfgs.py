"""Limited-memory BFGS within bounds."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from odlrecon.operators.algebra.expressions import evaluate, require_functional
from odlrecon.operators.support.arrays import norm
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import one_of, require_memory, whole
from odlrecon.solvers.bounds import Box
from odlrecon.solvers.gp_bb import first_step
from odlrecon.solvers.loop import Record, iterate, require_finite, start_image
from odlrecon.solvers.projected_lbfgs import projected_lbfgs
from odlrecon.solvers.result import Result


def lbfgs(
    objective: Any,
    x0: Any = None,
    *,
    n_iter: int = 1000,
    tol: float = 1e-6,
    bounds: Any = (0, None),
    callback: Callable[[Any], object] | None = None,
    progress: bool | str = "auto",
    memory: int = 6,
    variant: str = "scipy",
) -> Result:
    """Minimise a smooth objective within bounds by limited-memory BFGS.

    It needs several times fewer iterations than `gp_bb`, whose arguments it shares, and the
    objective never rises.

    Parameters
    ----------
    memory : int
        How many past steps model the curvature.
    variant : {"scipy", "projected"}
        SciPy's L-BFGS-B, in float64, or a lighter version that projects its steps onto the bounds.
        That one costs far less per iteration on a large image, and the methods use it.

    Examples
    --------
    >>> identity = odl.IdentityOperator(orc.image_space((3,)))
    >>> orc.lbfgs(orc.LeastSquares(identity, [2, -1, 5]), bounds=(0, 4)).image.round(3).tolist()
    [2.0, 0.0, 4.0]
    """
    require_functional(objective, "objective")
    space, memory = objective.domain, whole(memory, "memory")
    scipys = one_of(variant, "variant", ("scipy", "projected")) == "scipy"
    per_pixel = 16 * memory + 250 if scipys else (2 * memory + 10) * space.itemsize
    require_memory(space.size * per_pixel, "L-BFGS on this image", "Use gp_bb, or a coarser grid.")
    box = Box(space, bounds)
    start = box.clip(start_image(space, x0))
    return iterate(
        partial(_scipy_lbfgsb, objective, box, memory)
        if scipys
        else partial(projected_lbfgs, objective, box, memory, None),
        space,
        start.astype(np.float64) if scipys else start,
        parameters={"solver": "lbfgs", "variant": variant, "memory": memory},
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        progress=progress,
    )


def _scipy_lbfgsb(objective: Any, box: Box, memory: int, start: Array, record: Record) -> str:
    import scipy.optimize
    from threadpoolctl import threadpool_limits

    first = evaluate(objective, start)
    p = box.free(start, first[1])
    step = first_step(start, first[0], p, p)
    if step == 0:
        return "converged"
    # SciPy's first step has length 1, so rescale, by powers of two because they round nothing.
    unit = 2.0 ** round(np.log2(step * norm(p)))
    value_unit = 2.0 ** round(np.log2(unit * norm(p)))
    known = [first]

    def image(z: Array) -> Array:
        return (z * unit).reshape(start.shape)

    def scaled(z: Array) -> tuple[float, Array]:
        value, partials = known.pop() if known else evaluate(objective, image(z))
        require_finite(value + norm(partials), "The objective or its gradient")
        return value / value_unit, partials.ravel().astype(float) * (unit / value_unit)

    def report(intermediate_result: Any) -> None:
        record(image(intermediate_result.x), intermediate_result.fun * value_unit)

    with threadpool_limits(1, "blas"):  # idle BLAS threads spin on the projector's cores
        outcome = scipy.optimize.minimize(
            scaled,
            start.ravel() / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(
                box.lower.astype(float) / unit, box.upper.astype(float) / unit
            ),
            callback=report,
            options={"maxcor": memory, "ftol": 0, "gtol": 0, "maxiter": 2**30, "maxfun": 2**30},
        )
    return "converged" if outcome.success else "stalled"
