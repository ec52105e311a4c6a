"""The typical value of an image, whatever its sign."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.types import Array


def main_sign(values: Array) -> float:
    """−1 for an object that is mostly negative, as in a phase scan or a difference, and otherwise 1."""
    return -1.0 if dot(values, np.abs(values)) < 0 else 1.0


def positive_part(image: Array) -> Array:
    """The sizes of the values that have the object's main sign, and zero elsewhere."""
    return np.maximum(main_sign(image) * image, 0)


def typical_value(image: Array) -> float:
    """The object's mean size, ``Σ x² / Σ x`` after smoothing. The air around it does not count."""
    from scipy.ndimage import uniform_filter

    smooth = uniform_filter(positive_part(image), 5)
    return dot(smooth, smooth) / (float(smooth.sum(dtype=np.float64)) or 1)
