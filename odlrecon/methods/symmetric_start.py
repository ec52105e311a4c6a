"""A first image for limited-angle scans of objects with a mirror symmetry."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array, ArrayLike, Operator, Space
from odlrecon.operators.support.validation import one_of, positive, whole
from odlrecon.operators.tomography.filtered_back_projection import FilteredBackProjection
from odlrecon.operators.tomography.forward_model import require_scan
from odlrecon.operators.tomography.kernels.rays import row_edges
from odlrecon.operators.tomography.projector import Projector
from odlrecon.preprocessing.bare_scan import bare_scan
from odlrecon.preprocessing.support import Outline, slice_sinograms
from odlrecon.solvers.result import Result

_AXES = {"vertical": 0.0, "horizontal": np.pi / 2}  # their tilts
_LEANS = np.deg2rad(np.arange(-18, 18.01, 0.1))  # the angles from such an axis that are tried
_LEAN_PENALTY = 3  # per radian squared
_LEAST_OFF_CENTRE = np.deg2rad(4)  # the angle between the axis and the middle of the scan's arc
_MOST_ASYMMETRY = 0.01  # RMS distance of a tangent from its mirror image, over the object's width
_FEWEST_TANGENTS = 12
_FEWEST_PAIRS = 8  # of a tangent and its mirror image
_BODY = 0.3  # of the longest line integral: more than a head rest or a table gives
_DEPTH = 0.11  # of the object's width: 20 pixels in the paper's set-up


@dataclass(frozen=True)
class _Axis:
    """The line ``x cos(tilt) + y sin(tilt) = offset``."""

    offset: float
    tilt: float

    def across(self, space: Space) -> Array:
        """Each pixel's signed distance from the axis."""
        x, y = np.ix_(*space.grid.coord_vectors[:2])
        return x * np.cos(self.tilt) + y * np.sin(self.tilt) - self.offset

    def mirror(self, image: Array, space: Space, order: int) -> Array:
        """The image mirrored about the axis, by spline interpolation of this order."""
        from scipy.ndimage import map_coordinates

        across = self.across(space)
        index = np.indices(image.shape, float)
        for axis, component in enumerate((np.cos(self.tilt), np.sin(self.tilt))):
            index[axis] -= 2 * across * component / space.cell_sides[axis]
        return map_coordinates(image.astype(np.float64), index, order=order, mode="grid-constant")


class _NoMirror(Exception):
    """A slice cannot be mirrored. The message says why."""


