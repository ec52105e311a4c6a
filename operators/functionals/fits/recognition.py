"""Recognise a data term in an objective, even if it was scaled, shifted or composed."""

from __future__ import annotations

import numpy as np
import odl

from odlrecon.operators.algebra.base import is_ours
from odlrecon.operators.algebra.expressions import apply, factors_of
from odlrecon.operators.algebra.terms import composed, peeled
from odlrecon.operators.algebra.weighting import inner_weights
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.functionals.fits.sum_over_rays import SumOverRays, is_sum_over_entries
from odlrecon.operators.support.layouts import element, has_layout, layout
from odlrecon.operators.support.types import Functional
from odlrecon.operators.tomography.view_subsets import holds_projector


def as_data_term(f: Functional) -> tuple[float, DataTerm] | None:
    """`as_any_data_term`, for a linear forward model only."""
    found = as_any_data_term(f)
    return found if found is not None and found[1].operator.is_linear else None


def as_any_data_term(f: Functional) -> tuple[float, DataTerm] | None:
    """Rewrite one summand as a factor times a data term, up to an added constant.

    Return None if that is not possible. Least squares takes the factor into its weights.
    """
    leaf, factor, op, shift = peeled(f)
    if factor <= 0:
        return None
    if (factors := factors_of(leaf)) is not None:  # the inner operator is not linear
        found = as_any_data_term(factors[0])
        if found is None:
            return None
        leaf = found[1].restated(composed(found[1].operator, factors[1]))
        factor *= found[0]
    if isinstance(leaf, odl.functionals.L2NormSquared) and has_layout(leaf.domain):
        factor *= 2
        weights = layout(leaf.domain).full(inner_weights(leaf.domain))
        leaf = LeastSquares(odl.IdentityOperator(leaf.domain), leaf.domain.zero())
        leaf.weights = weights
    elif isinstance(leaf, odl.functionals.KullbackLeibler):
        weight = inner_weights(leaf.domain)
        if not isinstance(weight, float):
            return None
        factor *= weight
        counts = leaf.domain.one() if leaf.prior is None else leaf.prior
        leaf = PoissonLikelihood(odl.IdentityOperator(leaf.domain), counts)
    if not is_ours(leaf, DataTerm):
        if op is None or not (holds_projector(op) and is_sum_over_entries(leaf)):
            return None
        return factor, SumOverRays(leaf, op, op.range.zero() if shift is None else -shift)
    if shift is not None and not leaf.operator.is_linear:
        inner = op or odl.IdentityOperator(f.domain)
        op = odl.OperatorVectorSum(inner, element(inner.range, shift))
        shift = None
    if op is not None or shift is not None:
        A = composed(leaf.operator, op) or odl.IdentityOperator(f.domain)
        leaf = leaf.restated(A, shift=None if shift is None else apply(leaf.operator, shift))
    if isinstance(leaf, PoissonLikelihood) and leaf.background.min() < 0:
        return None
    if isinstance(leaf, LeastSquares) and factor != 1:
        return 1.0, leaf.restated(weights=np.full_like(leaf.data, factor))
    return factor, leaf


def as_least_squares(f: Functional) -> LeastSquares | None:
    """`as_data_term`, for a `LeastSquares` only."""
    _, term = as_data_term(f) or (0, None)
    return term if isinstance(term, LeastSquares) else None


def as_likelihood(f: Functional) -> tuple[float, PoissonLikelihood] | None:
    """`as_data_term`, for a `PoissonLikelihood` only."""
    factor, term = as_data_term(f) or (0, None)
    return (factor, term) if isinstance(term, PoissonLikelihood) else None
