"""The data term ``f @ (A - y)``, for any functional f that is a sum over the rays."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from odlrecon.operators.algebra.expressions import evaluate, value_of
from odlrecon.operators.algebra.formulas import applied
from odlrecon.operators.algebra.splitting.blocks import has_gradient
from odlrecon.operators.algebra.splitting.problem import has_corner
from odlrecon.operators.algebra.terms import has_bare_corner
from odlrecon.operators.functionals.fits.data_term import ALL_VIEWS, DataTerm
from odlrecon.operators.support.layouts import is_plain, layout
from odlrecon.operators.support.types import Array, ArrayLike, Functional, Operator
from odlrecon.operators.tomography.view_subsets import ViewSubset


class SumOverRays(DataTerm):
    """``f(A x − y)``. Its weights only say which rays count, since f gives no value for one ray.

    f always gets all rays. Those that do not count, or belong to other views, are set to zero.
    """

    def __init__(self, f: Functional, A: Operator, y: ArrayLike) -> None:
        super().__init__(A, y)
        self._f = f
        self.has_corner = has_corner(f)

    @property
    def suits_gradient_solvers(self) -> bool:
        return not has_bare_corner(self._f)

    def _shift(self, shift: Array) -> None:
        self.data = self.data - shift

    @cached_property
    def _at_zero(self) -> float:
        return value_of(self._f, np.zeros_like(self.data))

    def fit(self, p: Array, views: ViewSubset = ALL_VIEWS) -> tuple[float, Array]:
        used = np.ones(p.shape, bool) if self.weights is None else self.weights[views] > 0
        residual = np.zeros(self.data.shape, p.dtype)
        residual[views] = used * (p - self.data[views])
        value, slopes = evaluate(self._f, residual)
        others = 1 - np.count_nonzero(used) / residual.size
        return value - (others and others * self._at_zero), used * slopes[views]

    def _written_out(self, near: Array) -> Functional:
        residual = self.operator - self.data
        return self._f @ (residual if self.weights is None else (self.weights > 0) * residual)

    def _formula(self, argument: str) -> str:
        return applied(self._f, f"{applied(self.operator, argument)} − y")


def is_sum_over_entries(f: Functional) -> bool:
    """Whether f has a gradient in which each entry depends on that entry of the input alone."""
    if not (is_plain(f.domain) and has_gradient(f)):
        return False
    rng = np.random.default_rng(0)
    shape, dtype = layout(f.domain)
    # Sizes of many decades, so that some entries lie where f bends.
    first, second = (10 ** rng.uniform(-4, 2, shape).astype(dtype) for _ in range(2))
    kept = rng.random(shape) < 0.5
    with np.errstate(all="ignore"):
        before, after = (evaluate(f, x)[1][kept] for x in (first, np.where(kept, first, second)))
    return np.allclose(before, after, rtol=1e-5, atol=0, equal_nan=True)
