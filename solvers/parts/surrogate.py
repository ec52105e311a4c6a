"""The separable quadratic surrogate of a penalty, for steps on subsets of the views."""

from __future__ import annotations

from functools import reduce
from operator import add

import numpy as np
import odl
from odl.functionals import functional as nodes

from odlrecon.operators.algebra.base import ArrayFunctional, is_ours
from odlrecon.operators.algebra.expressions import evaluate, hessian
from odlrecon.operators.algebra.terms import Peeled, peeled
from odlrecon.operators.support.arrays import dot, norm, reciprocal
from odlrecon.operators.support.linear_systems import largest_eigenvalue
from odlrecon.operators.support.types import Array, Functional

# A bound this far above the data's curvature belongs to a sharp corner, and an estimate is better.
_STIFFEST = 30

# For a penalty whose curvature has to be estimated.
_POWER_ITERATIONS = 10  # for the first estimate
_ESTIMATE_DECAY = 0.97  # each estimate is at least this share of the one before
_ESTIMATE_MARGIN = 1.3  # the factor on the measured curvature
_ESTIMATE_LIMIT = 10  # times ‖Δgradient‖ / ‖Δx‖, since the measurement can be far too large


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
    return f._curvature() if is_ours(f, ArrayFunctional) else None


def _follows_image(f: Functional) -> bool:
    """Whether a penalty gives a curvature that holds near an image, as `RelativeDifference` does."""
    leaf, factor, op, _ = peeled(f)
    return hasattr(leaf, "curvature_near") and op is None and factor >= 0


class Surrogate:
    """The diagonal D of the quadratic surrogate, and the penalty's value and gradient.

    D is the sum of three curvatures: that of the data terms, that of the penalties which give
    theirs ("known"), and one estimated number for all other penalties ("unknown"). The estimate
    starts as the largest eigenvalue of their Hessian. Later it follows the change in their gradient.

    With ``is_local``, a penalty may give a curvature that holds only near x. Call `follow` as x moves.
    """

    def __init__(
        self,
        penalties: list[Functional],
        data_curvature: Array,
        x: Array,
        refresh: int,
        *,
        is_local: bool = False,
    ) -> None:
        self._known: dict[int, Functional] = {}
        self._unknown: dict[int, Functional] = {}
        self._local: list[Peeled] = []
        self._everywhere = np.zeros_like(x)
        for index, summand in enumerate(penalties):
            curvature = _known_curvature(summand)
            if is_local and _follows_image(summand):
                self._known[index] = summand
                self._local.append(peeled(summand))
            elif curvature is None or curvature.mean() > _STIFFEST * data_curvature.mean():
                self._unknown[index] = summand
            else:
                self._known[index] = summand
                self._everywhere += curvature
        self._estimate = 0.0
        if np.ptp(x) > 0:  # a flat image says nothing about a penalty on differences
            self._estimate = sum(
                largest_eigenvalue(hessian(summand, x), summand.domain, _POWER_ITERATIONS)
                for summand in self._unknown.values()
            )
        self.follow(x, data_curvature)

        self._refresh = refresh
        self._n_steps = 0
        # The image at which the penalty was last evaluated, and what that gave.
        self._anchor = x
        self.penalty_values = np.zeros(len(penalties))
        self._gradient = np.zeros_like(x)
        self._unknown_gradient = np.zeros_like(x)

    def follow(self, x: Array, data_curvature: Array) -> None:
        """Take the penalties' curvature near this image."""
        local = (f.factor * f.leaf.curvature_near(f.input_for(x)) for f in self._local)
        self._known_curvature = sum(local, self._everywhere)
        self.set_data_curvature(data_curvature)

    def set_data_curvature(self, data_curvature: Array) -> None:
        self._fixed_diagonal = self._known_curvature + data_curvature
        self.inverse_diagonal = reciprocal(self._fixed_diagonal + self._estimate)

    def penalty_gradient(self, x: Array, n_subsets: int) -> Array:
        """∇R(x), which must not be changed. Between refreshes, R's surrogate stands in for R."""
        is_due = self._n_steps % min(self._refresh, n_subsets) == 0
        if is_due:
            self._evaluate_penalty(x)
        self._n_steps += 1
        if is_due:
            return self._gradient
        return self._gradient + (self._known_curvature + self._estimate) * (x - self._anchor)

    def _evaluate_penalty(self, x: Array) -> None:
        """Make ``x`` the anchor, and bring D up to date."""
        gradients = []
        if self._unknown:
            self._gradient = self._sum(self._unknown, x)
            gradients.append(self._gradient)
            if self._n_steps > 0:
                self._update_estimate(x - self._anchor, self._gradient - self._unknown_gradient)
            self._unknown_gradient = self._gradient
            self.inverse_diagonal = reciprocal(self._fixed_diagonal + self._estimate)
        if self._known:
            gradients.append(self._sum(self._known, x))
        if gradients:
            self._gradient = reduce(add, gradients)
        self._anchor = x

    def _update_estimate(self, s: Array, d: Array) -> None:
        """Measure the curvature as d·d / s·d, from a change s in x and d in the gradient."""
        sd = dot(d, s)
        if sd > 0:
            measured = _ESTIMATE_MARGIN * dot(d, d) / sd
            limit = _ESTIMATE_LIMIT * norm(d) / norm(s)
            self._estimate = max(_ESTIMATE_DECAY * self._estimate, min(measured, limit))

    def _sum(self, penalties: dict[int, Functional], x: Array) -> Array:
        """The gradient of these penalties. Their values are noted."""
        gradients = []
        for index, penalty in penalties.items():
            self.penalty_values[index], gradient = evaluate(penalty, x)
            gradients.append(gradient)
        return reduce(add, gradients)
