"""A start for limited-angle scans of objects with a mirror symmetry."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import positive, whole
from odlrecon.operators.tomography.filtered_back_projection import FilteredBackProjection
from odlrecon.operators.tomography.projector import as_projector
from odlrecon.preprocessing.support import Outline, slice_sinograms
from odlrecon.solvers.result import Result

_TILTS = np.deg2rad(np.arange(-18, 18.01, 0.1))
_LEAST_OFF_CENTRE = np.deg2rad(4)
_MOST_ASYMMETRY = 0.01  # RMS distance of a tangent from its mirror image, over the object's width
_BODY = 0.3  # of the longest line integral: above a head rest's or a table's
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
        from scipy.ndimage import map_coordinates

        across, index = self.across(space), np.indices(image.shape, float)
        for axis, component in enumerate((np.cos(self.tilt), np.sin(self.tilt))):
            index[axis] -= 2 * across * component / space.cell_sides[axis]
        return map_coordinates(image.astype(np.float64), index, order=order, mode="grid-constant")


class _NoMirror(Exception):
    """Says why a slice is left as it is."""


def symmetric_start(A: Any, y: Any, *, depth: float | None = None, n_refine: int = 3) -> Result:
    """An FBP whose badly measured rim is replaced by its mirror image (Guo et al. 2016).

    A short arc smears the parts of the outline that no ray touches. If the object is symmetric
    about an axis within 15° of y, those parts are copied from the other side. Air is set to zero.
    Where that cannot help, a warning says why, and the air-corrected FBP is returned. A
    parallel-beam stack is treated slice by slice.

    Parameters
    ----------
    A : Projector
    y : array
    depth : float, optional
        The paper's K: how many pixels are copied, from the outline inwards. The default is 11 % of
        the object's width.
    n_refine : int
        How often to add the FBP of the residual and mirror again. That restores the low
        frequencies that a short arc's FBP lacks. The paper has 0.

    Returns
    -------
    Result
        Its parameters give the axis as the line ``x cos(axis_tilt) + y sin(axis_tilt) =
        axis_offset``, and say whether the image was ``mirrored``. In 3-D they are lists.

    Examples
    --------
    >>> geometry = orc.parallel_beam(np.deg2rad(np.arange(140)), 200, 0.5)
    >>> A = orc.Projector(orc.image_space((80, 80)), geometry)
    >>> y = orc.simulate.line_integrals(A, orc.phantoms.shepp_logan(70).moved(shift=(4, 0)))
    >>> round(orc.symmetric_start(A, y).parameters["axis_offset"])
    4
    """
    A = as_projector(A)
    y, space = array_in(A.range, y, "y"), A.domain
    depth = None if depth is None else positive(depth, "depth", or_zero=True)
    inverse = FilteredBackProjection(A)
    image = inverse(y).data
    planes = np.moveaxis(np.atleast_3d(image), 2, 0)
    mirrors: list[_Mirror | None] = []
    refusals = []
    for plane, sinogram in zip(planes, slice_sinograms(A, y), strict=True):
        hull = Outline.of(A._rays, sinogram).hull(space)
        body = Outline.of(A._rays, sinogram, _BODY * float(np.percentile(sinogram, 99)))
        plane *= hull
        try:
            mirrors.append(_Mirror(body, hull, space, depth))
        except _NoMirror as reason:
            mirrors.append(None)
            refusals.append(str(reason))
    if refusals:
        where = "" if space.ndim == 2 else f" in {len(refusals)} of {space.shape[2]} slices"
        warn(f"Nothing was mirrored{where}: {refusals[0]}. The start is the air-corrected FBP.")

    for done in range(whole(n_refine, "n_refine", minimum=0) + 1):
        correction = np.atleast_3d(inverse(y - A(image).data).data if done else 0 * image)
        for z, mirror in enumerate(mirrors):
            if mirror is not None:
                planes[z] = mirror.fill(planes[z] + correction[..., z])

    found = {
        "mirrored": [m is not None for m in mirrors],
        "axis_offset": [m and m.axis.offset for m in mirrors],
        "axis_tilt": [m and m.axis.tilt for m in mirrors],
        "depth": [m and m.depth for m in mirrors],
    }
    parameters = {name: column[0] if space.ndim == 2 else column for name, column in found.items()}  # type: ignore[index]
    return Result(image=image, space=space, parameters=parameters)


class _Directions:
    """Which outward normals of the outline were measured, by a ray that touches it there."""

    def __init__(self, outline: Outline) -> None:
        angles = np.arctan2(outline.normals[:, 1], outline.normals[:, 0])
        if len(angles) < 12:
            raise _NoMirror("too little of the outline is in sight")
        order = np.argsort(angles)
        self.angles, self.distances = angles[order], outline.distances[order]
        steps = np.diff(self.angles, append=self.angles[0] + 2 * np.pi)
        gaps = steps > max(4 * np.percentile(steps, 80), np.deg2rad(3))
        if not gaps.any():
            raise _NoMirror("the scan misses no direction")
        self._half_widths = steps[gaps] / 2
        self._middles = self.angles[gaps] + self._half_widths

    def quality(self, angles: Array) -> Array:
        """The angle from each normal to the nearest gap. It is negative inside one."""
        apart = np.abs((angles[..., None] - self._middles + np.pi) % (2 * np.pi) - np.pi)
        return np.min(apart - self._half_widths, axis=-1)

    def gain(self, angles: Array, tilt: float) -> Array:
        """How much better each normal's mirror image is measured."""
        return self.quality(np.pi + 2 * tilt - angles) - self.quality(angles)


