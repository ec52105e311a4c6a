"""Where a design should reach its aim: in the body, and not in the air around it."""

from __future__ import annotations

import itertools

import numpy as np

from odlrecon.operators.algebra.expressions import apply_transpose
from odlrecon.operators.support.types import Array, Operator
from odlrecon.operators.support.typical import positive_part, typical_value
from odlrecon.operators.tomography.extent.findings import Findings
from odlrecon.operators.tomography.forward_model import scan_model
from odlrecon.operators.tomography.projector import as_projector

_FAINTEST = 0.4  # of the typical value. A fainter part counts only if the body encloses it.
_MOST_AIR = 0.02  # the share of a voxel's rays that may show air, by noise or by grazing the body
_MOST_SAMPLES = 128  # along an axis. A finer mask is thinned before its outline is found.


def body_in_image(image: Array) -> Array:
    """The mask of the object, with its holes filled in each slice."""
    from scipy.ndimage import binary_fill_holes, generate_binary_structure

    neighbours = generate_binary_structure(image.ndim, 1)
    if image.ndim == 3:
        neighbours[..., ::2] = False
    return binary_fill_holes(positive_part(image) > _FAINTEST * typical_value(image), neighbours)


def body_in_weights(A: Operator, w: Array) -> Array:
    """The hull of the body's shadow in the weights, which are lower behind matter.

    If they show no shadow, it is the largest ellipse in the grid.
    """
    shape = A.domain.shape
    x, y = np.meshgrid(*(np.linspace(-1, 1, n) for n in (*shape, 1)[:2]), indexing="ij")
    ellipse = x**2 + y**2 * (len(shape) > 1) <= 1
    everything = np.broadcast_to(ellipse.reshape(shape[:2] + (1,) * (len(shape) - 2)), shape)
    if scan_model(A) is None or not w.any():
        return everything
    projector = as_projector(A)
    depth = np.log(w.max()) - np.log(np.where(w > 0, w, w.max()))
    findings = Findings(projector.geometry, depth, w)
    views = projector.subset(findings.views)
    usable = findings.sample[1]
    rays, air = (
        apply_transpose(views, mask.reshape(views.range.shape).astype(views.range.dtype))
        for mask in (usable, usable & ~findings.shadow[0])
    )
    hull = air < _MOST_AIR * rays
    return hull if hull.any() else everything


def outer_points(body: Array, margin: Array) -> list[tuple[int, ...]]:
    """The body's outermost voxels in several directions, of those that lie ``margin`` inside it.

    A design is the least exact there, since they differ most from the middle. ``margin`` is in
    pixels, along each axis.
    """
    from scipy.ndimage import distance_transform_edt

    steps = -(-np.array(body.shape) // _MOST_SAMPLES)
    thinned = body[tuple(slice(None, None, step) for step in steps)]
    margin = margin + 0.5  # the edge lies half a pixel before the first pixel outside
    if body.ndim == 3:  # a thin volume keeps its middle slices
        margin = np.append(margin[:2], min(margin[2], body.shape[2] / 4))
    depth = distance_transform_edt(np.pad(thinned, 1), steps / margin)
    inside = steps * np.argwhere(depth[(slice(1, -1),) * body.ndim] > 1)
    if not len(inside):
        return []
    places = (inside - inside.mean(axis=0)) / (np.ptp(inside, axis=0) + 1)
    points = set()
    for direction in itertools.product((-1, 0, 1), repeat=body.ndim):
        if 0 < np.count_nonzero(direction) < 3:
            # Of the voxels that are equally far out, this prefers the most central one.
            reach = places @ direction - 0.1 * np.sum(places**2, axis=1)
            points.add(tuple(inside[reach.argmax()].tolist()))
    return sorted(points)
