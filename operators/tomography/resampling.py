"""Carry an image from one grid to another."""

from __future__ import annotations

import numpy as np
import odl
import scipy.sparse

from odlrecon.operators.algebra.elements import for_numpy
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.places import Place, Turn, grid_of, place_of, with_place
from odlrecon.operators.support.types import Array, ArrayLike, Element, Space
from odlrecon.operators.support.validation import finite
from odlrecon.operators.tomography.kernels.rays import cell_edges
from odlrecon.operators.tomography.kernels.stack import overlaps


def resample(image: ArrayLike, like: Space | ArrayLike, *, outside: float = 0) -> Element:
    """The same image on another grid.

    Along each axis, a larger pixel is the mean of the pixels that it covers, and a smaller one
    is interpolated linearly. Pixels that coincide are copied, so this also crops. The image is
    zero outside its own grid. For a CT image in HU, pass ``outside=-1000``.

    If both grids know their place in the patient, every point keeps that place, whatever the
    directions of the axes. Otherwise it keeps its coordinates.

    Parameters
    ----------
    image : Result or ODL element
        An image that knows its grid. For a plain array, pass ``space.element(array)``.
    like : ODL space, Result or ODL element
        The new grid, or an image on it. Its lengths are in the same unit.
    outside : float, default 0
        The value beyond the image's own grid.

    Returns
    -------
    ODL element
        The image on the new grid. Its array is ``.data``.

    Examples
    --------
    >>> image = orc.image_space((4,), 1.0).element([1, 2, 4, 8])
    >>> orc.resample(image, orc.image_space((2,), 2.0)).data.tolist()
    [1.5, 6.0]
    >>> orc.resample(image, orc.image_space((2,), 1.0)).data.tolist()
    [2.0, 4.0]
    """
    source = grid_of(image)
    target = like if isinstance(like, odl.DiscretizedSpace) else grid_of(like)
    for name, space in {"image": source, "like": target}.items():
        if not isinstance(space, odl.DiscretizedSpace):
            raise InputError(
                f"{name} does not know its grid. Pass a result or an element of an image_space, "
                "such as space.element(array)."
            )
    outside = finite(outside, "outside")
    values = as_array(image, "image")
    moved = resampled(values - outside if outside else values, source, target)
    if values.any() and not moved.any() and not shares_a_point(source, target):
        warn(
            "The two grids do not overlap, so the result is empty. Are they of the same study? A "
            "grid from image_space is centred on zero, and one from NIfTI need not be."
        )
    target = with_place(target, place_of(target) or place_of(source))
    return for_numpy(target.element(moved + outside))


def resampled(image: Array, source: Space, target: Space, *, extend_z: bool = False) -> Array:
    """`resample` for an array. With ``extend_z``, its end slices continue beyond its grid."""
    old, new = _edges(source), _edges(target)
    is_placed = place_of(source) is not None and place_of(target) is not None
    if source.ndim != target.ndim and not (is_placed and source.ndim == 3):
        raise InputError(f"The image is {source.ndim}-D, and the new grid is {target.ndim}-D.")
    if not is_placed or place_of(source) is place_of(target):
        return np.ascontiguousarray(_by_axes(image, old, new, extend_z), target.dtype)

    # A 2-D grid is one thin slice. Two such grids need only be parallel.
    matrix, shift = _coordinates_in(source, target)
    if source.ndim == 2:
        shift[2] = 0
    thin = 1e-3 * source.cell_sides.min() * np.array([-1, 1])
    old, new = ([*edges, thin][:3] for edges in (old, new))
    turn = Turn.between(np.eye(3), matrix)
    if turn.is_exact:
        along = [
            np.sort(sign * (old[axis] - shift[axis]))
            for axis, sign in zip(turn.order, turn.signs, strict=True)
        ]
        moved = _by_axes(turn.applied(np.atleast_3d(image)), along, new, extend_z)
    else:
        moved = _obliquely(np.atleast_3d(image), old, new, matrix, shift, extend_z)
    return np.ascontiguousarray(moved.reshape(target.shape), target.dtype)


def lies_on(image: ArrayLike, space: Space) -> bool:
    """Whether an image's array can be taken as it is, for an image on this grid."""
    own = grid_of(image)
    place = place_of(own)
    tolerance = 0.01 * space.cell_sides.min()
    if place is not None and not place.doubtful and place_of(space) is not None:
        corners = [
            [grid._place.point(end) for end in (grid.min_pt, grid.max_pt)] for grid in (own, space)
        ]
        return own.shape == space.shape and np.allclose(corners[0], corners[1], atol=tolerance)
    if not hasattr(own, "partition") or not getattr(image, "has_spacing", True):
        return as_array(image, "The image").shape == space.shape
    return own.shape == space.shape and own.partition.approx_equals(space.partition, tolerance)