def _find_axis(seen: _Directions, pixel: float) -> _Axis:
    """Equation 1, on tangents in place of contour points, for the tilt that fits best.

    The midpoints of mirrored pairs of tangents lie on the axis. Tangents come straight from the
    data, while the FBP's contour is bent by the missing views.
    """
    directions, distances = seen.angles, seen.distances
    width = 2 * float(distances.mean())
    fits = []
    for tilt in _TILTS:
        mirrored = (2 * tilt - directions) % (2 * np.pi) - np.pi
        paired = seen.quality(mirrored) >= 0
        if paired.sum() >= 8:
            apart = (distances - np.interp(mirrored, directions, distances, period=2 * np.pi))[
                paired
            ]
            lever = 2 * np.cos(directions[paired] - tilt)
            offset = float(apart @ lever / (lever @ lever))
            fits.append((float(np.mean((apart - offset * lever) ** 2)), offset, float(tilt)))
    if not fits:
        raise _NoMirror("the arc shows no two sides that could be compared")
    # A round outline fits any tilt, so lean a little towards none.
    misfit, offset, tilt = min(fits, key=lambda fit: fit[0] * (1 + 3 * fit[2] ** 2))
    if misfit**0.5 > max(_MOST_ASYMMETRY * width, 0.5 * pixel):
        raise _NoMirror("the outline is not symmetric about an axis within 15° of y")
    if seen.gain(np.linspace(-np.pi, np.pi, 360), tilt).max() < 2 * _LEAST_OFF_CENTRE:
        raise _NoMirror("the arc is centred on the symmetry axis, so both sides are measured alike")
    return _Axis(offset, round(tilt, 9) + 0)


class _Mirror:
    """Replaces the rim of one slice wherever its mirror image is better measured."""

    def __init__(self, body: Outline, hull: Array, space: Space, depth: float | None) -> None:
        from scipy.ndimage import distance_transform_edt, gaussian_filter

        self.space, self.hull, seen = space, hull, _Directions(body)
        self.axis = axis = _find_axis(seen, float(space.cell_sides[:2].max()))
        inside = body.hull(space)
        inside &= axis.mirror(inside, space, 1) > 0.25
        if not inside.any():
            raise _NoMirror("the object is not on the grid")
        pixel = space.cell_sides[:2] / space.cell_sides[0]
        width = 2 * float(np.abs(axis.across(space)[inside]).max() / space.cell_sides[0])
        self.depth = round(_DEPTH * width, 1) if depth is None else depth
        below = distance_transform_edt(np.pad(inside, 1), sampling=pixel)[1:-1, 1:-1]
        below -= distance_transform_edt(~inside, sampling=pixel)
        inward = np.gradient(gaussian_filter(below, 0.02 * width / pixel), *pixel)
        worse = seen.gain(np.arctan2(-inward[1], -inward[0]), axis.tilt) > 0
        self.replaced = worse & (below <= self.depth)

    def fill(self, plane: Array) -> Array:
        mirrored = self.axis.mirror(plane * self.hull, self.space, 3)
        return self.hull * np.where(self.replaced, mirrored, plane)
