"""Conjugate gradients and power iteration, for symmetric positive-definite operators."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from odlrecon.operators.support.arrays import dot, norm
from odlrecon.operators.support.types import Array, Space

_EIGENVALUE_MARGIN = 1.05  # power iteration approaches the eigenvalue from below


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    rhs: Array,
    *,
    tol: float,
    n_iter: int,
    precondition: Callable[[Array], Array] | None = None,
) -> tuple[Array, bool]:
    """Solve ``multiply(x) = rhs``, and say whether the relative residual fell below ``tol``.

    SciPy's version is not used because its inner products start the BLAS threads, which then take
    the cores from the projector.
    """
    x = np.zeros_like(rhs)
    residual = rhs.copy()
    direction = np.zeros_like(rhs)
    goal = tol**2 * dot(rhs, rhs)
    previous_size = 1.0
    for _ in range(n_iter):
        if dot(residual, residual) <= goal:
            break
        preconditioned = residual if precondition is None else precondition(residual)
        size = dot(residual, preconditioned)
        direction = preconditioned + (size / previous_size) * direction
        previous_size = size
        product = multiply(direction)
        curvature = dot(direction, product)
        if curvature <= 0:
            break
        step = size / curvature
        x += step * direction
        residual -= step * product
    return x, dot(residual, residual) <= goal


def largest_eigenvalue(multiply: Callable[[Array], Array], space: Space, n_iter: int = 20) -> float:
    """Estimate the largest eigenvalue by power iteration, and add a margin. It is never zero."""
    v = np.random.default_rng(0).standard_normal(space.shape).astype(space.dtype)
    size = 0.0
    for _ in range(n_iter):
        v = multiply(v / norm(v))
        size = norm(v)
        if size == 0:
            break
    return _EIGENVALUE_MARGIN * size or float(np.finfo(np.float32).tiny)
