"""A potential summed over the entries of an element."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import odl

from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.algebra.weighting import inner_weights
from odlrecon.operators.functionals.potentials import Potential, require_potential
from odlrecon.operators.support.types import Array, Space


class PotentialSum(ArrayFunctional):
    """``Σⱼ ψ(xⱼ)``. Compose it with a linear operator, as in ``PotentialSum(L.range, ψ) @ L``.

    On a product of spaces, such as the range of ``odl.Gradient``, it sums over every component.

    Examples
    --------
    >>> orc.PotentialSum(odl.rn(2), orc.Huber(1))([0.5, 3])
    2.625
    """

    symbol = "Σψ"

    def __new__(cls, space: Space = None, potential: Any = None) -> Any:
        if isinstance(space, odl.ProductSpace):
            return _OnProduct(space, potential)
        return super().__new__(cls)

    def __init__(self, space: Space, potential: Potential) -> None:
        super().__init__(space)
        require_potential(potential)
        self.potential = potential

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        t = x.astype(np.float64)
        return float(np.sum(self.potential.value(t))), np.array(
            self.potential.derivative(t), x.dtype
        )

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        curvature = self.potential.second_derivative(x).astype(x.dtype)
        return lambda v: curvature * v

    def _curvature(self) -> Array | None:
        largest = self.potential.max_curvature()
        return (
            np.full(self.domain.shape, largest, self.domain.dtype) if np.isfinite(largest) else None
        )


class _OnProduct(odl.functionals.Functional):
    symbol = PotentialSum.symbol

    def __init__(self, space: Space, potential: Potential) -> None:
        super().__init__(space)
        self._parts = [PotentialSum(part, potential) for part in space]

    def _call(self, x: Any) -> float:
        return sum(f(part) for f, part in zip(self._parts, x, strict=True))

    @property
    def gradient(self) -> odl.Operator:
        weights = np.broadcast_to(inner_weights(self.domain), len(self._parts))
        parts = [float(1 / w) * f.gradient for w, f in zip(weights, self._parts, strict=True)]
        return odl.DiagonalOperator(*parts, domain=self.domain, range=self.domain)
