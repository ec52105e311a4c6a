"""The norm of a linear operator, and the Lipschitz constant of a functional's gradient."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import odl

from odlrecon.operators.algebra.base import ArrayFunctional, is_ours
from odlrecon.operators.algebra.expressions import apply, apply_transpose, require_operator
from odlrecon.operators.algebra.terms import Peeled, peeled, summands
from odlrecon.operators.algebra.weighting import inner_weights
from odlrecon.operators.support.linear_systems import largest_eigenvalue
from odlrecon.operators.support.types import Array, Functional, Operator

_STEPS = 200
_TOL = 1e-5
_MARGIN = 1.005  # so that a step of 1 / grad_lipschitz is safe


def matrix_norm(op: Operator) -> float:
    """The largest singular value of the operator's matrix, without ODL's cell volumes."""
    require_operator(op, "An operator with a norm", linear=True, any_space=True)

    def normal(v: Array) -> Array:
        return apply_transpose(op, apply(op, v))

    square = largest_eigenvalue(normal, op.domain, _STEPS, tol=_TOL, margin=1)
    return 0.0 if square == np.finfo(np.float32).tiny else math.sqrt(square)


def gradient_lipschitz(f: Functional) -> float:
    """The Lipschitz constant of ``f.gradient`` in ODL's norm. It is NaN if none is known."""
    bounds = [_hessian_bound(peeled(part)) for part in summands(f)]
    known = [bound for bound in bounds if bound is not None]
    if len(known) < len(bounds):
        return math.nan
    scale = inner_weights(f.domain) ** -0.5

    def multiply(v: Array) -> Array:
        return scale * np.sum([bound(scale * v) for bound in known], axis=0)

    return largest_eigenvalue(multiply, f.domain, _STEPS, tol=_TOL, margin=_MARGIN)


def _hessian_bound(term: Peeled) -> Callable[[Array], Array] | None:
    inner = _bound_of_leaf(term.leaf)
    if inner is None:
        return None
    size = abs(term.factor)
    if term.op is None:
        return lambda v: size * inner(v)
    return lambda v: size * apply_transpose(term.op, inner(apply(term.op, v)))


def _bound_of_leaf(leaf: Functional) -> Callable[[Array], Array] | None:
    if is_ours(leaf, ArrayFunctional) and "_given_lipschitz" not in vars(leaf):
        return leaf._hessian_bound()
    if isinstance(leaf, odl.functionals.BregmanDistance):
        return _hessian_bound_of_sum(leaf.functional, 0)
    if isinstance(leaf, odl.functionals.FunctionalQuadraticPerturb):
        return _hessian_bound_of_sum(leaf.functional, 2 * abs(leaf.quadratic_coeff))
    constant = vars(leaf).get("_given_lipschitz", stored_lipschitz(leaf))
    weights = inner_weights(leaf.domain)
    return (lambda v: constant * weights * v) if math.isfinite(constant) else None


def _hessian_bound_of_sum(f: Functional, added: float) -> Callable[[Array], Array] | None:
    constant = gradient_lipschitz(f) + added
    weights = inner_weights(f.domain)
    return (lambda v: constant * weights * v) if math.isfinite(constant) else None


def stored_lipschitz(f: Functional) -> float:
    """The constant that ODL gave the functional when it was made."""
    return float(vars(f).get("_Functional__grad_lipschitz", math.nan))
