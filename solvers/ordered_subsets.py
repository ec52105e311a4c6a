"""Ordered subsets with separable quadratic surrogates."""

from __future__ import annotations

from collections.abc import Sequence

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
from odlrecon.operators.support.types import (
    Array,
    ArrayLike,
    Bounds,
    Callback,
    Functional,
    Progress,
)
from odlrecon.operators.support.validation import whole
from odlrecon.operators.tomography.view_subsets import interleaved, restricted, splits_cheaply
from odlrecon.solvers.bounds import Box
from odlrecon.solvers.loop import Record, iterate, start_image
from odlrecon.solvers.result import Result

_VIEWS_PER_SUBSET = 10
_MOST_SUBSETS = 16

# The subsets merge in pairs when either of these two signs shows that they have stopped helping.
_LEAST_PROGRESS = 0.3  # the distance from the start to the end of a pass, over its path length
_MOST_RISES = 3  # passes in a row in which the objective rises

# For a penalty whose curvature has to be estimated.
_POWER_ITERATIONS = 10  # for the first estimate
_ESTIMATE_DECAY = 0.97  # each estimate is at least this share of the one before
_ESTIMATE_MARGIN = 1.3  # the factor on the measured curvature
_ESTIMATE_LIMIT = 10  # times ‖Δgradient‖ / ‖Δx‖, since the measurement can be far too large


def ordered_subsets(
    objective: Functional,
    x0: ArrayLike | None = None,
    *,
    n_iter: int = 20,
    tol: float = 1e-6,
    n_subsets: int | None = None,
    momentum: bool = True,
    refresh: int = 1,
    bounds: Bounds = (0, None),
    callback: Callback | None = None,
    progress: Progress = "auto",
) -> Result:
    """Minimise least squares plus any smooth penalty, a few views at a time.

    The views are split into M subsets. Each step uses the data term Lₘ of one subset only::

        x ← clip(x − (M ∇Lₘ + ∇R) / D)

    R is the penalty, and D is the diagonal of a separable quadratic surrogate (Erdoğan and Fessler
    1999, Phys. Med. Biol. 44, 2835). With a fixed M > 1 the iterates end in a cycle near the
    minimiser, and do not converge. So the subsets merge in pairs whenever a pass makes little
    progress or the objective keeps rising, until one subset is left.

    Parameters
    ----------
    objective : Functional
        One or more `LeastSquares` terms, plus any penalties that have a gradient. The terms may be
        scaled, shifted or composed with operators.
    x0 : array-like, optional
        The first image. The default is zero. It is clipped to the bounds.
    n_iter : int, default 20
        The most passes over the data. The history's objective is summed during each pass.
    tol : float, default 1e-6
        Stop when ``‖Δx‖ / ‖x‖`` is below this for five iterations in a row.
    n_subsets : int, optional
        M at the start. The default gives about ten views to each subset, with at most 16 subsets.
        It is 1 if the operator cannot project some of its views alone.
    momentum : bool, default True
        Use Nesterov's momentum (Kim, Ramani and Fessler 2015, IEEE TMI 34, 167). It restarts when
        the subsets merge for lack of progress, and with one subset when it leads uphill.
    refresh : int, default 1
        Evaluate the penalty once in this many steps, and at least once in each pass. Its surrogate
        is used in between. These are the double surrogates of Cho and Fessler (2015).
    bounds : (lower, upper) or None, default (0, None)
        Limits on each pixel. Each limit is a number, an image or None.
    callback : callable, optional
        Called with each iterate, as an ODL element. It may raise StopIteration to stop.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one in a terminal or a notebook.

    Returns
    -------
    Result
        The last iterate, with the history and the reason for stopping.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(60) / 19, 48, 1))
    >>> y = A(orc.phantoms.disc(9).image(A.domain))
    >>> result = orc.ordered_subsets(orc.LeastSquares(A, y) + orc.Roughness(A.domain))
    >>> round(float(result.image[16, 16]), 1)
    1.0
    """
    require_functional(objective, "objective")
    space = objective.domain
    refresh = whole(refresh, "refresh")
    box = Box(space, bounds)
    start = start_image(space, x0)
    terms, rest = _data_terms(objective)
    if n_subsets is None:
        n_subsets = _default_n_subsets(terms)
    parts_by_term = [
        [_Part(term, views) for views in interleaved(len(term.data), n_subsets)] for term in terms
    ]

    def algorithm(x: Array, record: Record) -> str:
        subsets = [_Subset(parts) for parts in zip(*parts_by_term, strict=True)]
        n_rays = sum(subset.n_rays for subset in subsets)
        surrogate = _Surrogate(terms, rest, x, refresh)
        ahead = x  # x plus the momentum: the point where the gradient is taken
        age = 0  # the number of steps since the momentum restarted
        last_value = np.inf
        rises = 0
        while True:
            pass_start = x
            path_length = 0.0
            value = 0.0
            for subset in subsets:
                # 1. Estimate the gradient of all the data from this subset: M ∇Lₘ.
                subset_value, gradient = subset.evaluate(ahead)
                gradient *= n_rays / subset.n_rays
                value += subset_value

                # 2. Add ∇R, divide by D, step and clip.
                surrogate.add_penalty_gradient(gradient, ahead, len(subsets))
                new_x = box.step(ahead, 1.0, gradient * surrogate.inverse_diagonal)
                move = new_x - x
                path_length += norm(move)
                x = new_x

                # 3. Look ahead along this move, by Nesterov's factor.
                if len(subsets) == 1 and dot(gradient, move) > 0:  # the momentum leads uphill
                    age = 0
                ahead = x + age / (age + 3) * move if age > 0 else x
                if momentum:
                    age += 1
            value += surrogate.penalty_value
            record(x, value)

            # 4. After each pass, merge the subsets if they have stopped helping.
            rises = rises + 1 if value > last_value else 0
            last_value = value
            cycling = norm(x - pass_start) < _LEAST_PROGRESS * path_length
            if len(subsets) > 1 and (cycling or rises == _MOST_RISES):
                subsets = _merged_in_pairs(subsets)
                rises = 0
                # Rises alone keep the momentum: they may be the subsets' error on real progress.
                if cycling:
                    ahead = x
                    age = 0

    return iterate(
        algorithm,
        space,
        box.clip(start),
        parameters={
            "solver": "ordered_subsets",
            "n_subsets": n_subsets,
            "momentum": momentum,
            "refresh": refresh,
        },
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        progress=progress,
    )


