"""Numerical checks of adjoints and gradients. A failed check says what is wrong."""

from __future__ import annotations

import numpy as np
import odl

from odlrecon.operators.algebra.expressions import element, require_functional
from odlrecon.operators.algebra.weighting import inner_weights
from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import (
    Array,
    ArrayLike,
    Element,
    Functional,
    Operator,
    Seed,
    Space,
)
from odlrecon.operators.support.validation import positive

_TRIALS = 4  # random directions in each check
_STEPS = 8  # step lengths for the central differences


def check_adjoint(op: Operator, *, tol: float | None = None, seed: Seed = 0) -> bool:
    """Test ``⟨op(x), y⟩ = ⟨x, op.adjoint(y)⟩`` on random vectors x and y.

    The inner products are ODL's, which include the cell volume.

    Parameters
    ----------
    op : Operator
        The linear operator to test.
    tol : float, optional
        The largest relative mismatch allowed. The default is 1e-5 if the domain or the range is
        float32, and 1e-10 otherwise.
    seed : int, Generator or None, default 0
        The seed of the random vectors. None gives new vectors on each call.

    Returns
    -------
    bool
        Always True, because a failed check raises an error.

    Raises
    ------
    AssertionError
        If the check fails. The message gives the mismatch, and any sign or constant factor that
        explains it.

    Examples
    --------
    >>> orc.check_adjoint(odl.Gradient(orc.image_space((8, 6), 0.5)))
    True
    """
    if not isinstance(op, odl.Operator) or not op.is_linear:
        raise InputError("check_adjoint needs a linear ODL operator. Try op.derivative(x).")
    if tol is None:
        tol = 1e-5 if _is_float32(op.domain) or _is_float32(op.range) else 1e-10
    rng = np.random.default_rng(seed)
    expected = []
    found = []
    for _ in range(_TRIALS):
        x = _random(op.domain, rng)
        image = op(x)
        y = _random(op.range, rng)
        if image.norm():
            # A part along op(x) keeps the products away from zero, where rounding errors dominate.
            share = 3 * y.norm() / image.norm() / op.range.size**0.5
            y = y + share * image
        expected.append(_inner(image, y))
        found.append(_inner(x, op.adjoint(y)))
    _compare(np.array(expected), np.array(found), positive(tol, "tol"), "adjoint")
    return True


def check_gradient(
    f: Functional, x: ArrayLike | None = None, *, tol: float | None = None, seed: Seed = 0
) -> bool:
    """Test ``f.gradient`` against central differences of the value.

    It compares ``⟨f.gradient(x), d⟩`` with ``(f(x + t d) − f(x − t d)) / (2 t)`` for several random
    directions d and several step lengths t. The check passes if they agree at one of the lengths.

    Parameters
    ----------
    f : Functional
        The functional to test.
    x : array-like, optional
        The image at which to test, in the shape of ``f.domain``. The default is a random image with
        values between 0.5 and 1.5.
    tol : float, optional
        The largest relative mismatch allowed. The default is 5e-3 in float32 and 1e-5 in float64.
    seed : int, Generator or None, default 0
        The seed of the random image and directions. None gives new ones on each call.

    Returns
    -------
    bool
        Always True, because a failed check raises an error.

    Raises
    ------
    AssertionError
        If the check fails. The message gives the mismatch, and any sign or constant factor that
        explains it.

    Examples
    --------
    >>> orc.check_gradient(orc.TotalVariation(orc.image_space((8, 6), 0.5)))
    True
    """
    require_functional(f, "f")
    space = f.domain
    rng = np.random.default_rng(seed)
    point = rng.uniform(0.5, 1.5, space.shape) if x is None else array_in(space, x, "x")
    point = element(space, point)
    if tol is None:
        tol = 5e-3 if _is_float32(space) else 1e-5
    gradient = f.gradient(point)
    size = float(np.sqrt(np.mean(point.data.astype(float) ** 2))) or 1.0
    steepest = gradient.data / (np.abs(gradient.data).max() or 1)

    smallest_exponent = -4 if _is_float32(space) else -7
    steps = size * np.logspace(-1.5, smallest_exponent, _STEPS)
    expected, found = np.empty((2, len(steps), _TRIALS))
    for trial in range(_TRIALS):
        direction = rng.uniform(-1, 1, space.shape) + rng.uniform(0.2, 1) * steepest
        for index, step in enumerate(steps):
            after = element(space, point.data + step * direction)
            before = element(space, point.data - step * direction)
            expected[index, trial] = (f(after) - f(before)) / step
            found[index, trial] = _inner(gradient, after - before) / step

    # Long steps have truncation errors and short steps have rounding errors, so one good step is
    # enough. If there is none, report the step whose differences agree best with the step before.
    tol = positive(tol, "tol")
    mismatches = np.linalg.norm(found - expected, axis=1)
    if not np.any(mismatches < tol * np.linalg.norm(found, axis=1)):
        changes = np.linalg.norm(np.diff(expected, axis=0), axis=1)
        steadiest = int(np.argmin(np.nan_to_num(changes, nan=np.inf))) + 1
        _compare(expected[steadiest], found[steadiest], tol, "gradient", space)
    return True


def _compare(
    expected: Array, found: Array, tol: float, what: str, space: Space | None = None
) -> None:
    """Raise an AssertionError that explains the mismatch, if it is larger than ``tol``."""
    scale = max(np.linalg.norm(expected), np.linalg.norm(found))
    mismatch = np.linalg.norm(found - expected)
    if mismatch <= tol * scale:
        return
    if not np.isfinite([expected, found]).all():
        raise AssertionError(f"The {what} cannot be checked: it, or the value, is not finite.")
    message = f"The {what} is wrong, with a relative mismatch of "
    message += f"{mismatch / scale:.2g} (allowed: {tol:g}). "
    factor = float(found @ expected / (expected @ expected)) if expected.any() else np.nan
    unexplained = np.linalg.norm(found - factor * expected)
    factor_explains_it = unexplained <= 3 * tol * np.linalg.norm(found)
    if not found.any():
        message += "It is zero."
    elif not factor_explains_it:
        message += "No sign or constant factor explains it: check the indices and the borders."
    elif abs(factor + 1) <= 3 * tol:
        message += "It has the wrong sign."
    else:
        message += f"It is off by a constant factor: {factor:.4g} times the right one."
        if space is None or np.isclose(factor, getattr(space, "cell_volume", 0), rtol=3 * tol):
            message += " ODL's inner products include the cell volume, and plain sums do not."
    raise AssertionError(message)


def _is_float32(space: Space) -> bool:
    if isinstance(space, odl.ProductSpace):
        return any(_is_float32(part) for part in space)
    return bool(space.dtype == np.float32)


def _random(space: Space, rng: np.random.Generator) -> Element:
    if isinstance(space, odl.ProductSpace):
        return space.element([_random(part, rng) for part in space])
    return element(space, rng.standard_normal(space.shape))


def _inner(a: Element, b: Element) -> float:
    """ODL's inner product, summed in float64."""
    if isinstance(a.space, odl.ProductSpace):
        parts = [_inner(u, v) for u, v in zip(a, b, strict=True)]
        return float(np.sum(inner_weights(a.space) * np.array(parts)))
    return float(np.sum(a.data.astype(np.float64) * b.data * inner_weights(a.space)))