def symmetric_start(
    A: Operator,
    y: ArrayLike,
    *,
    depth: float | None = None,
    n_refine: int = 3,
    axis: Literal["auto", "vertical", "horizontal"] = "auto",
) -> Result:
    """Make a first image for a limited-angle scan of a symmetric object (Guo et al. 2016).

    The FBP of a short arc blurs the parts of the outline to which no ray is tangent. If the object
    is symmetric about an axis within 15° of y or x, those parts are copied from the other side. Air
    is set to zero. If mirroring cannot help, a warning says why, and the result is the FBP with its
    air set to zero. A volume, from a parallel or a cone beam, is treated slice by slice.

    Parameters
    ----------
    A : Projector
        The scan's projector.
    y : array-like
        The line integrals, in the shape of ``A.range``.
    depth : float, optional
        The paper's K: how many pixels are copied, from the outline inwards. The default is 11 % of
        the object's width.
    n_refine : int, default 3
        How often to add the FBP of the residual and mirror again. That restores the low
        frequencies that the FBP of a short arc lacks. The paper uses 0.
    axis : {"auto", "vertical", "horizontal"}, default "auto"
        Whether the axis is near y or near x. "auto" takes a vertical axis if one fits the outline,
        and otherwise a horizontal one. An ellipse fits both, so name the axis for a head on its side.

    Returns
    -------
    Result
        The image, to pass as ``x0``. Its ``parameters`` say whether it was ``mirrored``, and to what
        ``depth``. They give the axis as the line ``x cos(axis_tilt) + y sin(axis_tilt) =
        axis_offset``, with the tilt in radians. In 3-D each is a list with one entry per slice.

    Examples
    --------
    >>> geometry = orc.parallel_beam(np.deg2rad(np.arange(140)), 200, 0.5)
    >>> A = orc.Projector(orc.image_space((80, 80)), geometry)
    >>> y = orc.simulate.line_integrals(A, orc.phantoms.shepp_logan(70).moved(shift=(4, 0)))
    >>> round(orc.symmetric_start(A, y).parameters["axis_offset"])
    4
    """
    require_scan(A).require_invertible()
    A, y = bare_scan(A, y)
    space = A.domain
    depth = None if depth is None else positive(depth, "depth", or_zero=True)
    names = list(_AXES) if one_of(axis, "axis", ["auto", *_AXES]) == "auto" else [str(axis)]
    fbp = FilteredBackProjection(A)
    image = fbp(y).data
    planes = np.moveaxis(np.atleast_3d(image), 2, 0)  # a view: writing to it changes the image

    # 1. In each slice, set the air to zero and find the axis.
    mirrors: list[_Mirror | None] = []
    refusals = []
    is_cone = space.ndim == 3 and A.rays.divergent
    sinograms = _cone_sinograms(A, y) if is_cone else slice_sinograms(A, y)
    for plane, sinogram in zip(planes, sinograms, strict=True):
        hull = Outline.of(A.rays, sinogram).hull(space)
        body = Outline.of(A.rays, sinogram, _BODY * float(np.percentile(sinogram, 99)))
        plane *= hull
        try:
            mirrors.append(_Mirror(body, hull, space, depth, names))
        except _NoMirror as reason:
            mirrors.append(None)
            if space.ndim == 2 or sinogram.max() > _BODY * y.max():  # air has nothing to mirror
                refusals.append(str(reason))
    if refusals:
        where = "" if space.ndim == 2 else f" in {len(refusals)} of {space.shape[2]} slices"
        warn(
            f"Nothing was mirrored{where}: {refusals[0]}. The start there is the air-corrected FBP."
        )

    # 2. Mirror. Then add the FBP of the residual and mirror again, n_refine times.
    for refinement in range(whole(n_refine, "n_refine", minimum=0) + 1):
        correction = 0 * image if refinement == 0 else fbp(y - A(image).data).data
        correction = np.atleast_3d(correction)
        for z, mirror in enumerate(mirrors):
            if mirror is not None:
                planes[z] = mirror.fill(planes[z] + correction[..., z])

    found: dict[str, list[float | None]] = {
        "mirrored": [m is not None for m in mirrors],
        "axis_offset": [None if m is None else m.axis.offset for m in mirrors],
        "axis_tilt": [None if m is None else m.axis.tilt for m in mirrors],
        "depth": [None if m is None else m.depth for m in mirrors],
    }
    parameters = {name: column[0] if space.ndim == 2 else column for name, column in found.items()}
    return Result(image=image, space=space, parameters=parameters)


def _cone_sinograms(A: Projector, y: Array) -> Iterator[Array]:
    """A fan-beam sinogram for each slice, good enough to find its outline.

    It holds the rays that cross the slice where they pass nearest to the rotation axis. That is
    about where a ray touches the outline.
    """
    from scipy.ndimage import map_coordinates

    geometry, rays = A.geometry, A.rays
    cells, directions = rays.through((rays.edges[1:] + rays.edges[:-1]) / 2)
    source = geometry.src_position(geometry.angles)[:, None]
    to_axis = np.sum((geometry.translation[:2] - source[..., :2]) * directions, axis=-1)
    magnification = np.linalg.norm(cells - source[..., :2], axis=-1) / to_axis
    edges = row_edges(geometry)
    bottom = geometry.det_refpoint(geometry.angles)[:, 2:] + edges[0]
    for z in A.domain.grid.coord_vectors[2]:
        height = source[..., 2] + magnification * (z - source[..., 2])
        row = (height - bottom) / (edges[1] - edges[0]) - 0.5
        yield map_coordinates(y, [*np.indices(row.shape), row], order=1, mode="nearest")


class _Directions:
    """The outward normals of the outline at which a ray is tangent, and the gaps between them."""

    def __init__(self, outline: Outline) -> None:
        angles = np.arctan2(outline.normals[:, 1], outline.normals[:, 0])
        if len(angles) < _FEWEST_TANGENTS:
            raise _NoMirror("too little of the outline is in sight")
        order = np.argsort(angles)
        self.angles = angles[order]
        self.distances = outline.distances[order]
        steps = np.diff(self.angles, append=self.angles[0] + 2 * np.pi)
        gaps = steps > max(4 * np.percentile(steps, 80), np.deg2rad(3))
        if not gaps.any():
            raise _NoMirror("the scan misses no direction")
        self._half_widths = steps[gaps] / 2
        self._middles = self.angles[gaps] + self._half_widths

    def quality(self, angles: Array) -> Array:
        """The angle from each normal to the nearest gap. It is negative inside one."""
        difference = angles[..., None] - self._middles
        apart = np.abs((difference + np.pi) % (2 * np.pi) - np.pi)  # wrapped to at most π
        return np.min(apart - self._half_widths, axis=-1)

    def gain(self, angles: Array, tilt: float) -> Array:
        """How much better each normal's mirror image is measured."""
        return self.quality(np.pi + 2 * tilt - angles) - self.quality(angles)


