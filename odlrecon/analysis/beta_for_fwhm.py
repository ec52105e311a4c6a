"""The penalty's weight for a wanted resolution, checked by exact impulse responses."""

from __future__ import annotations

from typing import Any

from odlrecon.analysis.resolution import local_impulse_response
from odlrecon.methods.defaults.local_resolution import LocalResolution
from odlrecon.methods.kappa_designs import total_weights
from odlrecon.operators.algebra.expressions import require_operator
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.regions import point_or_middle
from odlrecon.operators.support.validation import positive

_MOST_CORRECTIONS = 4


def beta_for_fwhm(
    A: Any, w: Any, fwhm: float, *, kappa: Any = None, point: Any = None, refine: bool = True
) -> float:
    """The β for which ``beta * Roughness(space, kappa=kappa)`` gives a wanted resolution.

    Parameters
    ----------
    A : linear ODL operator
    w : array or None
        The rays' weights in the data term.
    fwhm : float
        Of the local impulse response, as a length: the mean of its widths along x and y.
    point : index, optional
        Where, by default in the middle.
    refine : bool
        Correct the local Fourier estimate (28) with exact impulse responses, which cost a few
        dozen projections each.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(60) / 19, 48, 1))
    >>> penalty = orc.beta_for_fwhm(A, None, 3.0) * orc.Roughness(A.domain)
    >>> round(float(orc.local_impulse_response(A, None, penalty, (16, 16)).fwhm.mean()), 1)
    3.0
    """
    require_operator(A, "A", linear=True)
    fwhm = positive(fwhm, "fwhm")
    point = point_or_middle(point, A.domain.shape)
    roughness = Roughness(A.domain, kappa=kappa)
    estimate = LocalResolution(A, total_weights(A, 1 if w is None else w, None), roughness, point)
    beta = estimate.beta(fwhm)
    aim = fwhm
    for _ in range(_MOST_CORRECTIONS if refine else 0):
        response = local_impulse_response(A, w, beta * roughness, point, tol=1e-3)
        reached = response.fwhm[0, :2].mean()
        aim *= fwhm / reached
        if abs(reached / fwhm - 1) < 0.005 or not estimate.narrowest < aim < estimate.widest:
            break
        beta = estimate.search(aim)
    return beta
