"""κ for a response whose peak is the same everywhere."""

from __future__ import annotations

import numpy as np

from odlrecon.methods.designs.certainty import Certainty, total_weights
from odlrecon.methods.designs.forecast import Forecast
from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array, ArrayLike, Geometry, Operator
from odlrecon.operators.tomography.projector import as_projector

_TOLERANCE = 0.2  # of a peak, relative to the middle's


def a_reg(A: Operator, w: ArrayLike, *, extra: ArrayLike | None = None) -> Array:
    """Design κ for uniform resolution in a fully sampled scan (A-REG, Cho and Fessler 2015).

    κ is the aggregated certainty, ``κⱼ² = Σᵢ aᵢⱼ² wᵢ / Σᵢ aᵢⱼ²`` (equation 6), where aᵢⱼ are the
    entries of ``A``. It makes the resolution uniform where each voxel is seen from every direction.
    The attenuation of a `SPECTProjector` counts in the upper sum only.

    Parameters
    ----------
    A : Projector
        The scan's projector.
    w : array-like
        Statistical weight of each ray: its inverse variance, as from `statistical_weights`.
    extra : array-like, optional
        A further factor on each ray's weight, such as `parker_weights` (equation 14). The default
        is 1.

    Returns
    -------
    numpy.ndarray
        κ for each voxel, to pass as ``Roughness(A.domain, kappa=kappa)``.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((8, 8)), orc.parallel_beam([0, 1, 2], 16, 1))
    >>> round(float(orc.a_reg(A, 9)[4, 4]), 3)
    3.0
    """
    return np.sqrt(Certainty(A, as_projector(A), exact=True)(total_weights(A, w, extra)))


def r_reg(
    A: Operator,
    w: ArrayLike,
    *,
    extra: ArrayLike | None = None,
    G: Operator | Geometry | None = None,
    exact: bool = False,
) -> Array:
    """Design κ for uniform resolution, even where views are missing (R-REG, Cho and Fessler 2015).

    ``κⱼ² = Σᵢ aᵢⱼ wᵢ / Σᵢ gᵢⱼ`` (equation 39), where aᵢⱼ and gᵢⱼ are the entries of ``A`` and ``G``.
    So a voxel that fewer rays pass through gets a weaker penalty. The attenuation of a
    `SPECTProjector` enters the upper sum squared, as it enters AᵀWA.

    Parameters
    ----------
    A : Projector
        The scan's projector.
    w : array-like
        Statistical weight of each ray: its inverse variance, as from `statistical_weights`.
    extra : array-like, optional
        A further factor on each ray's weight, such as `parker_weights` (equation 14). The default
        is 1.
    G : Projector or Geometry, optional
        A hypothetical scan that is fully sampled. The default is the same scanner on a circle of
        360°, with a centred detector, enough rows to see every voxel, and no attenuation.
    exact : bool, default False
        Use the squares of the entries of ``A`` and ``G`` (equation 38), and not the entries
        themselves (equation 39).

    Returns
    -------
    numpy.ndarray
        κ for each voxel, to pass as ``Roughness(A.domain, kappa=kappa)``.

    Examples
    --------
    >>> half_turn = orc.parallel_beam(np.arange(10) * np.pi / 10, 16, 1)
    >>> round(float(orc.r_reg(orc.Projector(orc.image_space((8, 8)), half_turn), 8)[4, 4]), 3)
    2.0
    """
    return np.sqrt(Certainty(A, G, exact)(total_weights(A, w, extra)))


def has_even_peaks(forecast: Forecast, tolerance: float = _TOLERANCE) -> bool:
    return bool(np.abs(forecast.peaks - 1).max() <= tolerance)


def warn_of_uneven_peaks(name: str, forecast: Forecast, *, r_reg_helps: bool) -> None:
    cure = "refine_kappa makes them more even, from measured responses."
    if r_reg_helps:
        cure = 'Use design="r-reg", which allows for the missing rays.'
    warn(
        f"{name} does not make the resolution uniform in this scan. In the body, the peak of the "
        f"response is about {forecast.peaks.min():.2f} to {forecast.peaks.max():.2f} times the "
        "middle's. A kappa from the weights and the attenuation cannot allow "
        f"for missing directions or for a blur that varies. {cure}"
    )
