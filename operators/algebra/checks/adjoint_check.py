"""Test a linear operator's adjoint by the dot-product test."""

from __future__ import annotations

import numpy as np
import odl

from odlrecon.operators.algebra.base import ArrayOperator, is_ours, is_overridden
from odlrecon.operators.algebra.checks.mismatch import is_float32, require_match
from odlrecon.operators.algebra.expressions import apply, apply_transpose
from odlrecon.operators.algebra.extending import WrappedOperator
from odlrecon.operators.algebra.formulas import formula
from odlrecon.operators.algebra.weighting import inner_weights
from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import array_of, element, has_layout, layout
from odlrecon.operators.support.types import Element, Operator, Seed, Space
from odlrecon.operators.support.validation import positive

_FAULT = 0.15  # the least mismatch that is blamed for a poor solve
_TRIALS = 4  # random directions in each check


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
        tol = 1e-5 if is_float32(op.domain) or is_float32(op.range) else 1e-10
    rng = np.random.default_rng(seed)
    expected = []
    found = []
    for _ in range(_TRIALS):
        x = _random(op.domain, rng)
        image = op(x)
        y = _random(op.range, rng)
        if image.norm():
            # A part along op(x) keeps the products away from zero, where rounding errors dominate.
            share = 3 * y.norm() / image.norm() / layout(op.range).size ** 0.5
            y = y + share * image
        expected.append(_inner(image, y))
        found.append(_inner(x, op.adjoint(y)))
    require_match(np.array(expected), np.array(found), positive(tol, "tol"), "adjoint")
    return True


def _random(space: Space, rng: np.random.Generator) -> Element:
    return element(space, rng.standard_normal(layout(space).shape))


def _inner(a: Element, b: Element) -> float:
    """The real part of ODL's inner product, summed in float64."""
    return float(np.sum(array_of(a).astype(np.float64) * array_of(b) * inner_weights(a.space)))


def wrong_transpose(f: Operator, *, only_wrapped: bool) -> str | None:
    """Name a linear operator in an expression whose transpose is far off, if there is one.

    ``only_wrapped`` limits the search to those from `linear_operator`. The test is
    ``‖Ax‖² = x · Aᵀ(Ax)`` for white noise, which also shows a shift by one pixel.
    """
    for op in leaves(f):
        is_wanted = isinstance(op, WrappedOperator) or not (
            only_wrapped or is_ours(op, ArrayOperator)
        )
        on_arrays = has_layout(op.domain) and has_layout(op.range)
        if not (is_wanted and op.is_linear and on_arrays):
            continue
        x = array_of(_random(op.domain, np.random.default_rng(0)))
        image = apply(op, x)
        expected = dot(image, image)
        if abs(dot(x, apply_transpose(op, image)) - expected) > _FAULT * expected:
            return (
                f"The transpose of {formula(op)} is wrong, so the gradient does not match the "
                "objective. Test it with check_adjoint."
            )
    return None


def leaves(op: Operator) -> list[Operator]:
    """The operators that an expression or a data term is made of."""
    if is_overridden(op):
        return [op]
    parts = [getattr(op, name, None) for name in ("left", "right", "operator", "functional")]
    inner = dict.fromkeys(part for part in parts if isinstance(part, odl.Operator))
    return [leaf for part in inner for leaf in leaves(part)] or [op]
