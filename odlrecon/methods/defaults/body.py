"""The oval body whose shadows best match truncated views.

Truncated views leave the image's level open: a larger and thinner object casts nearly the same
shadows. The curvature of the shadows gives the size of a compact, even body, and so the level.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from odlrecon.methods.defaults.oval import Oval, fitted_oval
from odlrecon.operators.algebra.expressions import apply
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.support.arrays import dot, weighted
from odlrecon.operators.support.types import Array, Operator, Space
from odlrecon.operators.tomography.extent.outline import lines_through_edges
from odlrecon.operators.tomography.projector import rays_in

_SIZES = np.linspace(0, 1.3, 53)  # of a slice's ellipse, relative to the fitted one


@dataclass(frozen=True)
class Body:
    """An oval, which in 3-D is scaled by ``sizes`` at the ``heights`` along z.

    ``misfit`` is the median difference between the object and the oval, as a share of its value.
    """

    oval: Oval
    misfit: float
    heights: Array
    sizes: Array

    @classmethod
    def fitted(cls, data: LeastSquares, field: float, like: Body | None = None) -> Body:
        """The body for a data term of a bare projector, whose detector sees as far as ``field``.

        With ``like``, the body of a scan that these data are a part of, only the sizes are fitted.
        """
        A = data.operator
        y = np.atleast_3d(data.data)
        usable = np.ones(y.shape, bool) if data.weights is None else np.atleast_3d(data.weights > 0)

        # The mean of each row of each view. The oval is fitted to the fuller rows.
        means = np.sum(y * usable, axis=1) / np.maximum(usable.sum(axis=1), 1)
        fuller = np.abs(means) >= 0.9 * np.abs(means).max(axis=1, keepdims=True)
        taken = usable & fuller[:, None]
        sinogram = np.sum(y * taken, axis=2) / np.maximum(taken.sum(axis=2), 1)
        if like is None:
            oval, misfit = fitted_oval(A, sinogram, taken.max(axis=2), field)
        else:
            oval, misfit = like.oval, like.misfit
        body = cls(oval, misfit, np.zeros(1), np.ones(1))
        if A.domain.ndim == 3:
            body = body._with_slices(A, y, usable)
        if like is not None or getattr(A, "attenuation", None) is None:
            return body

        # A camera's attenuation dims the shadows, so fit the value again with the real operator.
        shadows = apply(A, body.image(A.domain))
        pull = weighted(shadows, data.weights)
        gain = dot(pull, data.data) / (dot(pull, shadows) or 1)
        return replace(body, oval=oval._replace(value=gain * oval.value, rim=gain * oval.rim))

    def _with_slices(self, A: Operator, y: Array, usable: Array) -> Body:
        """Give each height the size that best fits the rows which cross the axis there."""
        lines = lines_through_edges(rays_in(A), np.zeros(2))
        shadows = (self.oval.shadows(*lines, size)[..., None] for size in _SIZES)
        misfits = np.array([np.sum(usable * np.abs(each - y), axis=1) for each in shadows])
        geometry = A.geometry
        thickness = A.domain.cell_sides[2]
        z = geometry.det_refpoint(geometry.angles)[:, 2:] + geometry.det_partition.coord_vectors[1]
        if hasattr(geometry, "src_radius"):
            source_z = geometry.src_position(geometry.angles)[:, 2:]
            shrink = geometry.src_radius / (geometry.src_radius + geometry.det_radius)
            z = source_z + shrink * (z - source_z)
        levels = np.round(z / thickness)
        used = usable.any(axis=1)
        groups = [used & (levels == level) for level in np.unique(levels[used])]
        sizes = [_SIZES[misfits[:, group].sum(axis=1).argmin()] for group in groups]
        heights = [z[group].mean() for group in groups]
        return replace(self, heights=np.array(heights), sizes=np.array(sizes))

    def image(self, grid: Space, scale: float = 1) -> Array:
        x, y, *z = grid.meshgrid
        size = np.interp(z[0], self.heights, self.sizes) if z else 1
        return self.oval.at(x, y, scale * size, grid.cell_sides[:2].max()).astype(grid.dtype)
