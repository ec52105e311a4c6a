"""The SPECT projector."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from odlrecon.operators.algebra.base import LinearArrayOperator
from odlrecon.operators.support.arrays import as_array, space_of
from odlrecon.operators.support.compiled import in_parallel
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.tomography.collimator import Collimator, half_kernels, layer_sigmas
from odlrecon.operators.tomography.kernels.rays import cell_edges
from odlrecon.operators.tomography.kernels.spect_kernels import trace_views
from odlrecon.operators.tomography.kernels.stack import StackProjection
from odlrecon.operators.tomography.projector import Projector, view_index


class SPECTProjector(LinearArrayOperator):
    """A parallel-hole gamma camera: ``(Ax)ᵢ = Σⱼ aᵢⱼ exp(−∫ μ) xⱼ``, blurred according to depth.

    The weights aᵢⱼ are those of `Projector`, which this equals without the two options. The
    integral runs from the voxel to the camera, which sits where the detector does: on +y at
    angle 0. The adjoint is exact.

    Parameters
    ----------
    space : odl.DiscretizedSpace
    geometry : ODL geometry
        From `parallel_beam`, in 2-D or 3-D.
    attenuation : array, optional
        μ on the same grid, per unit length: water is 0.0154/mm at 140 keV.
    collimator : Collimator, optional

    Examples
    --------
    >>> space, geometry = orc.image_space((9, 9), 10), orc.parallel_beam([0.0], 9, 10)
    >>> A = orc.SPECTProjector(space, geometry, attenuation=np.full((9, 9), 0.01))
    >>> round(float(A(space.one()).data[0, 4]))  # (1 − exp(−0.9)) / 0.01
    59
    """

    symbol = "A"

    def __init__(
        self,
        space: Space,
        geometry: Any,
        *,
        attenuation: Any = None,
        collimator: Collimator | None = None,
    ) -> None:
        plain = Projector(space, geometry)
        if plain._rays.divergent:
            raise InputError("Only parallel-hole collimators are modelled. Use parallel_beam.")
        if collimator is not None:
            if not isinstance(collimator, Collimator):
                raise InputError("collimator must be a Collimator(sigma0, slope, radius).")
            if np.size(collimator.radius) not in (1, views := plain.range.shape[0]):
                raise InputError(
                    f"The collimator has {np.size(collimator.radius)} radii for {views} views."
                )
        self.attenuation = None if attenuation is None else _checked_map(attenuation, space)
        self.collimator = collimator
        self._blur = _blur_tables(plain, collimator or Collimator(0, 0, 1))
        self._set_up(plain)

    def _set_up(self, plain: Projector) -> None:
        super().__init__(plain.domain, plain.range)
        self._plain, engine = plain, plain._projection
        self._stack = engine if isinstance(engine, StackProjection) else None
        self._plane = plain._plane
        self._depths = _depths(
            plain, self._plane.wedges, self.collimator.radius if self.collimator else 0
        )

    @property
    def geometry(self) -> Any:
        return self._plain.geometry

    def subset(self, views: Any) -> SPECTProjector:
        """The projector of some views, as in `Projector.subset`."""
        index = view_index(views, self.range.shape[0])
        subset = SPECTProjector.__new__(SPECTProjector)
        subset.attenuation, subset.collimator, subset._blur = (
            self.attenuation,
            self.collimator,
            self._blur,
        )
        if self.collimator is not None and np.size(self.collimator.radius) > 1:
            subset.collimator = replace(self.collimator, radius=self.collimator.radius[index])
        subset._set_up(self._plain.subset(index))
        return subset

    def _apply(self, x: Array) -> Array:
        if self.attenuation is None and self.collimator is None:
            return self._plain._apply(x)
        x = x if self._plain._coverage is None else x * self._plain._coverage
        data = np.zeros((*self._plane.data_shape, np.atleast_3d(x).shape[2]), x.dtype)
        count = len(self._depths)
        in_parallel(lambda *part: self._trace(x, data, slice(*part), False), count, count * x.size)
        return data[..., 0] if self._stack is None else self._stack.slices_to_rows(data)

    def _apply_transpose(self, y: Array) -> Array:
        if self.attenuation is None and self.collimator is None:
            return self._plain._apply_transpose(y)
        data = y[..., None] if self._stack is None else self._stack.rows_to_slices(y)
        images = {}

        def back_project(start: int, stop: int) -> None:
            images[start] = image = np.zeros(self.domain.shape, y.dtype)
            self._trace(image, data, slice(start, stop), True)

        in_parallel(back_project, len(self._depths), len(self._depths) * self.domain.size)
        total, *others = (images[start] for start in sorted(images))
        for other in others:
            total += other
        return total if self._plain._coverage is None else total * self._plain._coverage

    def _trace(self, image: Array, data: Array, part: slice, transpose: bool) -> None:
        plane, columns = self._plane, (-1, data.shape[2])
        mu = np.empty(0) if self.attenuation is None else self.attenuation
        mu = mu.astype(image.dtype, copy=False).reshape(columns)
        geometry = plane.image_shape, plane.wedges[part], plane.edges, self._depths[part]
        trace_views(image.reshape(columns), mu, *geometry, self._blur, data, transpose)

    def __repr__(self) -> str:
        models = [name for name in ("attenuation", "collimator") if getattr(self, name) is not None]
        return (
            f"SPECTProjector({', '.join([f'{self.domain.shape} -> {self.range.shape}', *models])})"
        )


def _checked_map(attenuation: Any, space: Space) -> Array:
    mu, own = as_array(attenuation, "attenuation", dtype=space.dtype), space_of(attenuation)
    placed = hasattr(own, "partition") and getattr(attenuation, "has_spacing", True)
    if mu.shape != space.shape or (
        placed and not own.partition.approx_equals(space.partition, 0.01 * space.cell_sides.min())
    ):
        found = f"{mu.shape}" + (f" of {own.cell_sides}" if placed else "")
        raise InputError(
            f"The attenuation map is on another grid: shape {found}, against the image's "
            f"{space.shape} of {space.cell_sides}. Resample it to the image's grid."
        )
    per_pixel = mu * float(space.cell_sides[0])
    if per_pixel.max() > 20 or per_pixel.min() < -20 or -mu.min() > 0.5 * mu.max() + 1e-30:
        raise InputError(
            f"The attenuation map runs from {mu.min():.4g} to {mu.max():.4g}, which looks like HU. "
            "Give μ per unit length, such as from_hu(image, water=0.0154) in 1/mm at 140 keV."
        )
    if (thickest := float(per_pixel.sum(axis=0).max())) > 15:
        warn(
            f"The attenuation map lets only exp(−{thickest:.0f}) through. Is it in 1/cm, and the "
            "grid in mm?"
        )
    return np.maximum(mu, 0)


def _towards_camera(plain: Projector) -> Array:
    rays = plain._rays
    direction = -rays.source[:, :2]
    side = np.sum((rays.frame[:, 0] - plain.geometry.translation[:2]) * direction, axis=1)
    return direction * np.where(side < 0, -1, 1)[:, None]


def _depths(plain: Projector, wedges: Array, radius: Any) -> Array:
    """For each wedge, the depth below the camera's face as c₀ + c₁ line + c₂ position."""
    towards = _towards_camera(plain)[wedges["view"]]
    corner = [cell_edges(plain.domain.partition, axis, "pixels")[0] for axis in (0, 1)]
    slopes = -np.where(wedges["axis"][:, None] == 0, towards, towards[:, ::-1]) * wedges["pixel"]
    at_corner = np.broadcast_to(radius, plain.range.shape[:1])[wedges["view"]]
    at_corner = at_corner - towards @ (corner - plain.geometry.translation[:2])
    return np.column_stack([at_corner + slopes[:, 0] / 2, slopes])


def _blur_tables(
    plain: Projector, collimator: Collimator
) -> tuple[float, float, Array, Array, Array]:
    space, centre = plain.domain, plain.geometry.translation[:2]
    reach = np.hypot(*np.maximum(abs(space.min_pt[:2] - centre), abs(space.max_pt[:2] - centre)))
    cell = float(np.diff(plain._rays.edges[:2, 0])[0])
    widest = collimator.sigma(np.max(collimator.radius) + reach)
    if widest > cell * plain.range.shape[1]:
        raise InputError(
            f"The collimator's blur reaches {widest:.3g}, wider than the detector. Check its units."
        )
    sigmas = layer_sigmas(collimator.sigma(np.min(collimator.radius) - reach), widest, cell)
    along = half_kernels(sigmas / space.cell_sides[2] if space.ndim == 3 else 0 * sigmas)
    return collimator.sigma0, collimator.slope, sigmas**2, half_kernels(sigmas / cell), along
