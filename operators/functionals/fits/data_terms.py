"""Recognise a data term in an objective, even if it was scaled, shifted or composed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import odl
from odl.functionals import functional as nodes

from odlrecon.operators.algebra.expressions import apply, maps_to_arrays
from odlrecon.operators.algebra.weighting import inner_weights
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.support.types import (
    Array,
    Functional,
    Operator,
)


class _Parts(NamedTuple):
    """A functional written as ``factor * inner(op(x) + shift)``. None means no op, or no shift."""

    inner: Functional
    factor: float = 1.0
    op: Operator | None = None
    shift: Array | None = None


def as_least_squares(f: Functional) -> LeastSquares | None:
    """Rewrite one summand as a `LeastSquares`. Return None if that is not possible."""
    if isinstance(f, LeastSquares):
        return f
    if isinstance(f, odl.functionals.L2NormSquared):
        identity = odl.IdentityOperator(f.domain)
        if maps_to_arrays(identity):
            return LeastSquares(identity, f.domain.zero(), 2 * inner_weights(f.domain))
    parts = _unwrap(f)
    if parts is None or parts.factor <= 0:
        return None
    term = as_least_squares(parts.inner)
    if term is None:
        return None
    weights = parts.factor * (1.0 if term.weights is None else term.weights)
    data = term.data
    if parts.shift is not None:
        data = data - apply(term.operator, parts.shift)
    return LeastSquares(_compose(term.operator, parts.op), data, weights)


def as_likelihood(f: Functional) -> tuple[float, PoissonLikelihood] | None:
    """Rewrite one summand as a factor times a `PoissonLikelihood`, up to an added constant.

    Return None if that is not possible.
    """
    if isinstance(f, PoissonLikelihood):
        return 1.0, f
    if isinstance(f, odl.functionals.KullbackLeibler):
        weight = inner_weights(f.domain)
        if np.ndim(weight) == 0:
            counts = f.domain.one() if f.prior is None else f.prior
            return float(weight), PoissonLikelihood(odl.IdentityOperator(f.domain), counts)
    parts = _unwrap(f)
    if parts is None or parts.factor <= 0:
        return None
    found = as_likelihood(parts.inner)
    if found is None:
        return None
    scale, term = found
    background = term.background
    if parts.shift is not None:
        background = background + apply(term.operator, parts.shift)
    if background.min() < 0:
        return None
    operator = _compose(term.operator, parts.op)
    return parts.factor * scale, PoissonLikelihood(operator, term.counts, background)


def _unwrap(f: Functional) -> _Parts | None:
    """Take the outermost scaling, shift or composition off ``f``. Return None if there is none."""
    if isinstance(f, nodes.FunctionalLeftScalarMult):
        return _Parts(f.functional, factor=f.scalar)
    if isinstance(f, nodes.FunctionalTranslation) and hasattr(f.translation, "data"):
        return _Parts(f.functional, shift=-f.translation.data)
    if isinstance(f, nodes.FunctionalComp) and maps_to_arrays(f.right):
        op = f.right
        if op.is_linear:
            return _Parts(f.left, op=op)
        if isinstance(op, odl.OperatorVectorSum) and op.operator.is_linear:
            return _Parts(f.left, op=op.operator, shift=np.ascontiguousarray(op.vector.data))
    return None


def _compose(outer: Operator, inner: Operator | None) -> Operator:
    if inner is None:
        return outer
    return inner if isinstance(outer, odl.IdentityOperator) else outer @ inner
