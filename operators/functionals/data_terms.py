"""Recognise a data term in an objective, however it was scaled, shifted or composed."""

from __future__ import annotations

from typing import Any

import numpy as np
import odl
from odl.functionals import functional as nodes

from odlrecon.operators.algebra.expressions import apply, maps_to_arrays
from odlrecon.operators.algebra.weighting import inner_weights
from odlrecon.operators.functionals.least_squares import LeastSquares
from odlrecon.operators.functionals.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.support.types import Array


def as_least_squares(f: Any) -> LeastSquares | None:
    """One summand as a `LeastSquares`, if it is one in disguise."""
    if isinstance(f, LeastSquares):
        return f
    if isinstance(f, odl.functionals.L2NormSquared) and maps_to_arrays(
        identity := odl.IdentityOperator(f.domain)
    ):
        return LeastSquares(identity, f.domain.zero(), 2 * inner_weights(f.domain))
    factor, op, shift, inner = _unwrap(f)
    if inner is None or factor <= 0 or (term := as_least_squares(inner)) is None:
        return None
    weights = factor * (1.0 if term.weights is None else term.weights)
    data = term.data if shift is None else term.data - apply(term.operator, shift)
    return LeastSquares(_compose(term.operator, op), data, weights)


def as_likelihood(f: Any) -> tuple[float, PoissonLikelihood] | None:
    """One summand as a factor times a `PoissonLikelihood`, up to a constant."""
    if isinstance(f, PoissonLikelihood):
        return 1.0, f
    if (
        isinstance(f, odl.functionals.KullbackLeibler)
        and np.ndim(weight := inner_weights(f.domain)) == 0
    ):
        counts = f.domain.one() if f.prior is None else f.prior
        return float(weight), PoissonLikelihood(odl.IdentityOperator(f.domain), counts)
    factor, op, shift, inner = _unwrap(f)
    if inner is None or factor <= 0 or (found := as_likelihood(inner)) is None:
        return None
    scale, term = found
    background = term.background if shift is None else term.background + apply(term.operator, shift)
    if background.min() < 0:
        return None
    return factor * scale, PoissonLikelihood(_compose(term.operator, op), term.counts, background)


def _unwrap(f: Any) -> tuple[float, Any, Array | None, Any]:
    """``f`` as ``factor * inner(op(x) + shift)``. ``inner`` is None if it is no such thing."""
    if isinstance(f, nodes.FunctionalLeftScalarMult):
        return f.scalar, None, None, f.functional
    if isinstance(f, nodes.FunctionalTranslation) and hasattr(f.translation, "data"):
        return 1.0, None, -f.translation.data, f.functional
    if isinstance(f, nodes.FunctionalComp) and maps_to_arrays(op := f.right):
        if op.is_linear:
            return 1.0, op, None, f.left
        if isinstance(op, odl.OperatorVectorSum) and op.operator.is_linear:
            return 1.0, op.operator, np.ascontiguousarray(op.vector.data), f.left
    return 1.0, None, None, None


def _compose(outer: odl.Operator, inner: Any) -> odl.Operator:
    if inner is None:
        return outer
    return inner if isinstance(outer, odl.IdentityOperator) else outer @ inner
