"""Objects made of uniform shapes, which can be drawn on a grid and integrated exactly."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from odlrecon.operators.support.arrays import as_array, require_space
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import finite, whole

Lengths: TypeAlias = Sequence[float] | Array
"""Lengths along x and y, or along x, y and z."""

_DEFAULT_OVERSAMPLE = {2: 4, 3: 2}  # by the number of axes
_TINY = 1e-100  # avoids a division by zero for a line that is parallel to a face


@dataclass(frozen=True)
class _Shape:
    """One uniform shape.

    In its own coordinates, it is a unit ball along the first ``round_axes`` axes, and reaches from
    −1 to 1 along the others. So ``round_axes`` is 0 for a box, 2 for a cylinder and 3 for an
    ellipsoid.
    """

    value: float
    center: Array
    radii: Array  # the third is infinite for a 2-D shape
    rotation: float
    round_axes: int

    def scaled(self, x: Array, y: Array, z: Array | float = 0.0) -> list[Array]:
        """A vector in the shape's own coordinates."""
        cos, sin = np.cos(self.rotation), np.sin(self.rotation)
        turned = (x * cos + y * sin, y * cos - x * sin, z)
        return [value / radius for value, radius in zip(turned, self.radii, strict=True)]

    def contains(self, *offsets: Array) -> Array:
        """Whether the points at these offsets from the centre are inside."""
        scaled = self.scaled(*offsets)
        inside = sum((u**2 for u in scaled[: self.round_axes]), start=np.zeros(())) <= 1
        for u in scaled[self.round_axes :]:
            inside = inside & (np.abs(u) <= 1)
        return inside

    def chords(self, points: Array, directions: Array) -> Array:
        """The length of each line inside the shape."""
        offsets = points - self.center[: points.shape[-1]]
        starts = self.scaled(*np.moveaxis(offsets, -1, 0))
        speeds = self.scaled(*np.moveaxis(directions, -1, 0))
        # The shape is the intersection of one unit ball in each of these groups of axes.
        groups = [list(range(self.round_axes))] if self.round_axes else []
        groups += [[axis] for axis in range(self.round_axes, 3)]
        enter, leave = np.array(-np.inf), np.array(np.inf)
        for axes in groups:
            speed_squared = sum(speeds[a] ** 2 for a in axes) + _TINY
            middle = -sum(starts[a] * speeds[a] for a in axes) / speed_squared
            distance_squared = sum((starts[a] + middle * speeds[a]) ** 2 for a in axes)
            half_chord = np.sqrt(np.maximum(1 - distance_squared, 0) / speed_squared)
            enter = np.maximum(enter, middle - half_chord)
            leave = np.minimum(leave, middle + half_chord)
        return np.maximum(leave - enter, 0)

    def pixels_near(self, space: Space) -> tuple[slice, ...]:
        """A box of pixels that holds the whole shape."""
        in_plane = np.hypot(*self.radii[:2])
        reach = [in_plane, in_plane, self.radii[2]]
        window = []
        for axis, nodes in enumerate(space.grid.coord_vectors):
            low = self.center[axis] - reach[axis] - space.cell_sides[axis]
            high = self.center[axis] + reach[axis] + space.cell_sides[axis]
            window.append(slice(*np.searchsorted(nodes, [low, high])))
        return tuple(window)

    def hits(self, space: Space, window: tuple[slice, ...], n: int) -> Array:
        """For each pixel of the window, how many of its ``n`` × ``n`` (× ``n``) points are inside."""
        axes = range(space.ndim)
        nodes = space.grid.coord_vectors
        pixels = np.ix_(*(nodes[a][window[a]] - self.center[a] for a in axes))
        within_pixel = ((np.arange(n) + 0.5) / n - 0.5) * space.cell_sides[:, None]
        hits = np.zeros([x.size for x in pixels], np.int32)
        for point in np.ndindex(*[n] * space.ndim):
            offsets = [pixels[a] + within_pixel[a, point[a]] for a in axes]
            if space.ndim == 2:
                offsets.append(-self.center[2])  # the plane z = 0
            hits += self.contains(*offsets)
        return hits


