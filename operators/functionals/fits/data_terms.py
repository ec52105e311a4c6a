"""Recognise a data term in an objective, even if it was scaled, shifted or composed."""

from __future__ import annotations

import odl

from odlrecon.operators.algebra.expressions import apply, factors_of
from odlrecon.operators.algebra.terms import composed, peeled
from odlrecon.operators.algebra.weighting import inner_weights
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.functionals.fits.scan_term import ScanTerm
from odlrecon.operators.support.layouts import element, has_layout, layout
from odlrecon.operators.support.types import Functional


def as_data_term(f: Functional) -> tuple[float, ScanTerm] | None:
    """`as_any_data_term`, for a linear forward model only."""
    found = as_any_data_term(f)
    return found if found is not None and found[1].operator.is_linear else None


def as_any_data_term(f: Functional) -> tuple[float, ScanTerm] | None:
    """Rewrite one summand as a factor times a data term, up to an added constant.

    Return None if that is not possible. Least squares takes the factor into its weights.
    """
    leaf, factor, op, shift = peeled(f)
    if (factors := factors_of(leaf)) is not None:  # the inner operator is not linear
        found = as_any_data_term(factors[0])
        if found is None:
            return None
        leaf = found[1]._restated(composed(found[1].operator, factors[1]), None)
        factor *= found[0]
    if factor <= 0:
        return None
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
    if not isinstance(leaf, ScanTerm):
        return None
    if op is None and shift is None and (factor == 1 or not isinstance(leaf, LeastSquares)):
        return factor, leaf
    if shift is not None and not leaf.operator.is_linear:
        inner = op or odl.IdentityOperator(f.domain)
        op = odl.OperatorVectorSum(inner, element(inner.range, shift))
        shift = None
    A = composed(leaf.operator, op) or odl.IdentityOperator(f.domain)
    if shift is not None:
        shift = apply(leaf.operator, shift)
    if isinstance(leaf, LeastSquares):
        return 1.0, leaf._restated(A, shift, factor)
    term = leaf._restated(A, shift)
    return None if term is None else (factor, term)


def as_least_squares(f: Functional) -> LeastSquares | None:
    """`as_data_term`, for a `LeastSquares` only."""
    _, term = as_data_term(f) or (0, None)
    return term if isinstance(term, LeastSquares) else None


def as_likelihood(f: Functional) -> tuple[float, PoissonLikelihood] | None:
    """`as_data_term`, for a `PoissonLikelihood` only."""
    factor, term = as_data_term(f) or (0, None)
    return (factor, term) if isinstance(term, PoissonLikelihood) else None
