"""Ordered subsets with separable quadratic surrogates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import odl
from odl.functionals import functional as nodes

from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.algebra.expressions import (
    apply,
    apply_transpose,
    evaluate,
    hessian,
    is_nonnegative,
    require_functional,
)
from odlrecon.operators.algebra.terms import split, summands
from odlrecon.operators.functionals.data_terms import as_least_squares
from odlrecon.operators.functionals.least_squares import LeastSquares
from odlrecon.operators.support.arrays import dot, norm, reciprocal
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.linear_systems import largest_eigenvalue
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import whole
from odlrecon.operators.tomography.view_subsets import interleaved, restricted, splits_cheaply
from odlrecon.solvers.bounds import Box
from odlrecon.solvers.loop import Record, iterate, start_image
from odlrecon.solvers.result import Result

_VIEWS_PER_SUBSET = 10
_MOST_SUBSETS = 16
_CIRCLING = 0.3  # the distance gained in a pass over the distance walked, below which subsets merge
_RISES = 3  # passes in a row that raise the objective, after which they merge too


def ordered_subsets(
    objective: Any,
    x0: Any = None,
    *,
    n_iter: int = 20,
    tol: float = 1e-6,
    n_subsets: int | None = None,
    momentum: bool = True,
    refresh: int = 1,
    bounds: Any = (0, None),
    callback: Callable[[Any], object] | None = None,
    progress: bool | str = "auto",
) -> Result:
    """Minimise least squares plus any smooth penalty, a few views at a time.

    Each step is ``x ← clip(x − (M ∇Lₘ + ∇R) / D)`` for one of M subsets, where D is the diagonal
    of a separable quadratic surrogate (Erdoğan and Fessler 1999, Phys. Med. Biol. 44, 2835). The
    data terms are found in the objective, however it is nested. Subsets alone end up circling the
    minimiser, so whenever they gain little ground, or drift uphill, they merge in pairs, down to
    one.

    Parameters
    ----------
    n_iter : int
        The most passes over the data. The history's objective is summed during each pass.
    n_subsets : int, optional
        The default has about ten views in each, and at most 16 subsets.
    momentum : bool
        Nesterov's (Kim, Ramani and Fessler 2015, IEEE TMI 34, 167), reset when subsets circle.
    refresh : int
        Evaluate the penalty only every so many steps, and its surrogate in between: the double
        surrogates of Cho and Fessler (2015).
    x0, tol, bounds, callback, progress
        As in `gp_bb`.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(60) / 19, 48, 1))
    >>> y = A(orc.phantoms.disc(9).image(A.domain))
    >>> result = orc.ordered_subsets(orc.LeastSquares(A, y) + orc.Roughness(A.domain))
    >>> round(float(result.image[16, 16]), 1)
    1.0
    """
    require_functional(objective, "objective")
    space, refresh = objective.domain, whole(refresh, "refresh")
    box, start = Box(space, bounds), start_image(space, x0)
    terms, rest = _data_terms(objective)
    if n_subsets is None:
        views = min(len(term.data) if splits_cheaply(term.operator) else 0 for term in terms)
        n_subsets = min(max(views // _VIEWS_PER_SUBSET, 1), _MOST_SUBSETS)
    by_term = [
        [_Part(term, views) for views in interleaved(len(term.data), n_subsets)] for term in terms
    ]
    parameters = {
        "solver": "ordered_subsets",
        "n_subsets": n_subsets,
        "momentum": momentum,
        "refresh": refresh,
    }

    def algorithm(x: Array, record: Record) -> str:
        groups = [list(parts) for parts in zip(*by_term, strict=True)]
        penalty = _Penalty(rest, sum(_data_curvature(term) for term in terms), x, refresh)
        total_rays = sum(part.data.size for group in groups for part in group)
        ahead, age, last_value, rises = x, 0, np.inf, 0
        while True:
            before, walked, value = x, 0.0, 0.0
            for group in groups:
                values, gradients = zip(*(part.evaluate(ahead) for part in group), strict=True)
                gradient = sum(gradients[1:], gradients[0])
                gradient *= total_rays / sum(part.data.size for part in group)
                value += sum(values)
                new = box.step(ahead, 1.0, penalty.scaled_gradient(ahead, gradient, len(groups)))
                move = new - x
                walked += norm(move)
                if len(groups) == 1 and dot(gradient, move) > 0:  # the momentum leads uphill
                    age = 0
                x, ahead, age = new, new + age / (age + 3) * move if age else new, age + momentum
            value += penalty.value
            record(x, value)
            last_value, rises = value, rises + 1 if value > last_value else 0
            circling = norm(x - before) < _CIRCLING * walked
            if len(groups) > 1 and (circling or rises == _RISES):
                groups = [
                    [part for group in groups[n : n + 2] for part in group]
                    for n in range(0, len(groups), 2)
                ]
                rises = 0
                if circling:  # a rise alone may be the subsets' error, on top of real progress
                    ahead, age = x, 0

    return iterate(
        algorithm,
        space,
        box.clip(start),
        parameters=parameters,
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        progress=progress,
    )


def _data_terms(objective: Any) -> tuple[list[LeastSquares], Any]:
    """The least-squares terms that split by views, or failing that the largest; and the rest."""
    terms, rest = split(objective, as_least_squares)
    if not terms:
        raise InputError(
            "ordered_subsets needs a LeastSquares(A, y) in the objective. Use mlem for a Poisson "
            "likelihood, or lbfgs."
        )
    chosen = [term for term in terms if splits_cheaply(term.operator)] or [
        max(terms, key=lambda term: term.data.size)
    ]
    for term in terms:
        if not any(term is other for other in chosen):
            rest = term if rest is None else rest + term
    return chosen, rest


class _Part:
    """Some views of a least-squares term."""

    def __init__(self, term: LeastSquares, views: slice) -> None:
        self.operator, self.data = restricted(term.operator, views), term.data[views]
        self.weights = 1 if term.weights is None else term.weights[views]

    def evaluate(self, x: Array) -> tuple[float, Array]:
        residual = apply(self.operator, x) - self.data
        weighted = residual * self.weights
        return 0.5 * dot(residual, weighted), apply_transpose(self.operator, weighted)


def _data_curvature(term: LeastSquares) -> Any:
    """``AᵀW A 1`` lies above the Hessian if A has no negative entry. Else its norm does."""
    ones = np.ones(term.domain.shape, term.domain.dtype)
    if hasattr(term.operator, "geometry") or is_nonnegative(term.operator):
        return np.maximum(term._hessian(ones)(ones), 0)
    return largest_eigenvalue(term._hessian(ones), term.domain) * ones


def _known_curvature(f: Any) -> Array | None:
    if isinstance(f, nodes.FunctionalLeftScalarMult):
        inner = _known_curvature(f.functional)
        return None if inner is None else max(f.scalar, 0) * inner
    if isinstance(f, nodes.FunctionalComp) and isinstance(f.right, odl.ScalingOperator):
        inner = _known_curvature(f.left)
        return None if inner is None else f.right.scalar**2 * inner
    if isinstance(f, nodes.FunctionalTranslation):
        return _known_curvature(f.functional)
    return f._curvature() if isinstance(f, ArrayFunctional) else None


class _Penalty:
    """The penalty's gradient, and the whole surrogate's diagonal.

    A summand with no known curvature gets one number: first its Hessian's largest eigenvalue,
    and then whatever its gradients show along the way.
    """

    def __init__(self, f: Any, data_curvature: Any, x: Array, refresh: int) -> None:
        self.known, self.unknown, self.diagonal = list[Any](), list[Any](), np.zeros_like(x)
        for part in [] if f is None else summands(f):
            curvature = _known_curvature(part)
            (self.unknown if curvature is None else self.known).append(part)
            self.diagonal += 0 if curvature is None else curvature
        self.estimate: Any = 0.0
        if np.ptp(x) > 0:  # a flat image says nothing about a penalty on differences
            self.estimate = sum(
                largest_eigenvalue(hessian(part, x), part.domain, 10) for part in self.unknown
            )
        self.base, self.refresh, self.steps, self.value = (
            self.diagonal + data_curvature,
            refresh,
            0,
            0.0,
        )
        self.inverse = reciprocal(self.base)
        self.anchor, self.gradient, self.unknown_gradient = x, np.zeros_like(x), np.zeros_like(x)

    def scaled_gradient(self, x: Array, gradient: Array, subsets: int) -> Array:
        """Add the penalty's gradient to the data's, in place, and return the sum over the diagonal."""
        if self.steps % min(self.refresh, subsets) == 0:
            self._evaluate(x)
        else:
            gradient += (self.diagonal + self.estimate) * (x - self.anchor)
        self.steps += 1
        gradient += self.gradient
        return gradient * self.inverse

    def _evaluate(self, x: Array) -> None:
        self.value, self.gradient = 0.0, np.zeros_like(x)
        self._add(self.unknown, x)
        if self.unknown:
            change = self.gradient - self.unknown_gradient
            if self.steps and (rise := dot(change, x - self.anchor)) > 0:
                self.estimate = max(
                    0.97 * self.estimate,
                    min(
                        1.3 * dot(change, change) / rise, 10 * norm(change) / norm(x - self.anchor)
                    ),
                )
            self.unknown_gradient, self.inverse = (
                self.gradient.copy(),
                reciprocal(self.base + self.estimate),
            )
        self._add(self.known, x)
        self.anchor = x

    def _add(self, parts: list[Any], x: Array) -> None:
        for part in parts:
            value, partials = evaluate(part, x)
            self.value += value
            self.gradient += partials