def shares_a_point(source: Space, target: Space) -> bool:
    whole = with_place(
        odl.uniform_discr(source.min_pt, source.max_pt, (1,) * source.ndim), place_of(source)
    )
    return bool(resampled(np.ones(whole.shape), whole, target).any())


def possible_origins(place: Place, other: Space) -> list[Array]:
    """Where a grid may have its origin in the patient of another grid, the likeliest first.

    With no position in its file, the middle of its detector may be at the patient's origin, if that
    is well inside the other grid. Or else it is in the middle of the other grid.
    """
    of_other = place_of(other)
    if place.anchored or of_other is None or not of_other.anchored:
        return [place.origin, *place.rivals]
    zero = np.linalg.solve(of_other.axes, -of_other.origin)[: other.ndim]
    origins = [place.origin + of_other.point(other.partition.mid_pt)]
    if np.all(np.abs(zero - other.partition.mid_pt) < other.partition.extent / 4):
        origins.insert(0, place.origin)
    return origins


def _edges(space: Space) -> list[Array]:
    return [cell_edges(space.partition, axis, "pixels") for axis in range(space.ndim)]


def _coordinates_in(source: Space, target: Space) -> tuple[Array, Array]:
    """The matrix and the shift that take the target's coordinates to the source's."""
    old, new = source._place, target._place
    distance = possible_origins(new, source)[0] - possible_origins(old, target)[0]
    return np.linalg.solve(old.axes, new.axes), np.linalg.solve(old.axes, distance)


def _by_axes(image: Array, old: list[Array], new: list[Array], extend_z: bool = False) -> Array:
    """Resample between two grids with parallel axes, which are given by the edges of their cells."""
    for axis in range(image.ndim):
        weights = _axis_weights(old[axis], new[axis], extend=extend_z and axis == 2)
        lines = np.moveaxis(image, axis, 0)
        mixed = weights.astype(image.dtype) @ lines.reshape(len(lines), -1)
        image = np.moveaxis(mixed.reshape(-1, *lines.shape[1:]), 0, axis)
    return image


def _obliquely(
    image: Array, old: list[Array], new: list[Array], matrix: Array, shift: Array, extend_z: bool
) -> Array:
    """Average the image over voxels about as large as the new ones, and then interpolate."""
    from scipy.ndimage import affine_transform, uniform_filter

    old_first, old_steps = np.array([(e[:2].mean(), e[1] - e[0]) for e in old]).T
    new_first, new_steps = np.array([(e[:2].mean(), e[1] - e[0]) for e in new]).T
    to_index = matrix * new_steps / old_steps[:, None]
    offset = (matrix @ new_first + shift - old_first) / old_steps
    widths = 2 * (np.linalg.norm(to_index, axis=1) // 2).astype(int) + 1
    shape = [len(edges) - 1 for edges in new]
    smooth = uniform_filter(image, widths.tolist(), mode="nearest")
    moved = affine_transform(smooth, to_index, offset, shape, order=1, mode="nearest")
    indices = np.ogrid[tuple(map(slice, shape))]
    for axis in range(2 if extend_z else 3):
        index = sum(map(np.multiply, to_index[axis], indices)) + offset[axis]
        moved *= np.abs(index - (image.shape[axis] - 1) / 2) <= image.shape[axis] / 2
    return moved


def _axis_weights(old: Array, new: Array, *, extend: bool) -> scipy.sparse.csr_array:
    """The matrix from the cells between the ``old`` edges to those between the ``new`` ones."""
    old_step = old[1] - old[0]
    new_step = new[1] - new[0]
    outer = old.copy()
    if extend:
        outer[[0, -1]] = min(old[0], new[0]), max(old[-1], new[-1])
    if new_step > 0.999 * old_step:
        return overlaps(new, outer)
    # Linear interpolation is the mean over a window as wide as an old cell.
    half = old_step / 2
    centres = np.clip(new[:-1] + new_step / 2, old[0] + half, old[-1] - half)
    weights = np.maximum(1 - np.abs(np.subtract.outer(centres, old[:-1] + half)) / old_step, 0)
    return scipy.sparse.csr_array(weights * share_inside(new, outer[0], outer[-1])[:, None])


def share_inside(edges: Array, low: float, high: float) -> Array:
    """How much of each cell lies between ``low`` and ``high``, from 0 to 1."""
    return (np.diff(np.clip(edges, low, high)) / np.diff(edges)).round(9)
