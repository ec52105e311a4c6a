"""Numerical checks of adjoints and gradients, which say what is wrong."""

from __future__ import annotations

from typing import Any

import numpy as np
import odl

from odlrecon.operators.algebra.expressions import element, require_functional
from odlrecon.operators.algebra.weighting import inner_weights
from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import positive

_TRIALS = 4


def check_adjoint(op: odl.Operator, *, tol: float | None = None, seed: int = 0) -> bool:
    """Test ``⟨op(x), y⟩ = ⟨x, op.adjoint(y)⟩`` on random vectors.

    Parameters
    ----------
    op : linear ODL operator
    tol : float, optional
        The relative mismatch allowed: 1e-5 in float32 and 1e-10 in float64 by default.

    Returns
    -------
    True

    Raises
    ------
    AssertionError
        With the mismatch, and the sign or constant factor that would explain it.

    Examples
    --------
    >>> orc.check_adjoint(odl.Gradient(orc.image_space((8, 6), 0.5)))
    True
    """
    if not isinstance(op, odl.Operator) or not op.is_linear:
        raise InputError("check_adjoint needs a linear ODL operator. Try op.derivative(x).")
    if tol is None:
        tol = 1e-5 if _single(op.domain) or _single(op.range) else 1e-10
    rng, expected, found = np.random.default_rng(seed), [], []
    for _ in range(_TRIALS):
        x = _random(op.domain, rng)
        image = op(x)
        noise = _random(op.range, rng)
        # A part along op(x) keeps the products away from zero, where rounding would rule.
        y = (
            noise + (3 * noise.norm() / image.norm() / op.range.size**0.5) * image
            if image.norm()
            else noise
        )
        expected.append(_inner(image, y))
        found.append(_inner(x, op.adjoint(y)))
    _compare(np.array(expected), np.array(found), positive(tol, "tol"), "adjoint")
    return True


def check_gradient(f: Any, x: Any = None, *, tol: float | None = None, seed: int = 0) -> bool:
    """Test ``f.gradient`` against central differences of the value.

    Parameters
    ----------
    f : ODL functional
    x : array, optional
        Where to test. The default is a random image between 0.5 and 1.5.
    tol : float, optional
        The relative mismatch allowed: 5e-3 in float32 and 1e-5 in float64 by default.

    Returns
    -------
    True

    Raises
    ------
    AssertionError
        With the mismatch, and the sign or constant factor that would explain it.

    Examples
    --------
    >>> orc.check_gradient(orc.TotalVariation(orc.image_space((8, 6), 0.5)))
    True
    """
    require_functional(f, "f")
    space, rng = f.domain, np.random.default_rng(seed)
    point = rng.uniform(0.5, 1.5, space.shape) if x is None else array_in(space, x, "x")
    point = element(space, point)
    if tol is None:
        tol = 5e-3 if _single(space) else 1e-5
    gradient = f.gradient(point)
    size = float(np.sqrt(np.mean(point.data.astype(float) ** 2))) or 1.0
    steepest = gradient.data / (np.abs(gradient.data).max() or 1)

    steps = size * np.logspace(-1.5, -4 if _single(space) else -7, 8)
    expected, found = np.empty((2, len(steps), _TRIALS))
    for trial in range(_TRIALS):
        direction = rng.uniform(-1, 1, space.shape) + rng.uniform(0.2, 1) * steepest
        for index, step in enumerate(steps):
            after, before = (element(space, point.data + s * direction) for s in (step, -step))
            expected[index, trial] = (f(after) - f(before)) / step
            found[index, trial] = _inner(gradient, after - before) / step
    # Long steps bend and short ones round. Any step may clear the gradient; the blame comes from
    # the one that agrees best with its neighbour.
    tol = positive(tol, "tol")
    if not np.any(np.linalg.norm(found - expected, axis=1) < tol * np.linalg.norm(found, axis=1)):
        wobble = np.nan_to_num(np.linalg.norm(np.diff(expected, axis=0), axis=1), nan=np.inf)
        steadiest = int(np.argmin(wobble)) + 1
        _compare(expected[steadiest], found[steadiest], tol, "gradient", space)
    return True


def _compare(expected: Array, found: Array, tol: float, what: str, space: Space = None) -> None:
    scale = max(np.linalg.norm(expected), np.linalg.norm(found))
    if np.linalg.norm(found - expected) <= tol * scale:
        return
    if not np.isfinite([expected, found]).all():
        raise AssertionError(f"The {what} cannot be checked: it, or the value, is not finite.")
    message = f"The {what} is wrong, with a relative mismatch of "
    message += f"{np.linalg.norm(found - expected) / scale:.2g} (allowed: {tol:g}). "
    factor = float(found @ expected / (expected @ expected)) if expected.any() else np.nan
    if not found.any():
        message += "It is zero."
    elif not np.linalg.norm(found - factor * expected) <= 3 * tol * np.linalg.norm(found):
        message += "No sign or constant factor explains it: check the indices and the borders."
    elif abs(factor + 1) <= 3 * tol:
        message += "It has the wrong sign."
    else:
        message += f"It is off by a constant factor: {factor:.4g} times the right one."
        if space is None or np.isclose(factor, getattr(space, "cell_volume", 0), rtol=3 * tol):
            message += " ODL's inner products carry the cell volume, which plain sums do not."
    raise AssertionError(message)


def _single(space: Space) -> bool:
    if isinstance(space, odl.ProductSpace):
        return any(_single(part) for part in space)
    return bool(space.dtype == np.float32)


def _random(space: Space, rng: np.random.Generator) -> Any:
    if isinstance(space, odl.ProductSpace):
        return space.element([_random(part, rng) for part in space])
    return element(space, rng.standard_normal(space.shape))


def _inner(a: Any, b: Any) -> float:
    """ODL's inner product, summed in float64."""
    if isinstance(a.space, odl.ProductSpace):
        parts = [_inner(u, v) for u, v in zip(a, b, strict=True)]
        return float(np.sum(inner_weights(a.space) * np.array(parts)))
    return float(np.sum(a.data.astype(np.float64) * b.data * inner_weights(a.space)))
