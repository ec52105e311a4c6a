"""The blur of a parallel-hole collimator."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import positive

_LAYER_RATIO = 1.15  # between the widths of successive layers


@dataclass(frozen=True, eq=False)
class Collimator:
    """A Gaussian blur with ``sigma = sigma0 + slope × depth``, the depth being from the camera's face.

    Parameters
    ----------
    sigma0 : float
        A standard deviation (FWHM / 2.355), as a length.
    slope : float
    radius : float or array
        From the rotation axis to the face: one value, or one for each view.

    Examples
    --------
    >>> orc.Collimator(1.5, 0.016, radius=150).sigma(100)
    3.1
    """

    sigma0: float
    slope: float
    radius: Any

    def __post_init__(self) -> None:
        for name in ("sigma0", "slope"):
            object.__setattr__(self, name, positive(getattr(self, name), name, or_zero=True))
        radius = as_array(self.radius, "radius", dtype=np.float64).copy()
        if radius.ndim > 1 or radius.size == 0 or radius.min() <= 0:
            raise InputError("radius must be positive: one value, or one for each view.")
        object.__setattr__(self, "radius", radius if radius.ndim else float(radius))

    def sigma(self, depth: float) -> float:
        """The blur of a point at this distance from the face."""
        return self.sigma0 + self.slope * max(depth, 0)


def layer_sigmas(narrowest: float, widest: float, cell: float) -> Array:
    """At least two rising widths that span the range, close enough to interpolate between."""
    floor = 0.3 * cell  # much narrower blurs all have the same three-point shape
    ends = narrowest + floor, max(widest + floor, 1.01 * (narrowest + floor))
    sigmas = np.geomspace(*ends, 1 + math.ceil(math.log(ends[1] / ends[0], _LAYER_RATIO))) - floor
    return np.maximum(sigmas, 0)


def half_kernels(sigmas: Array) -> Array:
    """The right halves of sampled Gaussians with exactly these standard deviations, in cells."""
    offsets = np.arange(math.ceil(3.5 * sigmas.max()) + 2)
    counted = np.where(offsets == 0, 1, 2) * (offsets <= 3.5 * sigmas[:, None] + 1)
    low, high = np.full(len(sigmas), 1e-3), 1.1 * sigmas + 1
    for _ in range(50):  # sampling and cutting change the variance, so search for the width
        width = (low + high) / 2
        kernels = np.exp(-0.5 * np.minimum((offsets / width[:, None]) ** 2, 900)) * (counted > 0)
        kernels /= np.sum(counted * kernels, axis=1, keepdims=True)
        wide = (counted * kernels) @ offsets**2 > sigmas**2 + 1e-30
        low, high = np.where(wide, low, width), np.where(wide, width, high)
    return np.where(kernels > 1e-12, kernels, 0)
