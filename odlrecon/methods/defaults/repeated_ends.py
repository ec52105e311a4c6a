"""Continue a stack of slices beyond the detector's rows."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.algebra.base import LinearArrayOperator
from odlrecon.operators.support.types import Array, Operator, Space
from odlrecon.operators.tomography.kernels.rays import cell_edges, row_edges
from odlrecon.operators.tomography.projector import rays_in
from odlrecon.operators.tomography.resampling import share_inside


class RepeatedEnds(LinearArrayOperator):
    """Copies the outermost slices that face a detector row into the slices beyond them.

    A parallel beam sees those slices only through a collimator's blur, which cannot resolve them.
    """

    def __init__(self, space: Space, first: int, last: int) -> None:
        super().__init__(space, space)
        self._first = first
        self._last = last

    @classmethod
    def of(cls, A: Operator) -> RepeatedEnds | None:
        if A.domain.ndim < 3 or rays_in(A).divergent:
            return None
        low, high = row_edges(A.geometry)[[0, -1]] + A.geometry.det_pos_init[2]
        facing = np.flatnonzero(
            share_inside(cell_edges(A.domain.partition, 2, "pixels"), low, high) > 0.3
        )
        return cls(A.domain, facing[0], facing[-1]) if 0 < len(facing) < A.domain.shape[2] else None

    def _apply(self, x: Array) -> Array:
        return x.take(np.clip(np.arange(x.shape[2]), self._first, self._last), axis=2)

    def _apply_transpose(self, y: Array) -> Array:
        x = np.zeros_like(y)
        x[..., self._first : self._last + 1] = y[..., self._first : self._last + 1]
        x[..., self._first] += y[..., : self._first].sum(axis=2)
        x[..., self._last] += y[..., self._last + 1 :].sum(axis=2)
        return x
