"""The same scan, on a grid that holds the whole object."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from odlrecon.operators.algebra.base import LinearArrayOperator
from odlrecon.operators.algebra.expressions import apply, apply_transpose
from odlrecon.operators.support.arrays import weighted_data
from odlrecon.operators.support.types import Array, ArrayLike, Operator, Space
from odlrecon.operators.tomography.extent.findings import Findings
from odlrecon.operators.tomography.extent.overflow import find_overflow
from odlrecon.operators.tomography.forward_model import require_scan
from odlrecon.operators.tomography.grids import grid_around, on_grid


def enclosing(A: Operator, y: ArrayLike, *, weights: ArrayLike | None = None) -> Operator:
    """The same scan on a grid that holds all the matter that its rays cross.

    A solver explains all of the data with the pixels that it has. So an object that is wider than
    the grid, or longer than a cone beam's grid, comes out too bright. Solve with this operator
    instead, and crop the result with `resample`. Methods such as `tv` need neither step.

    The new grid continues the old one, with the same pixels. Its size comes from the edges of the
    object's shadow. Where the shadow runs off the detector, its curvature is continued. A SPECT
    attenuation map is continued along z, and is zero beyond its own grid in the plane.

    Parameters
    ----------
    A : Operator
        A `Projector` or `SPECTProjector`. It may be scaled, masked or blurred.
    y : array-like
        The data, in the shape of ``A.range``.
    weights : array-like, optional
        One for each ray. Zero ignores the ray, and other values have no effect.

    Returns
    -------
    Operator
        It has the range of ``A``. It is ``A`` itself if the object fits.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((16, 16)), orc.parallel_beam(np.arange(60) / 19, 64, 1))
    >>> y = orc.simulate.line_integrals(A, orc.phantoms.disc(20, value=0.02))
    >>> B = orc.enclosing(A, y)
    >>> whole = orc.lbfgs(orc.LeastSquares(B, y) + 0.02 * orc.TotalVariation(B.domain), n_iter=60)
    >>> round(float(orc.resample(whole, A.domain).data.mean()), 3)
    0.02
    """
    model = require_scan(A)
    projector, y, weights = model.restated(*weighted_data(A.range, y, weights))
    overflow = find_overflow(projector, Findings(projector.geometry, y, weights), all_rows=True)
    if overflow is None:
        return A
    space = grid_around(overflow.space, overflow.low, overflow.high)
    parts = replace(model.parts, projector=on_grid(model.projector, space))
    if parts.before is not None:
        parts = replace(parts, before=_WithinLarger(parts.before, space, model.image_gain))
    return parts.operator()


class _WithinLarger(LinearArrayOperator):
    """An operator on its own part of a larger grid, and a plain factor on the rest."""

    symbol = "M"

    def __init__(self, operator: Operator, space: Space, factor: float) -> None:
        super().__init__(space, space)
        self._operator = operator
        self._factor = factor
        inner = operator.range
        firsts = np.round((inner.grid.min_pt - space.grid.min_pt) / space.cell_sides).astype(int)
        self._part = tuple(map(slice, firsts, firsts + inner.shape))

    def _apply(self, x: Array) -> Array:
        result = self._factor * x
        result[self._part] = apply(self._operator, x[self._part].copy())
        return result

    def _apply_transpose(self, y: Array) -> Array:
        result = self._factor * y
        result[self._part] = apply_transpose(self._operator, y[self._part].copy())
        return result
