"""A potential summed over the entries of an element."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import odl

from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.algebra.weighting import inner_weights
from odlrecon.operators.functionals.potentials import Potential, require_potential
from odlrecon.operators.support.types import (
    Array,
    Element,
    Functional,
    Operator,
    Space,
)


class PotentialSum(ArrayFunctional):
    """The penalty ``Σⱼ ψ(xⱼ)``: a potential ψ, summed over all the entries of x.

    Compose it with a linear operator L to penalise Lx, as in ``PotentialSum(L.range, ψ) @ L``.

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

    def __new__(cls, space: Space | None = None, potential: Potential | None = None) -> Functional:
        if isinstance(space, odl.ProductSpace):
            return _OnProduct(space, require_potential(potential))
        return super().__new__(cls)

    def __init__(self, space: Space, potential: Potential) -> None:
        super().__init__(space)
        self.potential = require_potential(potential)

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        t = x.astype(np.float64)
        value = float(np.sum(self.potential.value(t)))
        return value, np.array(self.potential.derivative(t), x.dtype)

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        curvature = self.potential.second_derivative(x).astype(x.dtype)
        return lambda v: curvature * v

    def _curvature(self) -> Array | None:
        largest = self.potential.max_curvature()
        if not np.isfinite(largest):
            return None
        return np.full(self.domain.shape, largest, self.domain.dtype)


class _OnProduct(odl.functionals.Functional):
    """A `PotentialSum` on a product of spaces: the sum of one for each component."""

    symbol = PotentialSum.symbol

    def __init__(self, space: Space, potential: Potential) -> None:
        super().__init__(space)
        self._parts = [PotentialSum(part, potential) for part in space]

    def _call(self, x: Element) -> float:
        return sum(f(part) for f, part in zip(self._parts, x, strict=True))

    @property
    def gradient(self) -> Operator:
        weights = np.broadcast_to(inner_weights(self.domain), len(self._parts))
        parts = [float(1 / w) * f.gradient for w, f in zip(weights, self._parts, strict=True)]
        return odl.DiagonalOperator(*parts, domain=self.domain, range=self.domain)
