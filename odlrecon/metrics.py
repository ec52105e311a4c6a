"""Figures of merit. Each takes the image first and the truth second, and sums in float64."""

import math
from typing import Any

import numpy as np

from odlrecon.operators.arrays import Array, as_array
from odlrecon.operators.errors import InputError

__all__ = ["psnr", "relative_error", "rmse"]


def rmse(image: Any, truth: Any, *, mask: Any = None) -> float:
    """The root-mean-square error, over ``mask`` if one is given.

    Examples
    --------
    >>> orc.metrics.rmse([1, 5], [0, 2], mask=[False, True])
    3.0
    """
    image, truth = _pair(image, truth, mask)
    return math.sqrt(np.mean((image - truth) ** 2))


def relative_error(image: Any, truth: Any, *, mask: Any = None) -> float:
    """``‖image − truth‖ / ‖truth‖``."""
    image, truth = _pair(image, truth, mask)
    return math.sqrt(np.sum((image - truth) ** 2) / _nonzero(np.sum(truth**2), "The truth's norm"))


def psnr(image: Any, truth: Any, *, mask: Any = None) -> float:
    """The range of the truth over the RMSE, in decibels."""
    image, truth = _pair(image, truth, mask)
    return _decibels(_nonzero(np.ptp(truth), "The truth's range") ** 2, rmse(image, truth) ** 2)


def _pair(image: Any, truth: Any, mask: Any = None) -> tuple[Array, Array]:
    image = as_array(image, "image", dtype=np.float64)
    truth = as_array(truth, "truth", dtype=np.float64)
    if image.shape != truth.shape:
        raise InputError(f"The image has shape {image.shape} and the truth {truth.shape}.")
    return (image, truth) if mask is None else (_inside(image, mask), _inside(truth, mask))


def _inside(image: Array, mask: Any) -> Array:
    mask = as_array(mask, "mask") != 0
    if mask.shape != image.shape or not mask.any():
        raise InputError(f"A mask must have the image's shape {image.shape}, and not be empty.")
    return image[mask]


def _nonzero(value: Any, what: str) -> float:
    if value == 0:
        raise InputError(f"{what} is zero, so this relative measure is undefined.")
    return float(value)


def _decibels(signal: float, error: float) -> float:
    with np.errstate(divide="ignore"):
        return math.inf if error == 0 else float(10 * np.log10(signal / error))
