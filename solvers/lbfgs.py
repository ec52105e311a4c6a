"""Limited-memory BFGS within bounds."""

from __future__ import annotations

import itertools

import numpy as np

from odlrecon.operators.algebra.expressions import evaluate
from odlrecon.operators.algebra.terms import require_gradients
from odlrecon.operators.support.arrays import norm
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.types import (
    Array,
    ArrayLike,
    Bounds,
    Callback,
    Functional,
    Metrics,
    Progress,
)
from odlrecon.operators.support.validation import one_of, require_memory, whole
from odlrecon.solvers.gp_bb import first_step
from odlrecon.solvers.loop import SETTLED, Record, Stop, iterate, require_finite, start_image
from odlrecon.solvers.parts.noise_stop import NoiseStop
from odlrecon.solvers.parts.projected_lbfgs import projected_lbfgs
from odlrecon.solvers.parts.review import Review
from odlrecon.solvers.parts.svrg import ITERATIONS_PER_EPOCH, SVRG, suits_svrg
from odlrecon.solvers.result import Result

_MOST_ITERATIONS = 1000


def lbfgs(
    objective: Functional,
    x0: ArrayLike | None = None,
    *,
    n_iter: int | None = None,
    tol: float = 1e-6,
    bounds: Bounds = (0, None),
    callback: Callback | None = None,
    metrics: Metrics | None = None,
    progress: Progress = "auto",
    memory: int = 6,
    variant: str = "scipy",
    subsets: bool | None = None,
    stop_at_noise: bool = False,
) -> Result:
    """Minimise a smooth objective within bounds by limited-memory BFGS.

    Each iteration is a quasi-Newton step ``x ← x − α H g`` that is kept within the bounds. Here g
    is the gradient, and a line search finds α. H approximates the inverse Hessian, from the last
    few changes in x and g. It needs several times fewer iterations than `gp_bb`, and the objective
    never rises.

    On a large scan, the first iterations are epochs of variance-reduced subsets (SVRG). Each has
    about 40 steps on a few views. They approach the same minimiser, with far fewer projections.

    Parameters
    ----------
    objective : Functional
        The function to minimise, such as ``LeastSquares(A, y) + penalty``. It needs a gradient.
    x0 : array-like, optional
        The first image. The default is zero. It is clipped to the bounds.
    n_iter : int, optional
        The most iterations. The default is 1000.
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
    memory : int, default 6
        How many past steps H is built from. Each one stores two images.
    variant : {"scipy", "projected"}, default "scipy"
        "scipy" is SciPy's L-BFGS-B, in float64. "projected" clips its steps to the bounds, and
        costs far less per iteration on a large image. Methods such as `tv` use "projected".
    subsets : bool, optional
        Whether to begin with SVRG, which needs a data term of a projector. By default it is used
        where it is faster.
    stop_at_noise : bool, default False
        Also stop when further iterations would change the image by less than a twelfth of a
        pixel's noise. On a large scan, `reconstruct` does so unless ``tol`` is given.

    Returns
    -------
    Result
        The last iterate, with the history and the reason for stopping.

    Examples
    --------
    >>> identity = odl.IdentityOperator(orc.image_space((3,)))
    >>> orc.lbfgs(orc.LeastSquares(identity, [2, -1, 5]), bounds=(0, 4)).image.round(3).tolist()
    [2.0, 0.0, 4.0]
    """
    require_gradients(objective, "lbfgs")
    space = objective.domain
    memory = whole(memory, "memory")
    if one_of(variant, "variant", ("scipy", "projected")) == "scipy":
        bytes_per_pixel = 16 * memory + 250
    else:
        bytes_per_pixel = (2 * memory + 10) * layout(space).dtype.itemsize
    require_memory(
        layout(space).size * bytes_per_pixel,
        "L-BFGS on this image",
        "Use gp_bb, or a coarser grid.",
    )
    box = Box(space, bounds)
    start = box.clip(start_image(space, x0))

    has_svrg = subsets is not False and suits_svrg(objective, if_faster=not subsets)
    if subsets and not has_svrg:
        raise InputError(
            "subsets needs a data term of a projector that can project some of its views alone, "
            "and one real image. Leave subsets out."
        )
    svrg = SVRG(objective) if has_svrg else None
    is_within_noise = NoiseStop(objective, start) if stop_at_noise else lambda *_: False
    count = itertools.count(1)

    def algorithm(x: Array, record: Record) -> str:
        for reached in svrg.epochs(box, x) if svrg else ():
            record(reached.x, reached.value)
            change, x = norm(reached.x - x), reached.x
            if svrg and is_within_noise(x, svrg.span):
                return SETTLED
            if change < (1 if stop_at_noise else ITERATIONS_PER_EPOCH) * tol * norm(x):
                break

        def record_step(x: Array, value: float, gap: float | None = None) -> None:
            record(x, value)
            if next(count) % ITERATIONS_PER_EPOCH == 0 and is_within_noise(x):
                raise Stop(SETTLED)

        if variant == "scipy":
            return _scipy_lbfgsb(objective, box, memory, x.astype(np.float64), record_step)
        return projected_lbfgs(objective, box, memory, None, x, record_step)

    result = iterate(
        algorithm,
        space,
        start,
        review=Review(box, objective),
        parameters={"solver": "lbfgs", "variant": variant, "memory": memory},
        n_iter=_MOST_ITERATIONS if n_iter is None else n_iter,
        tol=tol,
        callback=callback,
        metrics=metrics,
        progress=progress,
    )
    result.parameters["n_subsets"] = svrg.n_subsets if svrg else 1
    return result


def _scipy_lbfgsb(
    objective: Functional, box: Box, memory: int, start: Array, record: Record
) -> str:
    """Run SciPy's L-BFGS-B on the scaled image ``z = x / unit``."""
    import scipy.optimize
    from threadpoolctl import threadpool_limits

    start_value, start_gradient = evaluate(objective, start)
    p = box.free(start, start_gradient)
    step = first_step(start, start_value, p, p)
    if step == 0:
        return "converged"
    # SciPy's first step has length 1, so choose units in which that is a good length.
    # The units are powers of two, because scaling by those adds no rounding error.
    unit = 2.0 ** round(np.log2(step * norm(p)))
    value_unit = 2.0 ** round(np.log2(unit * norm(p)))
    already_evaluated = [(start_value, start_gradient)]  # SciPy asks for the start first
    value = start_value

    def image(z: Array) -> Array:
        return (z * unit).reshape(start.shape)

    def scaled_objective(z: Array) -> tuple[float, Array]:
        nonlocal value
        if already_evaluated:
            value, gradient = already_evaluated.pop()
        else:
            value, gradient = evaluate(objective, image(z))
        require_finite(value + norm(gradient), "The objective or its gradient")
        return value / value_unit, gradient.ravel().astype(float) * (unit / value_unit)

    def report(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        record(image(intermediate_result.x), value)  # an iterate is the last point evaluated

    with threadpool_limits(1, "blas"):  # idle BLAS threads would keep the projector's cores busy
        outcome = scipy.optimize.minimize(
            scaled_objective,
            start.ravel() / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(
                box.lower.astype(float) / unit, box.upper.astype(float) / unit
            ),
            callback=report,
            # SciPy's own stopping rules are off, because record() decides when to stop.
            options={"maxcor": memory, "ftol": 0, "gtol": 0, "maxiter": 2**30, "maxfun": 2**30},
        )
    return "converged" if outcome.success else "stalled"
