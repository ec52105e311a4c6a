"""The uniform, oval body whose shadows best match truncated views.

Truncated views leave the image's level open: a larger and thinner object casts nearly the same
shadows. The curvature of the shadows gives the size of a compact, even body, and so the level.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from odlrecon.operators.algebra.expressions import apply
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.support.arrays import dot, weighted
from odlrecon.operators.support.types import Array, Operator, Space
from odlrecon.operators.tomography.projector import rays_in

_SIZES = np.linspace(0, 1.3, 27)  # of a slice's ellipse, relative to the fitted one


class _Ellipse(NamedTuple):
    x: float
    y: float
    a: float
    b: float
    rotation: float

    def chords(self, normals: Array, offsets: Array, size: float = 1) -> Array:
        """The lengths that it cuts from the lines ``normal · point = offset``."""
        cosine = normals @ [np.cos(self.rotation), np.sin(self.rotation)]
        reach2 = (self.a * cosine) ** 2 + self.b**2 * (1 - cosine**2)
        miss = offsets - normals @ [self.x, self.y]
        return 2 * self.a * self.b / reach2 * np.sqrt(np.maximum(size**2 * reach2 - miss**2, 0))

    def size_through(self, x: Array, y: Array) -> Array:
        """The factor by which it must grow to pass through each point."""
        turned = (x - self.x + 1j * (y - self.y)) * np.exp(-1j * self.rotation)
        return np.hypot(turned.real / self.a, turned.imag / self.b)


@dataclass(frozen=True)
class Body:
    """An ellipse of one value. In 3-D it is scaled by ``sizes`` at the ``heights`` along z."""

    ellipse: _Ellipse
    value: float
    heights: Array
    sizes: Array

    @classmethod
    def fitted(cls, data: LeastSquares, like: Body | None = None) -> Body:
        """The body for a data term of a bare projector. It is no wider than that one's grid.

        With ``like``, the body of a scan that these data are a part of, only the sizes are fitted.
        """
        A = data.operator
        y = np.atleast_3d(data.data)
        usable = np.ones(y.shape, bool) if data.weights is None else np.atleast_3d(data.weights > 0)
        rays = rays_in(A)
        points, directions = rays.through((rays.edges[1:] + rays.edges[:-1]) / 2)
        normals = np.stack([directions[..., 1], -directions[..., 0]], axis=-1)
        offsets = np.sum(normals * points, axis=-1)

        # The mean of each row of each view. The ellipse is fitted to the fuller rows.
        means = np.sum(y * usable, axis=1) / np.maximum(usable.sum(axis=1), 1)
        fuller = np.abs(means) >= 0.9 * np.abs(means).max(axis=1, keepdims=True)
        taken = usable & fuller[:, None]
        known = taken.any(axis=2)
        sinogram = np.sum(y * taken, axis=2)[known] / taken.sum(axis=2)[known]
        if like is None:
            ellipse, value = _fitted_ellipse(normals[known], offsets[known], sinogram, A.domain)
        else:
            ellipse, value = like.ellipse, like.value
        body = cls(ellipse, value, np.zeros(1), np.ones(1))
        if A.domain.ndim == 3:
            tables = [
                value * ellipse.chords(normals, offsets, size).mean(axis=1) for size in _SIZES
            ]
            body = body._with_slices(A, means, usable.max(axis=1), np.abs(tables))
        if like is not None:
            return body

        # A camera's attenuation dims the shadows, so fit the value again with the real operator.
        shadows = apply(A, body.image(A.domain))
        pull = weighted(shadows, data.weights)
        return replace(body, value=value * dot(pull, data.data) / (dot(pull, shadows) or 1))

    def _with_slices(self, A: Operator, means: Array, usable: Array, tables: Array) -> Body:
        """Give each height the size that matches the rows which cross the axis there.

        ``means`` and ``usable`` are ``(view, row)``. ``tables`` has the means for each size and view.
        """
        geometry = A.geometry
        thickness = A.domain.cell_sides[2]
        z = geometry.det_refpoint(geometry.angles)[:, 2:] + geometry.det_partition.coord_vectors[1]
        if hasattr(geometry, "src_radius"):
            source_z = geometry.src_position(geometry.angles)[:, 2:]
            shrink = geometry.src_radius / (geometry.src_radius + geometry.det_radius)
            z = source_z + shrink * (z - source_z)
        levels = np.round(z / thickness)
        groups = [usable & (levels == level) for level in np.unique(levels[usable])]
        sizes = [
            np.interp(abs(means[group].sum()), tables @ group.sum(axis=1), _SIZES)
            for group in groups
        ]
        heights = [z[group].mean() for group in groups]
        return replace(self, heights=np.array(heights), sizes=np.array(sizes))

    def image(self, grid: Space) -> Array:
        """The body on a grid, with an edge that is one pixel wide."""
        x, y, *z = grid.meshgrid
        size = np.interp(z[0], self.heights, self.sizes) if z else 1
        radius = min(self.ellipse.a, self.ellipse.b) / grid.cell_sides[:2].max()  # in pixels
        depth = radius * (size - self.ellipse.size_through(x, y))
        return (self.value * np.clip(depth + 0.5, 0, 1)).astype(grid.dtype)


def _fitted_ellipse(
    normals: Array, offsets: Array, y: Array, grid: Space
) -> tuple[_Ellipse, float]:
    from scipy.optimize import least_squares

    unit = float((grid.max_pt - grid.min_pt)[:2].max()) / 2

    def ellipse_of(numbers: Array) -> _Ellipse:
        x, y = (grid.min_pt + grid.max_pt)[:2] / 2 + unit * numbers[:2]
        return _Ellipse(x, y, unit * numbers[2], unit * numbers[3], numbers[4])

    def value_for(lengths: Array) -> float:
        return dot(lengths, y) / (dot(lengths, lengths) or 1)

    def misfit(numbers: Array) -> Array:
        lengths = ellipse_of(numbers).chords(normals, offsets)
        return (value_for(lengths) * lengths - y) / (np.abs(y).max() or 1)

    limits = ([-1, -1, 0.01, 0.01, -9], [1, 1, 1, 1, 9])
    fit = least_squares(misfit, [0, 0, 0.8, 0.75, 0.1], bounds=limits, max_nfev=30)
    ellipse = ellipse_of(fit.x)
    return ellipse, value_for(ellipse.chords(normals, offsets))
