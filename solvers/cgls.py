"""Conjugate gradients for least squares."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.algebra.expressions import apply, apply_transpose, require_operator
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.support.arrays import dot, weighted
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


def cgls(
    A: Operator,
    y: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    n_iter: int = 30,
    tol: float = 1e-6,
    bounds: Bounds = None,
    callback: Callback | None = None,
    metrics: Metrics | None = None,
    progress: Progress = "auto",
) -> Result:
    """Minimise ``½ Σ wᵢ (Ax − y)ᵢ²`` by conjugate gradients (Hestenes and Stiefel 1952).

    Each iteration costs one projection and one back-projection. The first ones fit the coarse
    shapes, and the later ones fit the details and the noise. So the number of iterations takes the
    place of a penalty.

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
    n_iter : int, default 30
        The most iterations. Fewer give a smoother image.
    tol : float, default 1e-6
        Stop when ``‖Δx‖ / ‖x‖`` is below this for five iterations in a row.
    bounds : None, optional
        Conjugate gradients cannot keep bounds, so this must be None. Use `sirt` or `lbfgs`.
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
    >>> orc.cgls(orc.as_operator([[2, 1], [1, 3]]), [0, -5]).image.round(6).tolist()
    [1.0, -2.0]
    """
    require_operator(A, "A", linear=True, any_space=True)
    data = LeastSquares(A, y, weights)
    box = Box(A.domain, bounds)
    if not box.is_open:
        raise InputError(
            "cgls cannot keep bounds. Use sirt, or lbfgs(LeastSquares(A, y), bounds=...)."
        )

    def algorithm(x: Array, record: Record) -> str:
        projected = apply(A, x)
        gradient = apply_transpose(A, data.fit(projected)[1])
        size = dot(gradient, gradient)
        noise = size * float(np.finfo(x.dtype).eps) ** 2  # below this the gradient is rounding
        direction = -gradient
        while size > noise:
            # 1. Go to the minimum along the direction.
            change = apply(A, direction)
            curvature = dot(change, weighted(change, data.weights))
            if curvature == 0:
                return "stalled"
            step = -dot(gradient, direction) / curvature
            x = x + step * direction
            projected += step * change
            value, slope = data.fit(projected)
            record(x, value)

            # 2. Make the next direction conjugate to all before it.
            gradient = apply_transpose(A, slope)
            previous_size = size
            size = dot(gradient, gradient)
            direction = size / previous_size * direction - gradient
        return "converged"

    return iterate(
        algorithm,
        A.domain,
        start_image(A.domain, x0),
        review=Review(box, data),
        parameters={"solver": "cgls"},
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        metrics=metrics,
        progress=progress,
    )
