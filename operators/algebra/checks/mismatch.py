"""Explain why a numerical check has failed."""

from __future__ import annotations

import numpy as np
import odl

from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.types import Array, Space


def require_match(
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


def is_float32(space: Space) -> bool:
    if isinstance(space, odl.ProductSpace):
        return any(is_float32(part) for part in space)
    return bool(layout(space).dtype == np.float32)
