"""Sparse-view methods guided by a full scan of the same object."""

from typing import Any

import odl

from odlrecon.methods import scales
from odlrecon.methods.fidelity import is_auto, minimize, reporting
from odlrecon.methods.starts import mapped_prior
from odlrecon.methods.tv import automatic_weight, default_eps
from odlrecon.operators.algebra.expressions import apply
from odlrecon.operators.filters.similarity_filter import SimilarityFilter
from odlrecon.operators.functionals.least_squares import LeastSquares
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.errors import InputError, positive
from odlrecon.solvers.result import Result

_SPIR_OVER_TV = 1.2


def spir(
    A: Any,
    y: Any,
    prior: Any,
    weight: float | str = "auto",
    *,
    weights: Any = None,
    eps: float | None = None,
    tv_share: float = 0.0,
    **options: Any,
) -> Result:
    """Structure-preserving iterative reconstruction (Wang 2017, equation 2.7).

    Minimises ``LeastSquares(A, y) + weight * TV @ (I − W)`` over x ≥ 0, where W is the
    `SimilarityFilter` of the prior. The other arguments are those of `tv`.

    Parameters
    ----------
    prior : image or SimilarityFilter
        The same object on the same grid, in any grey values. Pass a filter to set its options, or
        to reuse it.
    weight : float or "auto"
        It multiplies the TV, as λ does in the paper's gradient (2.9).
    tv_share : float
        Adds this fraction of the plain TV, which helps where the prior misses a structure.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((64, 64)), orc.parallel_beam([0, 1, 2], 64, 1))
    >>> prior = orc.phantoms.disc(20).image(A.domain)
    >>> round(float(orc.spir(A, A(0.02 * prior), prior).image[32, 32]), 3)
    0.02
    """
    data, W = LeastSquares(A, y, weights), _filter_of(prior, A.domain)
    start = mapped_prior(data, apply(W, W.prior))
    TV = TotalVariation(A.domain, eps=default_eps(start) if eps is None else eps)
    penalty = TV @ W.high_pass
    if positive(tv_share, "tv_share", or_zero=True):
        penalty += float(tv_share) * TV
    if is_auto(weight):
        weight = _SPIR_OVER_TV * automatic_weight(data, start)[0]
    return reporting(minimize(data, weight, penalty, start, **options), eps=TV.eps, h=W.h)


def piccs(
    A: Any,
    y: Any,
    prior: Any,
    weight: float | str = "auto",
    *,
    weights: Any = None,
    eps: float | None = None,
    alpha: float = 0.91,
    **options: Any,
) -> Result:
    """Prior image constrained compressed sensing (Chen, Tang and Leng 2008, Med. Phys. 35, 660).

    Minimises ``LeastSquares(A, y) + weight * (alpha TV(x − prior) + (1 − alpha) TV(x))`` over
    x ≥ 0. The prior must be in the image's unit. The other arguments are those of `tv`.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((64, 64)), orc.parallel_beam([0, 1, 2], 64, 1))
    >>> prior = orc.phantoms.disc(20, value=0.019).image(A.domain)
    >>> round(float(orc.piccs(A, A(prior * 20 / 19), prior).image[32, 32]), 3)
    0.02
    """
    data, prior = LeastSquares(A, y, weights), array_in(A.domain, prior, "prior")
    if (alpha := positive(alpha, "alpha", or_zero=True)) > 1:
        raise InputError(f"alpha must be between 0 and 1, not {alpha:g}.")
    start = mapped_prior(data, prior)
    _require_same_unit(prior, start)
    TV = TotalVariation(A.domain, eps=default_eps(start) if eps is None else eps)
    penalty = alpha * TV.translated(prior) + (1 - alpha) * TV
    if is_auto(weight):
        weight = automatic_weight(data, start)[0]
    return reporting(minimize(data, weight, penalty, start, **options), eps=TV.eps, alpha=alpha)


def _filter_of(prior: Any, space: Any) -> SimilarityFilter:
    if not isinstance(prior, odl.Operator):
        return SimilarityFilter(prior, space=space)
    if not isinstance(prior, SimilarityFilter) or prior.domain != space:
        raise InputError("prior must be an image, or a SimilarityFilter with space=A.domain.")
    return prior


def _require_same_unit(prior: Any, fitted: Any) -> None:
    has, needs = scales.typical_value(prior), scales.typical_value(fitted)
    if has > 0 and needs > 0 and not 0.2 < has / needs < 5:
        raise InputError(
            f"PICCS subtracts the prior, whose values are near {has:.3g}, from an image whose "
            f"values are near {needs:.3g}. Convert the prior to that unit (see from_hu), or use "
            "spir."
        )
