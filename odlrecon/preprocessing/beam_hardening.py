"""Undoing beam hardening in an object of one material."""

from __future__ import annotations

from typing import Any

import numpy as np

from odlrecon.operators.algebra.expressions import apply, require_operator
from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import whole

_FIRST_SHARE = 0.4  # of the longest path: shorter rays pass near the rim, and mostly miss holes


def correct_beam_hardening(A: Any, y: Any, mask: Any, *, degree: int = 2) -> Array:
    """Turn the data of a one-material object into path lengths, by a fitted polynomial.

    A polychromatic beam hardens on its way, so y grows less than linearly with the thickness. The
    polynomial is fitted to map y to ``A(mask)`` on the rays that agree with it, beginning near the
    rim. So ``mask`` may be the outer shape of an object with holes. An image reconstructed from
    the result is 1 in the material and 0 in air.

    Parameters
    ----------
    A : linear ODL operator
    y : array
    mask : array
        Where the material is, such as a `support` or a segmentation.
    degree : int

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((64, 64)), orc.parallel_beam([0, 1, 2], 64, 1))
    >>> disc = orc.phantoms.disc(25).image(A.domain)
    >>> hardened = np.log1p(0.01 * A(disc).data)
    >>> round(float(orc.correct_beam_hardening(A, hardened, disc).max()))
    50
    """
    require_operator(A, "A", linear=True)
    y, degree = array_in(A.range, y, "y"), whole(degree, "degree")
    lengths = apply(A, array_in(A.domain, mask, "mask"))
    longest, through = float(lengths.max()), lengths > 0.1 * lengths.max()
    if through.sum() <= 10 * degree or y.max() <= 0:
        raise InputError("Too few rays pass through the mask to fit a polynomial. Check the mask.")
    air = float(np.median(y[lengths == 0])) if np.any(lengths == 0) else 0.0
    signal = (y.astype(np.float64) - air) / float(y.max())
    powers, target = signal[through, None] ** np.arange(1, degree + 1), lengths[through]

    inliers = target <= np.percentile(target, 5).clip(_FIRST_SHARE * longest)
    spread = None
    for reach in np.r_[np.linspace(_FIRST_SHARE, 1, 25), np.ones(5)]:
        coefficients = np.linalg.lstsq(powers[inliers], target[inliers])[0]
        excess = target - powers @ coefficients  # positive where a ray crosses a hole
        spread = spread or max(float(np.median(np.abs(excess[inliers]))), 1e-3 * longest)
        inliers |= (target <= reach * longest) & (excess < 2 * spread)
        inliers &= excess < 3 * spread
    return np.polynomial.polynomial.polyval(signal, [0, *coefficients]).astype(y.dtype)