@dataclass(frozen=True, eq=False, repr=False)
class Phantom:
    """A sum of uniform shapes. Build one from `disc`, `ellipse`, `cylinder` and `box`.

    Phantoms add with ``+`` and scale with ``*``. A 2-D shape extends without end along z, and a
    2-D space shows the plane z = 0. Where shapes overlap, their values add.

    Attributes
    ----------
    regions : mapping of str to Phantom
        Named regions of interest. They add nothing to the image, and `rois` gives their masks.

    Examples
    --------
    >>> ring = orc.phantoms.disc(10) + orc.phantoms.disc(8, value=-1)
    >>> float(ring.image(orc.image_space((32, 32)))[16, 16])
    0.0
    """

    _shapes: tuple[_Shape, ...] = ()
    regions: Mapping[str, Phantom] = field(default_factory=dict, kw_only=True)

    def __add__(self, other: Phantom) -> Phantom:
        return Phantom(self._shapes + other._shapes, regions={**self.regions, **other.regions})

    def __mul__(self, factor: float) -> Phantom:
        factor = finite(factor, "The factor")
        shapes = tuple(replace(shape, value=factor * shape.value) for shape in self._shapes)
        return replace(self, _shapes=shapes)

    __rmul__ = __mul__

    def moved(self, *, shift: Lengths = (0, 0), rotation: float = 0) -> Phantom:
        """Rotate the phantom about the z axis, and then shift it.

        Parameters
        ----------
        shift : sequence of float, default (0, 0)
            The shift along x and y, or along x, y and z.
        rotation : float, default 0
            The angle in radians, counter-clockwise.

        Returns
        -------
        Phantom
            A new phantom. Its regions have moved with it.

        Examples
        --------
        >>> spot = orc.phantoms.disc(0.5).moved(shift=(1, 0))
        >>> spot.image(orc.image_space((3, 1)), oversample=1).tolist()
        [[0.0], [0.0], [1.0]]
        """
        cos = np.cos(finite(rotation, "rotation"))
        sin = np.sin(rotation)
        turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        offset = _triple(shift, 0, "shift")
        shapes = (
            replace(s, center=turn @ s.center + offset, rotation=s.rotation + rotation)
            for s in self._shapes
        )
        regions = {
            name: r.moved(shift=shift, rotation=rotation) for name, r in self.regions.items()
        }
        return Phantom(tuple(shapes), regions=regions)

    def image(self, space: Space, *, oversample: int | None = None) -> Array:
        """Draw the phantom on a grid.

        Parameters
        ----------
        space : Space
            A 2-D or 3-D grid, such as `image_space` gives.
        oversample : int, optional
            Each pixel is the mean over this many points along each of its sides. The default is 4
            in 2-D and 2 in 3-D.

        Returns
        -------
        ndarray
            The image, with the shape and dtype of ``space``.

        Examples
        --------
        >>> orc.phantoms.box((1, 1)).image(orc.image_space((3, 1))).tolist()
        [[0.5], [1.0], [0.5]]
        """
        require_space(space)
        if space.ndim not in (2, 3):
            raise InputError(f"A phantom needs a 2-D or 3-D space, not one of shape {space.shape}.")
        if oversample is None:
            oversample = _DEFAULT_OVERSAMPLE[space.ndim]
        n = whole(oversample, "oversample")
        image = np.zeros(space.shape)
        for shape in self._shapes:
            window = shape.pixels_near(space)
            image[window] += shape.value / n**space.ndim * shape.hits(space, window, n)
        largest = max((abs(shape.value) for shape in self._shapes), default=0)
        image[np.abs(image) < 1e-12 * largest] = 0  # values that were meant to cancel
        return image.astype(space.dtype)

    def rois(self, space: Space) -> dict[str, Array]:
        """Make a mask for each of the phantom's regions of interest (ROIs).

        Parameters
        ----------
        space : Space
            A 2-D or 3-D grid, such as `image_space` gives.

        Returns
        -------
        dict of str to ndarray
            For each name, a boolean image. It is true where a pixel's centre is in the region.

        Examples
        --------
        >>> rois = orc.phantoms.line_pairs(60).rois(orc.image_space((8, 8), 20))
        >>> int(rois["background"].sum())
        4
        """
        return {
            name: region.image(space, oversample=1) > 0 for name, region in self.regions.items()
        }

    def _line_integrals(self, points: Array, directions: Array) -> Array:
        """The integrals along whole lines, each given by a point and a unit direction in 2-D or 3-D."""
        if points.shape[-1] == 2:
            zeros = np.zeros(points.shape[:2])
            points = np.dstack([points, zeros])
            directions = np.dstack([directions, zeros])
        total = np.zeros(points.shape[:-1])
        for shape in self._shapes:
            total += shape.value * shape.chords(points, directions)
        return total

    def __repr__(self) -> str:
        return f"Phantom({len(self._shapes)} shapes, regions={list(self.regions)})"


