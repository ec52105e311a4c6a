"""POCS-TV."""

from typing import Any

from odlrecon.methods.fidelity import reporting
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.steps.art_sweep import ARTSweep
from odlrecon.solvers.pocs import pocs
from odlrecon.solvers.result import Result


def pocs_tv(
    A: Any,
    y: Any,
    x0: Any = None,
    *,
    relaxation: float = 1.0,
    order: Any = "sequential",
    weights: Any = None,
    eps: float | None = None,
    **options: Any,
) -> Result:
    """ART sweeps, positivity and TV descent (Sidky, Kao and Pan 2006; Guo et al. 2016).

    Parameters
    ----------
    A, y, relaxation, order, weights
        As in `ARTSweep`.
    x0 : array, optional
        The start, zero by default. On a short arc, try `symmetric_start`.
    eps : float, optional
        As in `TotalVariation`.
    **options
        For `pocs`, such as ``n_iter``, ``alpha``, ``n_descent``, ``adaptive`` and ``bounds``.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(8) / 2.5, 48, 1))
    >>> round(float(orc.pocs_tv(A, A(orc.phantoms.disc(9).image(A.domain))).image[16, 16]), 1)
    1.0
    """
    sweep = ARTSweep(A, y, relaxation=relaxation, order=order, weights=weights)
    result = pocs(sweep, TotalVariation(A.domain, eps=eps), x0, **options)
    return reporting(result, relaxation=sweep.relaxation)
