"""Symmetric positive-definite systems on images."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from odlrecon.operators.support.arrays import dot, norm
from odlrecon.operators.support.types import Array, Space


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    rhs: Array,
    *,
    tol: float,
    n_iter: int,
    precondition: Callable[[Array], Array] | None = None,
) -> tuple[Array, bool]:
    """Solve ``multiply(x) = rhs``, and say whether the relative residual fell below ``tol``.

    SciPy's version is not used because its inner products wake the BLAS threads, which then take
    the cores from the projector.
    """
    x, residual = np.zeros_like(rhs), rhs.copy()
    goal, direction, before = tol**2 * dot(rhs, rhs), np.zeros_like(rhs), 1.0
    for _ in range(n_iter):
        if dot(residual, residual) <= goal:
            break
        guess = residual if precondition is None else precondition(residual)
        now = dot(residual, guess)
        direction, before = guess + (now / before) * direction, now
        product = multiply(direction)
        curvature = dot(direction, product)
        if curvature <= 0:
            break
        x += (now / curvature) * direction
        residual -= (now / curvature) * product
    return x, dot(residual, residual) <= goal


def largest_eigenvalue(multiply: Callable[[Array], Array], space: Space, n_iter: int = 20) -> float:
    """By power iteration, with a margin because that approaches from below. It is never zero."""
    v, size = np.random.default_rng(0).standard_normal(space.shape).astype(space.dtype), 0.0
    for _ in range(n_iter):
        v = multiply(v / norm(v))
        if (size := norm(v)) == 0:
            break
    return 1.05 * size or float(np.finfo(np.float32).tiny)
