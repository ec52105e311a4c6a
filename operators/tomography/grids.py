"""Make a larger grid, and carry a projector to another grid."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import odl

from odlrecon.operators.support.places import place_of, with_place
from odlrecon.operators.support.types import Array, Geometry, Operator, Space
from odlrecon.operators.tomography.kernels.rays import cell_edges
from odlrecon.operators.tomography.projector import Projector
from odlrecon.operators.tomography.resampling import resampled
from odlrecon.operators.tomography.spect_projector import SPECTProjector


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
    corners = first - before * steps, last + after * steps
    return with_place(odl.uniform_discr(*corners, shape, dtype=space.dtype.name), place_of(space))


def on_grid(A: Operator, space: Space, geometry: Geometry | None = None) -> Operator:
    """The projector ``A`` for another grid, and perhaps for other views or cells.

    A SPECT camera keeps its collimator. Its attenuation map continues along z, and is zero
    beyond the old grid in the plane.
    """
    geometry = A.geometry if geometry is None else geometry
    if not isinstance(A, SPECTProjector):
        return Projector(
            space, geometry, model=A.model if isinstance(A, Projector) else "footprint"
        )
    attenuation = A.attenuation
    collimator = A.collimator
    if attenuation is not None:
        attenuation = resampled(attenuation, A.domain, space, extend_z=True)
    if collimator is not None and np.size(collimator.radius) > 1:
        radii = np.interp(geometry.angles, A.geometry.angles, collimator.radius)
        collimator = replace(collimator, radius=radii)
    return SPECTProjector(space, geometry, attenuation=attenuation, collimator=collimator)
