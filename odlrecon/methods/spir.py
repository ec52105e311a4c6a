"""Structure-preserving iterative reconstruction (SPIR)."""

from __future__ import annotations

from typing import Any

import odl

from odlrecon.methods.options import (
    NONNEGATIVE,
    Weight,
    one_image_fit,
    reporting,
    require_known_options,
)
from odlrecon.methods.reconstruct import prepare
from odlrecon.methods.refinement import refined
from odlrecon.operators.filters.similarity_filter import SimilarityFilter
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import ArrayLike, Bounds, Operator, Space
from odlrecon.operators.support.validation import positive
from odlrecon.solvers.result import Result

# The structures that the prior lacks are faint. With the eps of `tv`, their edges would fall where
# the TV is rounded, and be blurred.
_EPS_OVER_TV = 0.04


def spir(
    A: Operator,
    y: ArrayLike,
    prior: ArrayLike | SimilarityFilter,
    weight: Weight = "auto",
    *,
    weights: ArrayLike | None = None,
    eps: float | None = None,
    tv_share: float = 0.0,
    refine: bool = False,
    enclose: bool = True,
    bounds: Bounds = NONNEGATIVE,
    **options: Any,
) -> Result:
    """Reconstruct from few views, with the structure of a prior image (Wang 2017, equation 2.7).

    It minimises ``½ Σ wᵢ (Ax − y)ᵢ² + weight · TV((I − W) x)`` within the bounds. W is the
    `SimilarityFilter` of the prior, so the prior's own edges cost nothing.

    Parameters
    ----------
    A : Operator
        The linear forward model, such as a `Projector`.
    y : array-like
        The data, in the shape of ``A.range``. For CT they are line integrals.
    prior : array-like or SimilarityFilter
        The same object on the same grid, in any unit. Pass a filter to set its options, or to use
        it again.
    weight : float or str, default "auto"
        The factor on the penalty: λ in the paper's gradient (2.9). "auto" follows the rule of
        `tv`.
    weights : array-like, optional
        Statistical weight of each ray, usually its inverse variance. Zero ignores the ray. The
        default is 1.
    eps : float, optional
        Rounds off the corner of the TV, in the image's unit squared. The default is the square of
        0.06 % of the object's typical value.
    tv_share : float, default 0.0
        Adds ``tv_share · TV(x)`` to the penalty. It flattens uniform regions and lowers the
        contrast of small ones. It does not bring back what the prior lacks.
    refine : bool, default False
        Whether to go on with a second stage, which is not in the thesis. It sharpens what the prior
        lacks by log-TV, and refits the values of uniform regions. It is for objects of a few uniform
        materials: a smooth object gets worse. It takes about as long again. The solver's options,
        ``history`` and ``n_iter`` are those of the first stage.
    enclose : bool, default True
        Whether to allow for matter outside the grid, where the data show some.
    bounds : (lower, upper) or None, default (0, None)
        Limits on each pixel. Each limit is a number, an image or None.
    **options
        Those of `reconstruct`: ``x0``, ``fidelity``, ``solver``, ``n_iter``, ``tol``, ``callback``,
        ``metrics``, ``progress``, and the solver's own. The default ``x0`` is the prior, with its
        grey values fitted to the data.

    Returns
    -------
    Result
        The image. Its ``parameters`` hold the ``weight``, ``eps``, ``fidelity`` and the filter's ``h``.
        If the object exceeds the grid, ``enclosing_shape`` is the size of a grid that holds it.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((64, 64)), orc.parallel_beam([0, 1, 2], 64, 1))
    >>> prior = orc.phantoms.disc(20).image(A.domain)
    >>> round(float(orc.spir(A, A(0.02 * prior), prior).image[32, 32]), 3)
    0.02
    """
    require_known_options(spir, options)
    prepared = prepare(one_image_fit(A, y, weights), enclose=enclose, bounds=bounds)
    W = _filter_of(prior, A.domain)
    prepared = prepared.starting_from(W(W.prior), fit_values=True)
    TV = TotalVariation(A.domain, eps=_EPS_OVER_TV * prepared.eps if eps is None else eps)
    penalty = TV @ W.high_pass
    if positive(tv_share, "tv_share", or_zero=True):
        penalty += float(tv_share) * TV
    if weight == "auto":
        weight = prepared.weight_for(TotalVariation(A.domain))
    result = reporting(prepared.solve(penalty, weight, **options), h=W.h)
    return refined(prepared, result, W.prior, options.get("progress", "auto")) if refine else result


def _filter_of(prior: ArrayLike | SimilarityFilter, space: Space) -> SimilarityFilter:
    if not isinstance(prior, odl.Operator):
        return SimilarityFilter(prior, space=space)
    if not isinstance(prior, SimilarityFilter) or prior.domain != space:
        raise InputError("prior must be an image, or a SimilarityFilter with space=A.domain.")
    return prior
