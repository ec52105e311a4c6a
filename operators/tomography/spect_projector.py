"""The SPECT projector."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from odlrecon.operators.algebra.base import LinearArrayOperator
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.compiled import in_parallel
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.places import grid_of, place_of
from odlrecon.operators.support.types import Array, ArrayLike, Geometry, Space
from odlrecon.operators.tomography.collimator import Collimator, half_kernels, layer_sigmas
from odlrecon.operators.tomography.kernels.rays import cell_edges
from odlrecon.operators.tomography.kernels.spect_kernels import Blur, trace_views
from odlrecon.operators.tomography.kernels.stack import StackProjection
from odlrecon.operators.tomography.projector import Projector, Views, view_index
from odlrecon.operators.tomography.resampling import lies_on, resampled


class SPECTProjector(LinearArrayOperator):
    """A parallel-hole gamma camera: ``(Ax)ᵢ = Σⱼ aᵢⱼ exp(−∫ μ) xⱼ``, blurred according to depth.

    The weights aᵢⱼ are those of `Projector`. Without attenuation and a collimator, the two
    operators are equal. The integral of μ runs from the voxel to the camera. The camera is on the
    detector's side, which is +y at angle 0. The adjoint is exact.

    Parameters
    ----------
    space : odl.DiscretizedSpace
        The uniform grid of the activity image, such as `image_space` gives.
    geometry : Geometry
        The scan, from `parallel_beam`, in 2-D or 3-D.
    attenuation : array-like, optional
        The attenuation coefficient μ per unit length. Water has 0.0154/mm at 140 keV. It must be on
        the same grid, unless both grids know their place in the patient. Small negative values
        count as zero. The default is no attenuation.
    collimator : Collimator, optional
        The blur, which grows with the distance from the camera. The default is no blur. If its
        radius puts the camera inside the body of the attenuation map, there is a warning.

    Examples
    --------
    >>> space, geometry = orc.image_space((9, 9), 10), orc.parallel_beam([0.0], 9, 10)
    >>> A = orc.SPECTProjector(space, geometry, attenuation=np.full((9, 9), 0.01))
    >>> round(float(A(space.one()).data[0, 4]))  # (1 − exp(−0.9)) / 0.01
    59
    """

    symbol = "A"
    _settled = ("collimator",)

    def __init__(
        self,
        space: Space,
        geometry: Geometry,
        *,
        attenuation: ArrayLike | None = None,
        collimator: Collimator | None = None,
    ) -> None:
        plain = Projector(space, geometry)
        if plain.rays.divergent:
            raise InputError("Only parallel-hole collimators are modelled. Use parallel_beam.")
        if collimator is not None:
            if not isinstance(collimator, Collimator):
                raise InputError("collimator must be a Collimator(sigma0, slope, radius).")
            radii = np.size(collimator.radius)
            views = plain.range.shape[0]
            if radii not in (1, views):
                raise InputError(f"The collimator has {radii} radii for {views} views.")
        self.attenuation = None if attenuation is None else _checked_map(attenuation, space)
        self.collimator = collimator
        self._blur = _blur_tables(plain, collimator or Collimator(0, 0, 1))
        self._set_up(plain)
        if self.attenuation is not None and collimator is not None:
            _check_orbit(self.attenuation, plain, collimator.radius)

    def _set_up(self, plain: Projector) -> None:
        super().__init__(plain.domain, plain.range)
        self._plain = plain
        self._stack = plain._projection if isinstance(plain._projection, StackProjection) else None
        self._plane = plain._plane
        radius = self.collimator.radius if self.collimator else 0
        self._depths = _depths(plain, self._plane.wedges, radius)

    @property
    def geometry(self) -> Geometry:
        """The geometry of the scan."""
        return self._plain.geometry

    def subset(self, views: Views) -> SPECTProjector:
        """The projector of some views: ``A.subset(views)(x)`` is ``A(x).data[views]``.

        Parameters
        ----------
        views : slice, or array-like of int or bool
            The views to keep: a slice, a mask, or increasing indices without repeats.

        Returns
        -------
        SPECTProjector
            A projector with the same grid, attenuation and blur, and only those views.

        Examples
        --------
        >>> A = orc.SPECTProjector(orc.image_space((8, 8)), orc.parallel_beam([0, 1, 2], 8, 1))
        >>> A.subset([0, 2]).geometry.angles.tolist()
        [0.0, 2.0]
        """
        index = view_index(views, self.range.shape[0])
        subset = SPECTProjector.__new__(SPECTProjector)
        subset.attenuation = self.attenuation
        subset._blur = self._blur
        collimator = self.collimator
        if collimator is not None and np.size(collimator.radius) > 1:
            collimator = replace(collimator, radius=np.asarray(collimator.radius)[index])
        subset.collimator = collimator
        subset._set_up(self._plain.subset(index))
        return subset

    def _apply(self, x: Array) -> Array:
        if self.attenuation is None and self.collimator is None:
            return self._plain._apply(x)
        x = x if self._plain._coverage is None else x * self._plain._coverage
        data = np.zeros((*self._plane.data_shape, np.atleast_3d(x).shape[2]), x.dtype)

        def project(start: int, stop: int) -> None:
            self._trace(x, data, slice(start, stop), transpose=False)

        in_parallel(project, len(self._depths), len(self._depths) * x.size)
        return data[..., 0] if self._stack is None else self._stack.slices_to_rows(data)

    def _apply_transpose(self, y: Array) -> Array:
        if self.attenuation is None and self.collimator is None:
            return self._plain._apply_transpose(y)
        data = y[..., None] if self._stack is None else self._stack.rows_to_slices(y)
        images = {}

        def back_project(start: int, stop: int) -> None:
            images[start] = np.zeros(self.domain.shape, y.dtype)  # each thread has its own
            self._trace(images[start], data, slice(start, stop), transpose=True)

        in_parallel(back_project, len(self._depths), len(self._depths) * self.domain.size)
        total, *others = (images[start] for start in sorted(images))
        for other in others:
            total += other
        return total if self._plain._coverage is None else total * self._plain._coverage

    def _trace(self, image: Array, data: Array, part: slice, transpose: bool) -> None:
        """Add the projection by some wedges to ``data``, or its transpose to ``image``."""
        plane = self._plane
        columns = (-1, data.shape[2])
        mu = np.empty(0) if self.attenuation is None else self.attenuation
        mu = mu.astype(image.dtype, copy=False).reshape(columns)
        trace_views(
            image.reshape(columns),
            mu,
            plane.image_shape,
            plane.wedges[part],
            plane.edges,
            self._depths[part],
            self._blur,
            data,
            transpose,
        )

    def __repr__(self) -> str:
        shapes = f"{self.domain.shape} -> {self.range.shape}"
        models = [name for name in ("attenuation", "collimator") if getattr(self, name) is not None]
        return f"SPECTProjector({', '.join([shapes, *models])})"


def _checked_map(attenuation: ArrayLike, space: Space) -> Array:
    """The attenuation map as an array, after checks of its grid and its unit."""
    mu = as_array(attenuation, "attenuation", dtype=space.dtype)
    own = grid_of(attenuation)
    if not lies_on(attenuation, space):
        if place_of(own) is None or place_of(space) is None:
            found = f"{mu.shape} of {own.cell_sides}" if hasattr(own, "cell_sides") else mu.shape
            raise InputError(
                f"The attenuation map is on another grid: shape {found}, against the image's "
                f"{space.shape} of {space.cell_sides}. Use resample(map, space)."
            )
        mu = resampled(mu, own, space, extend_z=True)
    per_pixel = mu * float(space.cell_sides[0])
    too_large = np.abs(per_pixel).max() > 20
    too_negative = -mu.min() > 0.5 * mu.max() + 1e-30
    if too_large and mu.min() >= 0:
        raise InputError(
            f"The attenuation map reaches {mu.max():.4g}, which is far too much, unless it is in HU. "
            "Scale it to μ per unit length. Water has 0.0154/mm at 140 keV."
        )
    if too_large or too_negative:
        raise InputError(
            f"The attenuation map runs from {mu.min():.4g} to {mu.max():.4g}, which looks like HU. "
            "Give μ per unit length, such as attenuation_from_ct(image, energy=140) in 1/mm."
        )
    thickest = float(per_pixel.sum(axis=0).max())
    if thickest > 15:
        warn(
            f"The attenuation map lets only exp(−{thickest:.0f}) through. Is it in 1/cm, and the "
            "grid in mm?"
        )
    return np.maximum(mu, 0)


def _check_orbit(mu: Array, plain: Projector, radius: float | Array) -> None:
    """Warn if the camera's face lies well inside the body."""
    space = plain.domain
    body, half_thickness = _body(mu, space.cell_sides[:2])
    if not body.any():
        return
    points = space.min_pt[:2] + (np.argwhere(body) + 0.5) * space.cell_sides[:2]
    points -= plain.geometry.translation[:2]
    reach = np.array([np.max(points @ towards) for towards in _towards_camera(plain)])
    inside = reach - radius
    # A couch that touches the body adds to it, but only in some views.
    margins = np.maximum(np.multiply([0.1, 0.35], half_thickness), 2 * space.cell_sides[:2].max())
    if np.median(inside) > margins[0] or inside.max() > margins[1]:
        view = int(inside.argmax())
        warn(
            f"The camera lies inside the body: in view {view} its radius is "
            f"{reach[view] - inside[view]:.4g}, but the attenuation map reaches {reach[view]:.4g}. "
            "Give the radius from the rotation axis to the camera's face, in the unit of the pixel size."
        )


