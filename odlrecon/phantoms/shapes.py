"""Objects made of uniform shapes, which can be drawn on a grid and integrated exactly."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from odlrecon.operators.support.arrays import as_array, require_space
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import finite, whole


@dataclass(frozen=True)
class _Shape:
    """A unit ball in the first ``round_axes`` scaled coordinates, and ±1 in the others."""

    value: float
    center: Array
    radii: Array  # the third is infinite for a 2-D shape
    rotation: float
    round_axes: int

    def scaled(self, x: Any, y: Any, z: Any = 0.0) -> list[Array]:
        cos, sin = np.cos(self.rotation), np.sin(self.rotation)
        turned = (x * cos + y * sin, y * cos - x * sin, z)
        return [value / radius for value, radius in zip(turned, self.radii, strict=True)]

    def contains(self, *offsets: Array) -> Array:
        scaled = self.scaled(*offsets)
        inside = sum((u**2 for u in scaled[: self.round_axes]), start=np.zeros(())) <= 1
        for u in scaled[self.round_axes :]:
            inside = inside & (np.abs(u) <= 1)
        return inside

    def chords(self, points: Array, directions: Array) -> Array:
        starts = self.scaled(*np.moveaxis(points - self.center[: points.shape[-1]], -1, 0))
        speeds = self.scaled(*np.moveaxis(directions, -1, 0))
        groups = [range(self.round_axes)] * bool(self.round_axes)
        enter, leave = np.array(-np.inf), np.array(np.inf)
        for axes in groups + [range(axis, axis + 1) for axis in range(self.round_axes, 3)]:
            speed = sum(speeds[a] ** 2 for a in axes) + 1e-100
            middle = -sum(starts[a] * speeds[a] for a in axes) / speed
            miss = sum((starts[a] + middle * speeds[a]) ** 2 for a in axes)
            half = np.sqrt(np.maximum(1 - miss, 0) / speed)
            enter, leave = np.maximum(enter, middle - half), np.minimum(leave, middle + half)
        return np.maximum(leave - enter, 0)


@dataclass(frozen=True, eq=False, repr=False)
class Phantom:
    """A sum of uniform shapes. Build one from `disc`, `ellipse`, `cylinder` and `box`.

    Phantoms add with ``+`` and scale with ``*``. A 2-D shape extends without end along z, and a
    2-D space sees the plane z = 0.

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
        return replace(
            self, _shapes=tuple(replace(s, value=factor * s.value) for s in self._shapes)
        )

    __rmul__ = __mul__

    def moved(self, *, shift: Any = (0, 0), rotation: float = 0) -> Phantom:
        """The phantom turned counter-clockwise about the z axis, and then shifted."""
        cos, sin = np.cos(finite(rotation, "rotation")), np.sin(rotation)
        turn, by = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]), _triple(shift, 0, "shift")
        shapes = (
            replace(s, center=turn @ s.center + by, rotation=s.rotation + rotation)
            for s in self._shapes
        )
        regions = {
            name: r.moved(shift=shift, rotation=rotation) for name, r in self.regions.items()
        }
        return Phantom(tuple(shapes), regions=regions)

    def image(self, space: Space, *, oversample: int | None = None) -> Array:
        """The phantom on a grid, averaged over ``oversample`` points along each side of a pixel.

        The default is 4 in 2-D and 2 in 3-D.
        """
        require_space(space)
        if space.ndim not in (2, 3):
            raise InputError(f"A phantom needs a 2-D or 3-D space, not one of shape {space.shape}.")
        n = whole({2: 4, 3: 2}[space.ndim] if oversample is None else oversample, "oversample")
        within = ((np.arange(n) + 0.5) / n - 0.5) * space.cell_sides[:, None]
        image, nodes = np.zeros(space.shape), space.grid.coord_vectors
        for shape in self._shapes:
            reach = np.array([np.hypot(*shape.radii[:2])] * 2 + [shape.radii[2]])
            window = tuple(
                slice(*np.searchsorted(x, [c - r - side, c + r + side]))
                for x, c, r, side in zip(nodes, shape.center, reach, space.cell_sides, strict=False)
            )
            near = np.ix_(*(x[w] - c for x, w, c in zip(nodes, window, shape.center, strict=False)))
            hits = np.zeros(image[window].shape, np.int32)
            for point in np.ndindex(*[n] * space.ndim):
                offsets = [
                    x + within[axis, i] for axis, (x, i) in enumerate(zip(near, point, strict=True))
                ]
                hits += shape.contains(*[*offsets, -shape.center[2]][:3])
            image[window] += shape.value / n**space.ndim * hits
        largest = max((abs(shape.value) for shape in self._shapes), default=0)
        image[np.abs(image) < 1e-12 * largest] = 0  # values that were meant to cancel
        return image.astype(space.dtype)

    def rois(self, space: Space) -> dict[str, Array]:
        """A mask for each of the phantom's named regions of interest."""
        return {
            name: region.image(space, oversample=1) > 0 for name, region in self.regions.items()
        }

    def _line_integrals(self, points: Array, directions: Array) -> Array:
        """Along whole lines, given in 2-D or 3-D with unit directions."""
        if points.shape[-1] == 2:
            points, directions = (
                np.dstack([a, np.zeros(a.shape[:2])]) for a in (points, directions)
            )
        total = np.zeros(points.shape[:-1])
        for shape in self._shapes:
            total += shape.value * shape.chords(points, directions)
        return total

    def __repr__(self) -> str:
        return f"Phantom({len(self._shapes)} shapes, regions={list(self.regions)})"


def _triple(values: Any, missing: float, name: str) -> Array:
    array = as_array(values, name, dtype=np.float64)
    if array.shape not in ((2,), (3,)):
        raise InputError(f"{name} must be two or three numbers, not {values!r}.")
    return np.append(array, missing)[:3]


def _single(radii: Any, value: float, center: Any, rotation: float, round_axes: int) -> Phantom:
    radii = _triple(radii, np.inf, "radii")
    if radii.min() <= 0:
        raise InputError("The size of a shape must be positive.")
    center = _triple(center, 0, "center")
    return Phantom(
        (_Shape(finite(value, "value"), center, radii, finite(rotation, "rotation"), round_axes),)
    )


def disc(radius: float, *, value: float = 1.0, center: Any = (0, 0)) -> Phantom:
    """A uniform disc."""
    return _single((radius, radius), value, center, 0, 2)


def ellipse(
    radii: Any, *, value: float = 1.0, center: Any = (0, 0), rotation: float = 0
) -> Phantom:
    """An ellipse, or with three semi-axes an ellipsoid, turned by ``rotation`` radians about z."""
    return _single(radii, value, center, rotation, np.size(radii))


def cylinder(
    radii: Any, *, value: float = 1.0, center: Any = (0, 0), rotation: float = 0
) -> Phantom:
    """An elliptic cylinder along z. ``radii`` are its two semi-axes and half its length."""
    return _single(radii, value, center, rotation, 2)


def box(radii: Any, *, value: float = 1.0, center: Any = (0, 0), rotation: float = 0) -> Phantom:
    """A rectangle or a cuboid. ``radii`` are half its sides."""
    return _single(radii, value, center, rotation, 0)


def on_circle(radius: float, degrees: float) -> tuple[float, float]:
    return radius * np.cos(np.deg2rad(degrees)), radius * np.sin(np.deg2rad(degrees))