def _triple(values: Lengths, missing: float, name: str) -> Array:
    """Two or three numbers as three. ``missing`` is the third if there are only two."""
    array = as_array(values, name, dtype=np.float64)
    if array.shape not in ((2,), (3,)):
        raise InputError(f"{name} must be two or three numbers, not {values!r}.")
    return np.append(array, missing)[:3]


def _single(
    radii: Lengths, value: float, center: Lengths, rotation: float, round_axes: int
) -> Phantom:
    """A phantom of one shape."""
    radii = _triple(radii, np.inf, "radii")
    if radii.min() <= 0:
        raise InputError("The size of a shape must be positive.")
    center = _triple(center, 0, "center")
    value = finite(value, "value")
    rotation = finite(rotation, "rotation")
    return Phantom((_Shape(value, center, radii, rotation, round_axes),))


def disc(radius: float, *, value: float = 1.0, center: Lengths = (0, 0)) -> Phantom:
    """A uniform disc. In 3-D it is a cylinder without end along z.

    Parameters
    ----------
    radius : float
        The radius, in the grid's unit of length.
    value : float, default 1.0
        The value inside the shape, such as an attenuation coefficient.
    center : sequence of float, default (0, 0)
        The centre, as (x, y) or (x, y, z). A missing z is 0.

    Returns
    -------
    Phantom
        A phantom of this one shape.

    Examples
    --------
    >>> image = orc.phantoms.disc(10).image(orc.image_space((32, 32)))
    >>> round(float(image.sum()))  # the area
    314
    """
    return _single((radius, radius), value, center, 0, 2)


def ellipse(
    radii: Lengths, *, value: float = 1.0, center: Lengths = (0, 0), rotation: float = 0
) -> Phantom:
    """A uniform ellipse or ellipsoid.

    Parameters
    ----------
    radii : sequence of float
        The semi-axes along x and y, before the rotation. A third, along z, makes an ellipsoid.
    value : float, default 1.0
        The value inside the shape, such as an attenuation coefficient.
    center : sequence of float, default (0, 0)
        The centre, as (x, y) or (x, y, z). A missing z is 0.
    rotation : float, default 0
        The angle about the shape's centre in the x-y plane, in radians and counter-clockwise.

    Returns
    -------
    Phantom
        A phantom of this one shape.

    Examples
    --------
    >>> image = orc.phantoms.ellipse((20, 5)).image(orc.image_space((48, 48)))
    >>> round(float(image.sum()))  # the area
    314
    """
    return _single(radii, value, center, rotation, np.size(radii))


def cylinder(
    radii: Lengths, *, value: float = 1.0, center: Lengths = (0, 0), rotation: float = 0
) -> Phantom:
    """A uniform elliptic cylinder along z.

    Parameters
    ----------
    radii : sequence of float
        The semi-axes along x and y, before the rotation, and half the length along z. Without the
        third number, the cylinder has no end.
    value : float, default 1.0
        The value inside the shape, such as an attenuation coefficient.
    center : sequence of float, default (0, 0)
        The centre, as (x, y) or (x, y, z). A missing z is 0.
    rotation : float, default 0
        The angle about the shape's centre in the x-y plane, in radians and counter-clockwise.

    Returns
    -------
    Phantom
        A phantom of this one shape.

    Examples
    --------
    >>> image = orc.phantoms.cylinder((3, 3, 1)).image(orc.image_space((8, 8, 4)))
    >>> image[4, 4].tolist()
    [0.0, 1.0, 1.0, 0.0]
    """
    return _single(radii, value, center, rotation, 2)


def box(
    radii: Lengths, *, value: float = 1.0, center: Lengths = (0, 0), rotation: float = 0
) -> Phantom:
    """A uniform rectangle or cuboid.

    Parameters
    ----------
    radii : sequence of float
        Half the sides along x and y, before the rotation. A third, along z, makes a cuboid.
    value : float, default 1.0
        The value inside the shape, such as an attenuation coefficient.
    center : sequence of float, default (0, 0)
        The centre, as (x, y) or (x, y, z). A missing z is 0.
    rotation : float, default 0
        The angle about the shape's centre in the x-y plane, in radians and counter-clockwise.

    Returns
    -------
    Phantom
        A phantom of this one shape.

    Examples
    --------
    >>> image = orc.phantoms.box((3, 2)).image(orc.image_space((8, 8)))
    >>> float(image.sum())  # the area
    24.0
    """
    return _single(radii, value, center, rotation, 0)


def on_circle(radius: float, degrees: float) -> tuple[float, float]:
    """The point (x, y) at this radius and angle, counter-clockwise from +x."""
    return radius * np.cos(np.deg2rad(degrees)), radius * np.sin(np.deg2rad(degrees))
