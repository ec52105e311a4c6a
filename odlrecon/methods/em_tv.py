"""EM-TV on filtered counts."""

from typing import Any

import numpy as np
import odl

from odlrecon.methods.fidelity import reporting
from odlrecon.operators.algebra.expressions import require_operator
from odlrecon.operators.filters.diffusion import CombinedDiffusion, GeometricDiffusion, PeronaMalik
from odlrecon.operators.functionals.poisson_likelihood import checked_counts
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.steps.em_step import EMStep
from odlrecon.operators.support.arrays import Array, array_in
from odlrecon.operators.support.errors import one_of, whole
from odlrecon.solvers.pocs import pocs
from odlrecon.solvers.result import Result

PREFILTERS = {
    "none": odl.IdentityOperator,
    "perona-malik": PeronaMalik,
    "geometric": GeometricDiffusion,
    "combined": CombinedDiffusion,
}


def em_tv(
    A: Any,
    counts: Any,
    *,
    prefilter: Any = "combined",
    background: Any = 0,
    n_em: int = 2,
    n_subsets: int = 1,
    alpha: float = 0.1,
    n_descent: int = 10,
    n_iter: int = 20,
    **options: Any,
) -> Result:
    """EM steps alternating with TV descent, on diffusion-filtered counts (Son, Kim and Lee 2014).

    Parameters
    ----------
    A, counts, background, n_subsets
        As in `EMStep`.
    prefilter : {"combined", "perona-malik", "geometric", None} or an operator on the counts
    n_em : int
        EM steps in each iteration.
    alpha, n_descent, n_iter, **options
        For `pocs`.

    Examples
    --------
    >>> A = orc.SPECTProjector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(31) / 5, 32, 1))
    >>> counts = orc.simulate.emission(A(orc.phantoms.disc(12, value=9).image(A.domain)), seed=0)
    >>> round(float(orc.em_tv(A, counts).image[12:20, 12:20].mean()))
    9
    """
    step = EMStep(A, prefiltered(A, counts, prefilter), background, n_subsets=n_subsets) ** whole(
        n_em, "n_em"
    )
    result = pocs(
        step, TotalVariation(A.domain), alpha=alpha, n_descent=n_descent, n_iter=n_iter, **options
    )
    return reporting(result, prefilter=str(prefilter), n_em=n_em, n_subsets=n_subsets)


def prefiltered(A: Any, counts: Any, prefilter: Any) -> Array:
    """The filtered counts, clipped because a long diffusion step can overshoot below zero."""
    require_operator(A, "A", linear=True)
    counts = checked_counts(array_in(A.range, counts, "counts"), "counts")
    if not callable(prefilter):
        prefilter = PREFILTERS[one_of(prefilter or "none", "prefilter", PREFILTERS)](A.range)
    return np.maximum(array_in(A.range, prefilter(counts), "The filtered counts"), 0)
