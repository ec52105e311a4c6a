"""Where a grid lies in its own coordinates.

Those of ImageJ and OME-Zarr grow with the column, the row and the slice of a picture. Our pictures
have y upwards, so their y is our −y.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import odl

from odlrecon.operators.support.types import Array, Space

_SIGNS = np.array([1, -1, 1])


def centred_on(space: Space, centre: Array | None) -> Space:
    """A grid that is centred on zero, moved to this centre unless that is only a rounding error."""
    if centre is None or np.all(np.abs(centre) <= 1e-3 * space.cell_sides):
        return space
    corners = space.min_pt + centre, space.max_pt + centre
    return odl.uniform_discr(*corners, space.shape, dtype=space.dtype)


def first_pixel(space: Space) -> Array:
    """The picture's coordinates (x, y[, z]) of the centre of its top left pixel."""
    to_centre = (np.array(space.shape) - 1) / 2 * space.cell_sides
    return _SIGNS[: space.ndim] * space.partition.mid_pt - to_centre


def centre_from(first: Array, shape: Sequence[int], spacing: Array) -> Array:
    """The centre of the grid that has this `first_pixel`."""
    return _SIGNS[: len(shape)] * (first + (np.array(shape) - 1) / 2 * spacing)
