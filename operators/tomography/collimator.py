"""The blur of a parallel-hole collimator."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import positive

_LAYER_RATIO = 1.15  # between the widths of successive layers
_CUTOFF = 3.5  # standard deviations at which a Gaussian is cut off


@dataclass(frozen=True, eq=False)
class Collimator:
    """The Gaussian blur of a parallel-hole collimator, for `SPECTProjector`.

    Its standard deviation is ``sigma = sigma0 + slope × depth``. The depth is the distance from the
    camera's face. All lengths are in the unit of the pixel size.

    Parameters
    ----------
    sigma0 : float
        The standard deviation (FWHM / 2.355) of the blur at the face, as a length.
    slope : float
        How much the standard deviation grows for each unit of depth. It has no unit.
    radius : float or array-like
        The distance from the rotation axis to the face: one value, or one for each view.

    Examples
    --------
    >>> orc.Collimator(1.5, 0.016, radius=150).sigma(100)
    3.1
    """

    sigma0: float
    slope: float
    radius: float | Array

    def __post_init__(self) -> None:
        for name in ("sigma0", "slope"):
            object.__setattr__(self, name, positive(getattr(self, name), name, or_zero=True))
        radius = as_array(self.radius, "radius", dtype=np.float64).copy()
        if radius.ndim > 1 or radius.size == 0 or radius.min() <= 0:
            raise InputError("radius must be positive: one value, or one for each view.")
        object.__setattr__(self, "radius", radius if radius.ndim else float(radius))

    def sigma(self, depth: float) -> float:
        """The width of the blur at a given depth.

        Parameters
        ----------
        depth : float
            The distance from the camera's face. A negative depth counts as zero.

        Returns
        -------
        float
            The standard deviation ``sigma0 + slope × depth``, as a length.
        """
        return self.sigma0 + self.slope * max(depth, 0)


def layer_sigmas(narrowest: float, widest: float, cell: float) -> Array:
    """At least two increasing widths that span the range, close enough to interpolate between."""
    floor = 0.3 * cell  # much narrower blurs all have the same three-point shape
    low = narrowest + floor
    high = max(widest + floor, 1.01 * low)
    count = 1 + math.ceil(math.log(high / low, _LAYER_RATIO))
    return np.maximum(np.geomspace(low, high, count) - floor, 0)


def half_kernels(sigmas: Array) -> Array:
    """The right halves of sampled Gaussians with exactly these standard deviations, in cells."""
    offsets = np.arange(math.ceil(_CUTOFF * sigmas.max()) + 2)
    inside = offsets <= _CUTOFF * sigmas[:, None] + 1
    copies = np.where(offsets == 0, 1, 2)  # of each sample in the whole kernel

    # Sampling and cutting change the variance, so find each Gaussian's width by bisection.
    low = np.full(len(sigmas), 1e-3)
    high = 1.1 * sigmas + 1
    for _ in range(50):
        width = (low + high) / 2
        squares = np.minimum((offsets / width[:, None]) ** 2, 900)  # the limit avoids underflow
        kernels = np.where(inside, np.exp(-0.5 * squares), 0)
        kernels /= np.sum(copies * kernels, axis=1, keepdims=True)
        variances = (copies * kernels) @ offsets**2
        too_wide = variances > sigmas**2 + 1e-30
        low = np.where(too_wide, low, width)
        high = np.where(too_wide, width, high)
    return np.where(kernels > 1e-12, kernels, 0)
