"""Turn (x, y) arrays into display order, and back."""

from __future__ import annotations

from odlrecon.operators.support.types import Array


def upright(image: Array) -> Array:
    """``(x, y[, z])`` as ``([slice,] row, column)``, with x to the right and y upwards."""
    return image.T[..., ::-1, :]


def from_upright(picture: Array) -> Array:
    """The inverse of `upright`: ``([slice,] row, column)`` as ``(x, y[, z])``."""
    return picture[..., ::-1, :].T
