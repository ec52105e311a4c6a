"""The terms of an objective, as blocks ``c f(K x + b)`` in which f has a cheap proximal."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
import odl
from odl.functionals.functional import FunctionalComp

from odlrecon.operators.algebra.base import ArrayFunctional, is_ours
from odlrecon.operators.algebra.expressions import apply, apply_transpose, value_of
from odlrecon.operators.algebra.terms import Peeled
from odlrecon.operators.algebra.weighting import inner_weights
from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.layouts import array_of, layout
from odlrecon.operators.support.types import Array, Functional

_LONG_STEP = 1e6  # a proximal with this step nearly minimises a functional
_LARGEST_LOG = 120.0  # of a constraint's multiplier
_LOG_TOL = 1e-7


def has_proximal(f: Functional) -> bool:
    """Whether a functional has a proximal in the plain norm."""
    if is_ours(f, ArrayFunctional):
        return f._has_proximal
    if isinstance(f, FunctionalComp):  # its proximal would ask this same question
        return False
    if type(f).proximal is ArrayFunctional.proximal:  # it belongs to the value that was overridden
        return False
    try:
        with np.errstate(all="ignore"):
            f.proximal(1.0)(f.domain.one())
    except Exception:  # several of ODL 1.0's exist but fail when called, each in its own way
        return False
    return isinstance(inner_weights(f.domain), float) or isinstance(f, odl.functionals.IndicatorBox)


def has_gradient(f: Functional) -> bool:
    try:
        return f.gradient is not None
    except NotImplementedError:
        return False


class Block:
    """One term ``c f(K x + b)``. The solvers work on its input z = K x + b."""

    views: slice | Array = slice(None)  # the rows that it holds, if it is a part of a larger block

    def __init__(self, term: Peeled) -> None:
        self.term = term
        self.stiffness = term.leaf.step_factors if is_ours(term.leaf, ArrayFunctional) else 1.0

    def input_for(self, x: Array) -> Array:
        return self.term.input_for(x).astype(x.dtype, copy=False)

    def forward(self, x: Array) -> Array:
        """K x, which may be ``x`` itself."""
        return self.term._replace(shift=None).input_for(x).astype(x.dtype, copy=False)

    def transposed(self, y: Array) -> Array:
        """Kᵀ y, which may be ``y`` itself."""
        return y if self.term.op is None else apply_transpose(self.term.op, y)

    def norm(self, z: Array) -> float:
        """The size of a change of the input, in which stiff entries count for more."""
        return math.sqrt(dot(z, self.stiffness * z))

    def dual_norm(self, y: Array) -> float:
        return math.sqrt(dot(y, y / self.stiffness))

    def value(self, z: Array) -> float:
        return self.term.factor * value_of(self.term.leaf, z)

    def proximal(self, v: Array, step: float | Array) -> Array:
        """The z that minimises c f(z) + Σ (z − v)² / (2 step)."""
        leaf = self.term.leaf
        step = step * self.term.factor
        if is_ours(leaf, ArrayFunctional):
            return leaf._proximal(v, step).astype(v.dtype, copy=False)
        sigma = step * float(np.max(inner_weights(leaf.domain)))
        return apply(leaf.proximal(sigma), v).astype(v.dtype, copy=False)

    @cached_property
    def best_input(self) -> Array:
        """Where the value is least."""
        leaf = self.term.leaf
        known = leaf.best_input if is_ours(leaf, ArrayFunctional) else None
        if known is not None:
            return known
        if isinstance(leaf, odl.functionals.KullbackLeibler) and leaf.prior is not None:
            return array_of(leaf.prior)
        with np.errstate(all="ignore"):
            found = self.proximal(
                np.zeros(layout(leaf.domain).shape), _LONG_STEP / self.term.factor
            )
        return np.nan_to_num(found, posinf=0, neginf=0)

    @property
    def target(self) -> Array:
        """The K x that makes the value least."""
        return self.best_input if self.term.shift is None else self.best_input - self.term.shift

    @cached_property
    def least_value(self) -> float:
        value = self.value(self.best_input)
        return value if math.isfinite(value) else 0.0


class Term:
    """One summand of the objective: blocks, parts that are used by their gradient, and a constant."""

    def __init__(self, name: str = "") -> None:
        self.name = name
        self.blocks: list[Block] = []
        self.smooth: list[Peeled] = []
        self.constant = 0.0

    def value(self, inputs: Sequence[Array]) -> float:
        """The constant plus the blocks' values, for these inputs of the blocks."""
        return self.constant + sum(map(Block.value, self.blocks, inputs))

    def proximal(self, points: Sequence[Array], steps: Sequence[float | Array]) -> list[Array]:
        return list(map(Block.proximal, self.blocks, points, steps))

    @property
    def least_value(self) -> float:
        return self.constant + sum(block.least_value for block in self.blocks)


class Constraint(Term):
    """The condition that the blocks add up to at most ``level``."""

    def __init__(self, name: str, level: float) -> None:
        super().__init__(name)
        self.level = level
        self._log_multiplier = 0.0

    def proximal(self, points: Sequence[Array], steps: Sequence[float | Array]) -> list[Array]:
        """Project onto the allowed set.

        The projection is the blocks' proximal with the steps times a Lagrange multiplier. The
        value there falls as the multiplier grows, so a root finder finds the right one.
        """
        from scipy.optimize import brentq

        if self.value(points) <= self.level:
            return list(points)
        precise = [point.astype(np.float64) for point in points]

        def projected(log_multiplier: float) -> list[Array]:
            scaled = [np.float64(math.exp(log_multiplier)) * step for step in steps]
            return Term.proximal(self, precise, scaled)

        @cache
        def excess(log_multiplier: float) -> float:
            return self.value(projected(log_multiplier)) - self.level

        near = far = self._log_multiplier
        stride = math.copysign(0.05, excess(near))
        while excess(far) * stride > 0 and abs(far + stride) < _LARGEST_LOG:
            near = far
            far += stride
            stride *= 3
        if excess(far) * excess(near) < 0:
            far = brentq(excess, near, far, xtol=_LOG_TOL)
        self._log_multiplier = far
        return [z.astype(point.dtype) for z, point in zip(projected(far), points, strict=True)]
