"""Test a proximal that a user wrote against the functional's own values."""

from __future__ import annotations

import math

import numpy as np

from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.algebra.formulas import formula
from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.types import Array

_NOTABLE_GAIN = 0.03  # of what the best point gains over the input


def wrong_proximal(f: ArrayFunctional, x: Array) -> str | None:
    """A message if some point near the proximal of ``x`` has a clearly lower objective."""
    x = x.astype(np.float64)
    value = f._value(x)
    if not 0 < abs(value) < math.inf or not x.any():
        return None
    step = 0.1 * dot(x, x) / abs(value)  # this moves x by about a tenth

    def objective(z: Array) -> float:
        return f._value(z) + dot(z - x, z - x) / (2 * step)

    found = f._proximal(x, step)
    rivals = [x, 0.9 * found, 0.99 * found, f._proximal(x, step / 2), f._proximal(x, 2 * step)]
    least = min(map(objective, rivals))
    if objective(found) - least <= _NOTABLE_GAIN * (value - least) + 1e-6 * abs(value):
        return None
    return (
        f"The proximal of {formula(f)} does not go with its value, so the image is not the "
        "minimiser. proximal(x, step) must minimise value(z) + Σ (z − x)² / (2 step)."
    )
