"""Conjugate gradients and the largest eigenvalue, for symmetric positive-definite operators."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from odlrecon.operators.support.arrays import dot, norm
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.types import Array, Space

_ROUNDING = 1e-6  # a new direction that is this much shorter than the eigenvalue is noise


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


def largest_eigenvalue(
    multiply: Callable[[Array], Array],
    space: Space,
    n_iter: int = 20,
    *,
    tol: float = 1e-3,
    margin: float = 1.05,
) -> float:
    """Estimate the largest eigenvalue in size by Lanczos' method. The result is never zero.

    The estimates rise towards the eigenvalue, so the last one is multiplied by ``margin``. The
    iteration ends when two steps raise the estimate by less than the share ``tol``.
    """
    shape, dtype = layout(space)
    # A start with a mean suits a projector, whose first eigenvector is smooth and positive.
    v = np.random.default_rng(0).normal(0.5, 1, shape).astype(dtype)
    v /= norm(v)
    previous = np.zeros_like(v)
    diagonal: list[float] = []
    below = [0.0]
    estimates = [0.0, 0.0]
    for _ in range(n_iter):
        product = multiply(v)
        diagonal.append(dot(v, product))
        product = product - diagonal[-1] * v - below[-1] * previous
        if not np.isfinite(diagonal[-1]):
            return np.inf
        eigenvalues = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(below[1:], -1))
        estimates.append(float(np.abs(eigenvalues).max()))
        below.append(norm(product))
        is_exact = below[-1] <= _ROUNDING * estimates[-1]
        if is_exact or estimates[-1] <= (1 + tol) * estimates[-3]:
            break
        previous = v
        v = product / below[-1]
    return margin * estimates[-1] or float(np.finfo(np.float32).tiny)
