"""Correct beam hardening in an object of one material."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.algebra.expressions import apply, require_operator
from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, ArrayLike, Operator
from odlrecon.operators.support.validation import whole

# The fit starts with the rays up to this share of the longest path. They pass near the rim, and
# mostly miss any holes.
_FIRST_SHARE = 0.4


def correct_beam_hardening(A: Operator, y: ArrayLike, mask: ArrayLike, *, degree: int = 2) -> Array:
    """Turn the data of a one-material object into path lengths, by a fitted polynomial.

    A beam of many energies loses its low energies first, so y grows less than linearly with the
    thickness. The correction is ``p(y) = Σₖ cₖ (y − y_air)ᵏ``, for k from 1 to ``degree``. Here
    ``y_air`` is the median of the rays that miss the mask.

    The coefficients are fitted by least squares, so that ``p(y) ≈ A(mask)``. The fit starts with
    the short rays near the rim, and then adds the longer rays that agree with it. So ``mask`` may
    be the outer shape of an object with holes. It may also be a pixel or two too wide or too
    narrow, because that error is fitted as well.

    Parameters
    ----------
    A : Operator
        The linear forward model, such as a `Projector`.
    y : array-like
        The measured line integrals, in the shape of ``A.range``.
    mask : array-like
        An image that is 1 in the material and 0 elsewhere, such as a `support` or a segmentation.
    degree : int, default 2
        The degree of the polynomial.

    Returns
    -------
    array
        Each ray's path length in the material, in the unit of the geometry's lengths. An image
        that is reconstructed from it is 1 in the material and 0 in air.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((64, 64)), orc.parallel_beam([0, 1, 2], 64, 1))
    >>> disc = orc.phantoms.disc(25).image(A.domain)
    >>> hardened = np.log1p(0.01 * A(disc).data)
    >>> round(float(orc.correct_beam_hardening(A, hardened, disc).max()))
    50
    """
    require_operator(A, "A", linear=True)
    y = array_in(A.range, y, "y")
    degree = whole(degree, "degree")
    mask = array_in(A.domain, mask, "mask")
    lengths = apply(A, mask)
    longest = float(lengths.max())
    through = lengths > 0.1 * lengths.max()
    if through.sum() <= 10 * degree or y.max() <= 0:
        raise InputError("Too few rays pass through the mask to fit a polynomial. Check the mask.")
    air = float(np.median(y[lengths == 0])) if np.any(lengths == 0) else 0.0
    signal = (y.astype(np.float64) - air) / float(y.max())
    powers = signal[through, None] ** np.arange(1, degree + 1)
    # The mask may be too wide or too narrow. That error is one more unknown of the fit.
    powers = np.column_stack([powers, apply(A, _rim(mask))[through]])
    target = lengths[through]

    inliers = target <= np.percentile(target, 5).clip(_FIRST_SHARE * longest)
    spread = None
    # Admit longer rays step by step, and then repeat the last fit so that it settles.
    for reach in np.r_[np.linspace(_FIRST_SHARE, 1, 25), np.ones(5)]:
        coefficients = np.linalg.lstsq(powers[inliers], target[inliers])[0]
        excess = target - powers @ coefficients  # positive where a ray crosses a hole
        if spread is None:
            spread = max(float(np.median(np.abs(excess[inliers]))), 5e-3 * longest)
        inliers |= (target <= reach * longest) & (excess < 2 * spread)
        inliers &= excess < 3 * spread
    return np.polynomial.polynomial.polyval(signal, [0, *coefficients[:-1]]).astype(y.dtype)


def _rim(mask: Array) -> Array:
    """What the mask would gain if its outline moved outwards by one pixel."""
    from scipy.ndimage import gaussian_gradient_magnitude

    return gaussian_gradient_magnitude(mask, 1, mode="nearest")
