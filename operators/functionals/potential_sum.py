"""A potential summed over the entries of an element."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.functionals.potentials import (
    Huber,
    Potential,
    Quadratic,
    is_convex,
    largest_bend,
    require_potential,
)
from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.roots import roots_between
from odlrecon.operators.support.types import Array, Space

_FAR = 25.0  # its sinh is 4e10


class PotentialSum(ArrayFunctional):
    """The penalty ``Σⱼ ψ(xⱼ)``: a potential ψ, summed over all the entries of x.

    Compose it with a linear operator L to penalise Lx, as in ``PotentialSum(L.range, ψ) @ L``.
    It has a proximal if the potential is convex.

    Parameters
    ----------
    space : Space
        The space of x. It may be a product of spaces, such as the range of ``odl.Gradient``. Then
        the sum is over every component.
    potential : Potential
        The cost ψ of one entry, such as `Huber`.

    Examples
    --------
    >>> orc.PotentialSum(odl.rn(2), orc.Huber(1))([0.5, 3])
    2.625
    """

    symbol = "Σψ"
    is_separable = True

    def __init__(self, space: Space, potential: Potential) -> None:
        super().__init__(space)
        if space.is_complex:
            raise InputError("A potential takes real numbers. For complex ones, use L1Norm.")
        self.potential = require_potential(potential)
        self._strength: Array | float = 1.0  # a factor on each entry
        self.has_corner = self._has_proximal and not np.isfinite(potential.max_curvature())

    @property
    def _has_proximal(self) -> bool:
        return is_convex(self.potential)

    def _value(self, x: Array) -> float:
        return float(np.sum(self._strength * self.potential.value(x.astype(np.float64))))

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        slope = self._strength * self.potential.derivative(x.astype(np.float64))
        return self._value(x), np.array(slope, x.dtype)

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        curvature = (self._strength * self.potential.second_derivative(x)).astype(x.dtype)
        return lambda v: curvature * v

    def _curvature(self) -> Array | None:
        largest = self.potential.max_curvature()
        return layout(self.domain).full(largest * self._strength) if np.isfinite(largest) else None

    def _hessian_bound(self) -> Callable[[Array], Array] | None:
        largest = largest_bend(self.potential)
        return (lambda v: largest * self._strength * v) if np.isfinite(largest) else None

    def _proximal(self, x: Array, step: float | Array) -> Array:
        potential = self.potential
        step = step * self._strength
        if type(potential) is Quadratic:
            return x / (1 + step)
        if type(potential) is Huber:
            return x - step * np.clip(x / (1 + step), -potential.delta, potential.delta)
        v = x.astype(np.float64)

        def stationarity(t: Array) -> tuple[Array, Array]:
            return t - v + step * potential.derivative(t), 1 + step * potential.second_derivative(t)

        # The slope rises with t, so the answer lies between v and a gradient step from v.
        other = v - step * potential.derivative(v)
        if not potential.derivative(np.zeros(1))[0]:  # it also lies on v's side of zero
            other = np.where(other * v > 0, other, 0)
        return roots_between(stationarity, np.minimum(v, other), np.maximum(v, other), other)

    def _conjugate(self, p: Array) -> float:
        """The largest value is reached where ψ′(t) = p. Search for asinh(t), since t has no unit."""

        def excess(u: Array) -> tuple[Array, Array]:
            t = np.sinh(u)
            return self.potential.derivative(t) - p, self.potential.second_derivative(t) * np.cosh(
                u
            )

        far = np.full(p.shape, _FAR)
        with np.errstate(all="ignore"):
            if (excess(far)[0] < -1e-12 * np.abs(p)).any() or (
                excess(-far)[0] > 1e-12 * np.abs(p)
            ).any():
                return np.inf
        t = np.sinh(roots_between(excess, -far, far, np.zeros(p.shape)))
        return dot(p, t) - self._value(t)
