"""The simultaneous iterative reconstruction technique."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.algebra.expressions import (
    apply,
    apply_transpose,
    evaluate,
    require_operator,
)
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.support.arrays import reciprocal, weighted
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import (
    Array,
    ArrayLike,
    Bounds,
    Callback,
    Metrics,
    Operator,
    Progress,
)
from odlrecon.solvers.loop import Record, iterate, start_image
from odlrecon.solvers.parts.review import Review
from odlrecon.solvers.result import Result


def sirt(
    A: Operator,
    y: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    n_iter: int = 100,
    tol: float = 1e-6,
    bounds: Bounds = (0, None),
    callback: Callback | None = None,
    metrics: Metrics | None = None,
    progress: Progress = "auto",
) -> Result:
    """Reconstruct by SIRT: ``x ← clip(x + C Aᵀ R (y − Ax))`` (Gregor and Benson 2008).

    R divides each ray by its length in the grid, ``A 1``. C divides each pixel by the sum of the
    rays through it, ``Aᵀ 1``. With weights, R is multiplied by them, and that sum is weighted too.
    The iteration lowers ``½ Σ Rᵢ (Ax − y)ᵢ²``, which is the history's objective. It is slow and
    steady, and the number of iterations takes the place of a penalty.

    Parameters
    ----------
    A : Operator
        The linear forward model, such as a `Projector`.
    y : array-like
        The data, in the shape of ``A.range``.
    x0 : array-like, optional
        The first image. The default is zero.
    weights : array-like, optional
        Statistical weight of each ray, usually its inverse variance. Zero ignores the ray. The
        default is 1.
    n_iter : int, default 100
        The most iterations. Fewer give a smoother image.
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

    Returns
    -------
    Result
        The last iterate, with the history and the reason for stopping.

    Examples
    --------
    >>> orc.sirt(orc.as_operator([[2, 1], [1, 3]]), [4, 7]).image.round(3).tolist()
    [1.0, 2.0]
    """
    require_operator(A, "A", linear=True, any_space=True)
    data = LeastSquares(A, y, weights)
    if not data.has_no_negative_entries:
        raise InputError("sirt needs an operator without negative entries. Use cgls or lbfgs.")
    box = Box(A.domain, bounds)
    start = box.clip(start_image(A.domain, x0))
    lengths = apply(A, np.ones_like(start))
    ray_factors = weighted(reciprocal(lengths), data.weights)
    pixel_factors = reciprocal(apply_transpose(A, ray_factors * lengths))
    data.weights = ray_factors

    def algorithm(x: Array, record: Record) -> str:
        gradient = evaluate(data, x)[1]
        while True:
            x = box.step(x, 1.0, pixel_factors * gradient)
            value, gradient = evaluate(data, x)
            record(x, value)

    return iterate(
        algorithm,
        A.domain,
        start,
        review=Review(box, data),
        parameters={"solver": "sirt"},
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        metrics=metrics,
        progress=progress,
    )