class _Fit(NamedTuple):
    misfit: float  # the mean squared distance of a tangent from its mirror image
    offset: float
    lean: float


def _find_axis(seen: _Directions, pixel: float, names: list[str]) -> _Axis:
    """The first of these kinds of axis about which the outline is symmetric."""
    width = 2 * float(seen.distances.mean())
    for name in names:
        misfit, offset, lean = _best_fit(seen, _AXES[name])
        if misfit**0.5 <= max(_MOST_ASYMMETRY * width, 0.5 * pixel):
            break
    else:
        kinds = " or ".join(names)
        raise _NoMirror(f"the outline is not symmetric about an axis within 15° of {kinds}")
    tilt = _AXES[name] + lean
    if seen.gain(np.linspace(-np.pi, np.pi, 360), tilt).max() < 2 * _LEAST_OFF_CENTRE:
        raise _NoMirror("the arc is centred on the symmetry axis, so both sides are measured alike")
    return _Axis(offset, round(tilt, 9) + 0)  # adding 0 turns -0.0 into 0.0


def _best_fit(seen: _Directions, near: float) -> _Fit:
    """The best axis near this tilt, by the paper's equation 1 with tangents for contour points.

    The midpoints of mirrored pairs of tangents lie on the axis. Tangents come straight from the
    data, while the FBP's contour is bent by the missing views.
    """
    directions = seen.angles
    distances = seen.distances
    fits = []
    for lean in _LEANS:
        tilt = near + lean
        mirrored = (2 * tilt - directions) % (2 * np.pi) - np.pi
        paired = seen.quality(mirrored) >= 0
        if paired.sum() >= _FEWEST_PAIRS:
            # For a symmetric outline, difference = offset · factor. Fit that by least squares.
            mirrored_distances = np.interp(mirrored, directions, distances, period=2 * np.pi)
            difference = (distances - mirrored_distances)[paired]
            factor = 2 * np.cos(directions[paired] - tilt)
            offset = float(difference @ factor / (factor @ factor))
            misfit = float(np.mean((difference - offset * factor) ** 2))
            fits.append(_Fit(misfit, offset, float(lean)))
    if not fits:
        raise _NoMirror("the arc shows no two sides that could be compared")
    # A round outline fits any tilt, so prefer a small lean slightly.
    return min(fits, key=lambda fit: fit.misfit * (1 + _LEAN_PENALTY * fit.lean**2))


class _Mirror:
    """Replaces the rim of one slice wherever its mirror image is better measured."""

    def __init__(
        self, body: Outline, hull: Array, space: Space, depth: float | None, names: list[str]
    ) -> None:
        from scipy.ndimage import distance_transform_edt, gaussian_filter

        self.space = space
        self.hull = hull
        seen = _Directions(body)
        self.axis = _find_axis(seen, float(space.cell_sides[:2].max()), names)

        # The object is the part of its hull that also lies in the hull's mirror image.
        inside = body.hull(space)
        inside &= self.axis.mirror(inside, space, 1) > 0.25
        if not inside.any():
            raise _NoMirror("the object is not on the grid")
        pixel = space.cell_sides[:2] / space.cell_sides[0]  # lengths are now in pixels along x
        half_width = np.abs(self.axis.across(space)[inside]).max()
        width = 2 * float(half_width / space.cell_sides[0])
        self.depth = round(_DEPTH * width, 1) if depth is None else depth

        # Each pixel's depth below the outline. Its gradient points inwards, along the normal.
        below = distance_transform_edt(np.pad(inside, 1), sampling=pixel)[1:-1, 1:-1]
        below -= distance_transform_edt(~inside, sampling=pixel)
        inward = np.gradient(gaussian_filter(below, 0.02 * width / pixel), *pixel)
        outward_angles = np.arctan2(-inward[1], -inward[0])
        mirror_is_better = seen.gain(outward_angles, self.axis.tilt) > 0
        self.replaced = mirror_is_better & (below <= self.depth)

    def fill(self, plane: Array) -> Array:
        """The slice with its rim replaced, and its air set to zero."""
        mirrored = self.axis.mirror(plane * self.hull, self.space, 3)
        return self.hull * np.where(self.replaced, mirrored, plane)