def _data_terms(objective: Functional) -> tuple[list[LeastSquares], Functional | None]:
    """The least-squares terms to split into subsets, and the rest of the objective.

    These are the terms whose operator can project some views alone. If there is none, it is the
    term with the most data.
    """
    terms, rest = split(objective, as_least_squares)
    if not terms:
        raise InputError(
            "ordered_subsets needs a LeastSquares(A, y) in the objective. Use mlem for a Poisson "
            "likelihood, or lbfgs."
        )
    chosen = [term for term in terms if splits_cheaply(term.operator)]
    if not chosen:
        chosen = [max(terms, key=lambda term: term.data.size)]
    for term in terms:
        if not any(term is other for other in chosen):
            rest = term if rest is None else rest + term
    return chosen, rest


def _default_n_subsets(terms: list[LeastSquares]) -> int:
    n_views = min(len(term.data) if splits_cheaply(term.operator) else 0 for term in terms)
    return min(max(n_views // _VIEWS_PER_SUBSET, 1), _MOST_SUBSETS)


class _Part:
    """Some views of one least-squares term."""

    def __init__(self, term: LeastSquares, views: slice) -> None:
        self.operator = restricted(term.operator, views)
        self.data = term.data[views]
        self.weights = 1 if term.weights is None else term.weights[views]

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The value ``½ Σ wᵢ (Ax − y)ᵢ²`` and the gradient ``AᵀW (Ax − y)``."""
        residual = apply(self.operator, x) - self.data
        weighted = residual * self.weights
        return 0.5 * dot(residual, weighted), apply_transpose(self.operator, weighted)


class _Subset:
    """The parts that one step uses. At the start it has one part of each least-squares term."""

    def __init__(self, parts: Sequence[_Part]) -> None:
        self.parts = parts
        self.n_rays = sum(part.data.size for part in parts)

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """Lₘ and its gradient."""
        values, gradients = zip(*(part.evaluate(x) for part in self.parts), strict=True)
        return sum(values), sum(gradients[1:], gradients[0])


def _merged_in_pairs(subsets: list[_Subset]) -> list[_Subset]:
    pairs = [subsets[first : first + 2] for first in range(0, len(subsets), 2)]
    return [_Subset([part for subset in pair for part in subset.parts]) for pair in pairs]


def _data_curvature(term: LeastSquares) -> Array:
    """A diagonal that is at least as large as the Hessian AᵀWA.

    It is ``AᵀWA 1`` if A has no negative entry, and the Hessian's largest eigenvalue otherwise.
    """
    ones = np.ones(term.domain.shape, term.domain.dtype)
    times_hessian = term._hessian(ones)
    if hasattr(term.operator, "geometry") or is_nonnegative(term.operator):
        return np.maximum(times_hessian(ones), 0)
    return largest_eigenvalue(times_hessian, term.domain) * ones


def _known_curvature(f: Functional) -> Array | None:
    """The diagonal of a penalty's separable surrogate, or None if the penalty does not give one."""
    if isinstance(f, nodes.FunctionalLeftScalarMult):
        inner = _known_curvature(f.functional)
        return None if inner is None else max(f.scalar, 0) * inner
    if isinstance(f, nodes.FunctionalComp) and isinstance(f.right, odl.ScalingOperator):
        inner = _known_curvature(f.left)
        return None if inner is None else f.right.scalar**2 * inner
    if isinstance(f, nodes.FunctionalTranslation):
        return _known_curvature(f.functional)
    return f._curvature() if isinstance(f, ArrayFunctional) else None


class _Surrogate:
    """The diagonal D of the quadratic surrogate, and the penalty's value and gradient.

    D is the sum of three curvatures: that of the data terms, that of the penalties which give
    theirs ("known"), and one estimated number for all other penalties ("unknown"). The estimate
    starts as the largest eigenvalue of their Hessian. Later it follows the change in their gradient.
    """

    def __init__(
        self, terms: list[LeastSquares], penalty: Functional | None, x: Array, refresh: int
    ) -> None:
        data_curvature = sum(_data_curvature(term) for term in terms)
        self._known: list[Functional] = []
        self._unknown: list[Functional] = []
        self._known_curvature = np.zeros_like(x)
        for summand in [] if penalty is None else summands(penalty):
            curvature = _known_curvature(summand)
            if curvature is None:
                self._unknown.append(summand)
            else:
                self._known.append(summand)
                self._known_curvature += curvature
        self._estimate = 0.0
        if np.ptp(x) > 0:  # a flat image says nothing about a penalty on differences
            self._estimate = sum(
                largest_eigenvalue(hessian(summand, x), summand.domain, _POWER_ITERATIONS)
                for summand in self._unknown
            )
        self._fixed_diagonal = self._known_curvature + data_curvature
        self.inverse_diagonal = reciprocal(self._fixed_diagonal)

        self._refresh = refresh
        self._n_steps = 0
        # The image at which the penalty was last evaluated, and what that gave.
        self._anchor = x
        self.penalty_value = 0.0
        self._gradient = np.zeros_like(x)
        self._unknown_gradient = np.zeros_like(x)

    def add_penalty_gradient(self, gradient: Array, x: Array, n_subsets: int) -> None:
        """Add ∇R(x) to ``gradient``, in place. Between refreshes, R's surrogate stands in for R."""
        if self._n_steps % min(self._refresh, n_subsets) == 0:
            self._evaluate_penalty(x)
        else:
            gradient += (self._known_curvature + self._estimate) * (x - self._anchor)
        self._n_steps += 1
        gradient += self._gradient

    def _evaluate_penalty(self, x: Array) -> None:
        """Make ``x`` the anchor, and bring D up to date."""
        self.penalty_value = 0.0
        self._gradient = np.zeros_like(x)
        if self._unknown:
            self._add(self._unknown, x)
            if self._n_steps > 0:
                self._update_estimate(x - self._anchor, self._gradient - self._unknown_gradient)
            self._unknown_gradient = self._gradient.copy()
            self.inverse_diagonal = reciprocal(self._fixed_diagonal + self._estimate)
        self._add(self._known, x)
        self._anchor = x

    def _update_estimate(self, s: Array, d: Array) -> None:
        """Measure the curvature as d·d / s·d, from a change s in x and d in the gradient."""
        sd = dot(d, s)
        if sd > 0:
            measured = _ESTIMATE_MARGIN * dot(d, d) / sd
            limit = _ESTIMATE_LIMIT * norm(d) / norm(s)
            self._estimate = max(_ESTIMATE_DECAY * self._estimate, min(measured, limit))

    def _add(self, penalties: list[Functional], x: Array) -> None:
        for penalty in penalties:
            value, gradient = evaluate(penalty, x)
            self.penalty_value += value
            self._gradient += gradient
