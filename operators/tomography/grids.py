"""Carry an image, or a projector, from one grid to another."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import odl
import scipy.sparse

from odlrecon.operators.support.arrays import as_array, space_of
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, ArrayLike, Element, Geometry, Operator, Space
from odlrecon.operators.tomography.kernels.rays import cell_edges
from odlrecon.operators.tomography.kernels.stack import overlaps
from odlrecon.operators.tomography.projector import Projector
from odlrecon.operators.tomography.spect_projector import SPECTProjector


def resample(image: ArrayLike, like: Space | ArrayLike) -> Element:
    """The same image on another grid.

    Along each axis, a larger pixel is the mean of the pixels that it covers, and a smaller one
    is interpolated linearly. Pixels that coincide are copied, so this also crops. The image is
    zero outside its own grid.

    Parameters
    ----------
    image : Result or ODL element
        An image that knows its grid. For a plain array, pass ``space.element(array)``.
    like : ODL space, Result or ODL element
        The new grid, or an image on it. Its lengths are in the same unit.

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
    source = space_of(image)
    target = like if isinstance(like, odl.DiscretizedSpace) else space_of(like)
    for name, space in {"image": source, "like": target}.items():
        if not isinstance(space, odl.DiscretizedSpace):
            raise InputError(
                f"{name} does not know its grid. Pass a result or an element of an image_space, "
                "such as space.element(array)."
            )
    if source.ndim != target.ndim:
        raise InputError(f"The image is {source.ndim}-D, and the new grid is {target.ndim}-D.")
    return target.element(resampled(as_array(image, "image"), source, target))


def resampled(image: Array, source: Space, target: Space, *, extend_z: bool = False) -> Array:
    """`resample` for an array. With ``extend_z``, its end slices continue beyond its grid."""
    for axis in range(source.ndim):
        old, new = (cell_edges(space.partition, axis, "pixels") for space in (source, target))
        weights = _axis_weights(old, new, extend=extend_z and axis == 2)
        lines = np.moveaxis(image, axis, 0)
        mixed = weights.astype(image.dtype) @ lines.reshape(len(lines), -1)
        image = np.moveaxis(mixed.reshape(-1, *lines.shape[1:]), 0, axis)
    return np.ascontiguousarray(image, target.dtype)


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


def grid_around(space: Space, low: Array, high: Array, counts: Array | None = None) -> Space:
    """The grid of ``space``, continued until it holds the box from ``low`` to ``high``.

    With ``counts``, the part that ``space`` covers has that many pixels along each axis.
    """
    edges = [cell_edges(space.partition, axis, "pixels") for axis in range(space.ndim)]
    first, last = np.array([(along[0], along[-1]) for along in edges]).T
    counts = np.array(space.shape) if counts is None else counts
    steps = (last - first) / counts
    before = np.ceil(np.maximum(first - low, 0) / steps - 1e-6).astype(int)
    after = np.ceil(np.maximum(high - last, 0) / steps - 1e-6).astype(int)
    shape = (before + counts + after).tolist()
    return odl.uniform_discr(
        first - before * steps, last + after * steps, shape, dtype=space.dtype.name
    )


def on_grid(A: Operator, space: Space, geometry: Geometry | None = None) -> Operator:
    """The projector ``A`` for another grid, and perhaps for other views or cells.

    A SPECT camera keeps its collimator. Its attenuation map continues along z, and is zero
    beyond the old grid in the plane.
    """
    geometry = A.geometry if geometry is None else geometry
    if not isinstance(A, SPECTProjector):
        return Projector(space, geometry)
    attenuation = A.attenuation
    collimator = A.collimator
    if attenuation is not None:
        attenuation = resampled(attenuation, A.domain, space, extend_z=True)
    if collimator is not None and np.size(collimator.radius) > 1:
        radii = np.interp(geometry.angles, A.geometry.angles, collimator.radius)
        collimator = replace(collimator, radius=radii)
    return SPECTProjector(space, geometry, attenuation=attenuation, collimator=collimator)
