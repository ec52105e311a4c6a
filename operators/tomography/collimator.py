"""The blur of a parallel-hole collimator."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import positive

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))

# μ of lead in 1/mm by energy in keV, from NIST's tables. It jumps at the K edge.
_LEAD = {
    30: 34.4,
    60: 5.70,
    88: 2.17,
    88.01: 8.72,
    150: 2.29,
    200: 1.133,
    300: 0.458,
    400: 0.264,
    600: 0.142,
}
_LAYER_RATIO = 1.15  # between the widths of successive layers
_CUTOFF = 3.5  # standard deviations at which a Gaussian is cut off


@dataclass(frozen=True, eq=False)
class Collimator:
    """The Gaussian blur of a parallel-hole collimator, for `SPECTProjector`.

    Its standard deviation is ``sigma = sigma0 + slope × depth``. The depth is the distance from the
    camera's face. All lengths are in the unit of the pixel size. `from_holes` takes the figures of a
    data sheet.

    Parameters
    ----------
    sigma0 : float
        The standard deviation (FWHM / 2.355) of the blur at the face, as a length.
    slope : float
        How much the standard deviation grows for each unit of depth. It has no unit.
    radius : float or array-like
        The distance from the rotation axis to the face: one value, or one for each view.
    intrinsic : float, default 0
        The standard deviation of the crystal's own blur. Its square is added to that of sigma.

    Examples
    --------
    >>> orc.Collimator(1.5, 0.016, radius=150).sigma(100)
    3.1
    """

    sigma0: float
    slope: float
    radius: float | Array
    intrinsic: float = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("sigma0", "slope", "intrinsic"):
            object.__setattr__(self, name, positive(getattr(self, name), name, or_zero=True))
        radius = as_array(self.radius, "radius", dtype=np.float64).copy()
        if radius.ndim > 1 or radius.size == 0 or radius.min() <= 0:
            raise InputError("radius must be positive: one value, or one for each view.")
        object.__setattr__(self, "radius", radius if radius.ndim else float(radius))

    @classmethod
    def from_holes(
        cls,
        diameter: float,
        length: float,
        radius: float | Array,
        *,
        energy: float | None = None,
        intrinsic_fwhm: float = 3.8,
    ) -> Collimator:
        """The blur of a lead collimator, from its data sheet. Lengths are in mm.

        The holes give ``FWHM = diameter × (L + depth) / L`` (Anger 1964, J. Nucl. Med. 5, 515).
        Photons pass through the ends of the walls, so L is the length less 2 / μ of lead.

        Parameters
        ----------
        diameter : float
            The width of a hole.
        length : float
            The length of a hole.
        radius : float or array-like
            The distance from the rotation axis to the face, such as ``scan.radius``.
        energy : float, optional
            The photons' energy in keV, such as ``scan.energy``. By default L is the whole length.
        intrinsic_fwhm : float, default 3.8
            The camera's intrinsic resolution.

        Returns
        -------
        Collimator
            The blur of the holes and the crystal together.

        Examples
        --------
        >>> lehr = orc.Collimator.from_holes(1.11, 24.05, radius=250, energy=140)
        >>> round(2.355 * lehr.sigma(100), 1)  # the FWHM at 10 cm
        7.0
        """
        diameter = positive(diameter, "diameter")
        length = positive(length, "length")
        if energy is not None:
            logs = np.log(list(_LEAD.items())).T
            length -= 2 / math.exp(np.interp(math.log(positive(energy, "energy")), *logs))
        if length <= diameter:
            raise InputError(
                "A hole must be longer than it is wide. Give the diameter and then the length, in mm."
            )
        sigma0 = diameter / FWHM_PER_SIGMA
        intrinsic = positive(intrinsic_fwhm, "intrinsic_fwhm", or_zero=True) / FWHM_PER_SIGMA
        return cls(sigma0, sigma0 / length, radius, intrinsic=intrinsic)

    def sigma(self, depth: float) -> float:
        """The width of the blur at a given depth.

        Parameters
        ----------
        depth : float
            The distance from the camera's face. A negative depth counts as zero.

        Returns
        -------
        float
            The standard deviation, as a length. It includes the intrinsic blur.
        """
        return math.hypot(self.sigma0 + self.slope * max(depth, 0), self.intrinsic)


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
