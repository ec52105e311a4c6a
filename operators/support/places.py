"""Where a grid lies in the patient.

A grid keeps its own coordinates, and its space may carry a `Place` that takes them to the patient's.
Those are DICOM's: +x is the patient's left, +y the back and +z the head, in mm. A place does not
count when spaces are compared, so a placed space is equal to the same grid without one.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import odl

from odlrecon.operators.support.types import Array, ArrayLike, Space

LEFT_FRONT_HEAD = np.diag([1.0, -1.0, 1.0])
"""The axes of whatever is read from DICOM or Interfile. A slice then shows as in a DICOM viewer."""

_SIDES = [("R", "L"), ("A", "P"), ("F", "H")]  # at the low and the high end of each patient axis
_PARALLEL = 1e-4  # the largest angle, in radians, between axes that count as parallel


@dataclass(frozen=True, eq=False)
class Place:
    """The point (x, y, z) of a grid lies at ``axes @ (x, y, z) + origin``. A 2-D grid has z = 0."""

    axes: Array  # its columns are unit vectors
    origin: Array
    anchored: bool = True  # False if the file gives only the directions
    rivals: tuple[Array, ...] = ()  # other origins that the file could mean
    doubtful: bool = False  # the file may be a bare array that only claims this place

    def moved(self, shift: Array) -> Place:
        rivals = tuple(origin + shift for origin in self.rivals)
        return replace(self, origin=self.origin + shift, rivals=rivals)

    def at(self, origin: Array) -> Place:
        """The same directions, with an origin that is certain."""
        return Place(self.axes, origin)

    def point(self, coordinates: Array) -> Array:
        return self.axes[:, : len(coordinates)] @ coordinates + self.origin

    def sides(self, axis: int) -> tuple[str, ...]:
        """The letters for the low and the high end of one of the grid's axes."""
        nearest = int(np.argmax(np.abs(self.axes[:, axis])))
        return _SIDES[nearest][:: 1 if self.axes[nearest, axis] > 0 else -1]


def place_of(space: Space | None) -> Place | None:
    return getattr(space, "_place", None)


def with_place(space: Space, place: Place | None) -> Space:
    """An equal space that lies at this place."""
    if place is place_of(space):
        return space
    placed = odl.DiscretizedSpace(space.partition, space.tspace, axis_labels=space.axis_labels)
    placed._place = place
    return placed


class ArrayOnGrid(np.ndarray):
    """An array that remembers its placed grid. Slices of it, and results of arithmetic, do not."""

    _grid: Space | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def on_grid_of(values: Array, image: ArrayLike) -> Array:
    """The values, which remember the image's grid if that has a place."""
    grid = grid_of(image)
    if place_of(grid) is None:
        return values
    placed = values.view(ArrayOnGrid)
    placed._grid = grid
    return placed


def grid_of(x: ArrayLike) -> Any:
    """The space of an element, a result or an `ArrayOnGrid`. It is None for a plain array."""
    return x._grid if isinstance(x, ArrayOnGrid) else getattr(x, "space", None)


def turned_like(array: Array, source: Space | None, target: Space | None) -> Array:
    """The array of an image on ``source``, with its axes reversed and swapped to those of ``target``.

    It is unchanged unless both grids surely have a place.
    """
    old, new = place_of(source), place_of(target)
    if old is None or new is None or old is new or old.doubtful or new.doubtful:
        return array
    turn = Turn.between(old.axes, new.axes)
    is_needed = turn.order != [0, 1, 2] or turn.signs[: array.ndim].min() < 0
    if not (is_needed and turn.is_exact) or sorted(turn.order[: array.ndim]) != list(
        range(array.ndim)
    ):
        return array
    return np.ascontiguousarray(turn.applied(array))


class Turn(NamedTuple):
    """The swaps and reversals that bring one set of axes closest to another."""

    order: list[int]  # for each new axis, the old one that lies along it
    signs: Array
    is_exact: bool

    @classmethod
    def between(cls, old: Array, new: Array) -> Turn:
        cosines = np.linalg.solve(new, old)
        orders = map(list, itertools.permutations(range(3)))
        order = max(orders, key=lambda order: np.abs(cosines[range(3), order]).sum())
        signs = np.where(cosines[range(3), order] < 0, -1, 1)
        return cls(order, signs, np.allclose(cosines[:, order], np.diag(signs), atol=_PARALLEL))

    def applied(self, array: Array) -> Array:
        reversed_axes = tuple(axis for axis in range(array.ndim) if self.signs[axis] < 0)
        return np.flip(array.transpose(self.order[: array.ndim]), reversed_axes)