def _body(mu: Array, cell: Array) -> tuple[Array, float]:
    """The mask of the body in the map's middle slice, and half its thickness.

    The body is the thickest piece, without thin parts such as a couch.
    """
    from scipy import ndimage

    slices = np.atleast_3d(mu)
    masses = np.einsum("xyz,xyz->z", slices, slices)
    middle, heaviest = (
        ndimage.uniform_filter(slices[..., z], 5) for z in (len(masses) // 2, masses.argmax())
    )
    # This is half the typical value. The camera may pass the neck, and not the shoulders.
    level = 0.5 * np.sum(heaviest**2, dtype=float) / (heaviest.sum(dtype=float) or 1)
    solid = ndimage.binary_fill_holes((middle if middle.max() > level else heaviest) > level)
    depth = ndimage.distance_transform_edt(np.pad(solid, 1), cell)[1:-1, 1:-1]
    thin = 0.3 * depth.max()
    pieces = ndimage.label(depth > thin)[0]
    core = pieces == pieces.flat[depth.argmax()]
    return solid & (ndimage.distance_transform_edt(~core, cell) <= thin), float(depth.max())


def _towards_camera(plain: Projector) -> Array:
    """For each view, the unit vector along the rays that points to the camera."""
    rays = plain.rays
    direction = -rays.source[:, :2]
    side = np.sum((rays.frame[:, 0] - plain.geometry.translation[:2]) * direction, axis=1)
    return direction * np.where(side < 0, -1, 1)[:, None]


def _depths(plain: Projector, wedges: Array, radius: float | Array) -> Array:
    """For each wedge, (c₀, c₁, c₂). A point is c₀ + c₁ line + c₂ position from the camera's face."""
    towards = _towards_camera(plain)[wedges["view"]]
    corner = [cell_edges(plain.domain.partition, axis, "pixels")[0] for axis in (0, 1)]
    slopes = -np.where(wedges["axis"][:, None] == 0, towards, towards[:, ::-1]) * wedges["pixel"]
    at_corner = np.broadcast_to(radius, plain.range.shape[:1])[wedges["view"]]
    at_corner = at_corner - towards @ (corner - plain.geometry.translation[:2])
    return np.column_stack([at_corner + slopes[:, 0] / 2, slopes])


def _blur_tables(plain: Projector, collimator: Collimator) -> Blur:
    """The blur of each layer, from the nearest voxel's to the farthest voxel's."""
    space = plain.domain
    centre = plain.geometry.translation[:2]
    corner = np.maximum(abs(space.min_pt[:2] - centre), abs(space.max_pt[:2] - centre))
    reach = np.hypot(*corner)
    cell = float(np.diff(plain.rays.edges[:2, 0])[0])
    depths = np.min(collimator.radius) - reach, np.max(collimator.radius) + reach
    widest = collimator.sigma(depths[1])
    if widest > cell * plain.range.shape[1]:
        raise InputError(
            f"The collimator's blur reaches {widest:.3g}, wider than the detector. Check its units."
        )
    of_holes = replace(collimator, intrinsic=0)
    sigmas = layer_sigmas(of_holes.sigma(depths[0]), of_holes.sigma(depths[1]), cell)
    totals = np.hypot(sigmas, collimator.intrinsic)  # this adds the same to each layer's variance
    across = half_kernels(totals / cell)
    along = half_kernels(totals / space.cell_sides[2] if space.ndim == 3 else np.zeros_like(sigmas))
    return collimator.sigma0, collimator.slope, sigmas**2, across, along
