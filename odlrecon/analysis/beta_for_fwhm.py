"""The penalty's weight for a wanted resolution, checked by exact impulse responses."""

from __future__ import annotations

from odlrecon.analysis.resolution import local_impulse_response
from odlrecon.methods.defaults.local_resolution import LocalResolution
from odlrecon.methods.designs.certainty import total_weights
from odlrecon.operators.algebra.expressions import require_operator
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.regions import point_or_middle
from odlrecon.operators.support.types import ArrayLike, Operator
from odlrecon.operators.support.validation import positive

_MOST_CORRECTIONS = 4
_TOLERANCE = 0.005  # on the relative error of the width


def beta_for_fwhm(
    A: Operator,
    w: ArrayLike | None,
    fwhm: float,
    *,
    kappa: ArrayLike | None = None,
    point: ArrayLike | None = None,
    refine: bool = True,
) -> float:
    """Find the β for which ``beta * Roughness(space, kappa=kappa)`` gives a wanted resolution.

    Near one point, the impulse response has about the spectrum ``B / (B + βR)`` (Cho and Fessler
    2015, equation 28). B and R are the frequency responses of AᵀWA and of the penalty. A search
    finds the β at which this response has the wanted width.

    Parameters
    ----------
    A : Operator
        The linear forward model, such as a `Projector`.
    w : array-like or None
        Statistical weight of each ray in the data term. None gives every ray 1.
    fwhm : float
        The wanted full width at half maximum of the local impulse response, as a length. It is the
        mean of the widths along x and y.
    kappa : array-like, optional
        The penalty's local strength, such as `r_reg` gives, or the ``kappa`` of
        `directional_roughness`. The default is 1.
    point : tuple of int, optional
        The index of the pixel that gets this resolution. The default is the middle pixel.
    refine : bool, default True
        Correct the estimate with up to four exact impulse responses. Each costs a few dozen
        projections.

    Returns
    -------
    float
        β, the factor on the penalty.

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
    weights = total_weights(A, 1 if w is None else w, None)
    estimate = LocalResolution(A, weights, roughness, point)
    beta = estimate.beta(fwhm)
    if not refine:
        return beta
    aim = fwhm  # the width to ask of the estimate, corrected for the estimate's error
    for _ in range(_MOST_CORRECTIONS):
        response = local_impulse_response(A, w, beta * roughness, point, tol=1e-3)
        reached = response.fwhm[0, :2].mean()
        aim *= fwhm / reached
        close_enough = abs(reached / fwhm - 1) < _TOLERANCE
        if close_enough or not estimate.narrowest < aim < estimate.widest:
            break
        beta = estimate.search(aim)
    return beta
