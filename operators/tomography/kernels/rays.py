"""An ODL geometry, reduced to the in-plane vectors that define its rays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import odl
from odl.applications import tomo

from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Geometry


@dataclass(frozen=True)
class Rays:
    """The rays of a scan, seen along the rotation axis.

    Attributes
    ----------
    source : (views, 3) array
        The source in homogeneous coordinates. It is ``(x, y, 1)`` for a source at (x, y). For a
        parallel beam it is ``(x, y, 0)``, where (x, y) is the unit vector towards the source.
    frame : (views, 3, 2) array
        The detector's reference point, and the unit vectors along and across the detector.
    edges : (cells + 1, 2) array
        The cell boundaries in that frame, the same in every view.
    """

    source: Array
    frame: Array
    edges: Array

    @property
    def divergent(self) -> bool:
        """Whether the rays start at one point, as in a fan or a cone beam."""
        return bool(self.source[0, 2])

    @property
    def shape(self) -> tuple[int, int]:
        """The number of views and the number of cells."""
        return len(self.source), len(self.edges) - 1

    def views(self, index: slice | list[int] | list[np.intp] | Array) -> Self:
        """The rays of some views."""
        return replace(self, source=self.source[index], frame=self.frame[index])

    def through(self, where: Array) -> tuple[Array, Array]:
        """A point and a unit direction, each (views, n, 2), of the rays that end at ``where``."""
        points = self.frame[:, None, 0] + where @ self.frame[:, 1:]
        directions = points * self.source[:, None, 2:] - self.source[:, None, :2]
        return points, directions / np.linalg.norm(directions, axis=-1, keepdims=True)


def cell_edges(partition: odl.RectPartition, axis: int, what: str) -> Array:
    """Boundaries of equal cells centred on the nodes of one axis of an ODL partition."""
    nodes = partition.coord_vectors[axis]
    step = (nodes[-1] - nodes[0]) / (len(nodes) - 1) if len(nodes) > 1 else partition.extent[axis]
    if not step > 0 or np.any(np.abs(np.diff(nodes) - step) > 1e-4 * step):
        raise InputError(
            f"The {what} must be evenly spaced and of positive width. "
            "Build them with odl.uniform_partition, and resample the data if need be."
        )
    return nodes[0] + step * (np.arange(len(nodes) + 1) - 0.5)


def row_edges(geometry: Geometry) -> Array:
    """The boundaries of the detector's rows, measured from its reference point."""
    return cell_edges(geometry.det_partition, 1, "detector rows")


def rays_of(geometry: Geometry) -> Rays:
    """Read the rays from ODL's own formulas, so that shifts, tilts and translations all count."""
    _require_modelled(geometry)
    angles = geometry.angles
    detector = geometry.detector
    along = cell_edges(geometry.det_partition, 0, "detector cells")
    axis = detector.axis if geometry.ndim == 2 else detector.axes[0, :2]
    across = np.array([axis[1], -axis[0]])  # the side that ODL's curved detectors bend towards
    turn = geometry.rotation_matrix(angles)[:, :2, :2]
    frame = np.stack([geometry.det_refpoint(angles)[:, :2], turn @ axis, turn @ across], axis=1)

    radius = getattr(detector, "radius", None)
    if radius is None:
        edges = np.stack([along, np.zeros_like(along)], axis=1)
    else:
        edges = radius * np.stack([np.sin(along), 2 * np.sin(along / 2) ** 2], axis=1)

    if isinstance(geometry, tomo.FanBeamGeometry | tomo.ConeBeamGeometry):
        source = np.column_stack([geometry.src_position(angles)[:, :2], np.ones(len(angles))])
    else:
        source = np.column_stack([frame[:, 2], np.zeros(len(angles))])
    if not (np.isfinite(source).all() and np.isfinite(frame).all()):
        raise InputError("The geometry has non-finite positions. Check its distances and shifts.")
    return Rays(source, frame, edges)


def _require_modelled(geometry: Geometry) -> None:
    known = (
        tomo.Parallel2dGeometry,
        tomo.FanBeamGeometry,
        tomo.Parallel3dAxisGeometry,
        tomo.ConeBeamGeometry,
    )
    if not isinstance(geometry, known):
        raise InputError(
            f"A {type(geometry).__name__} is not modelled. Use parallel_beam, fan_beam or "
            "cone_beam, or the ODL classes that they return."
        )
    if type(geometry.detector).__name__ == "SphericalDetector":
        raise InputError("A spherical detector is not modelled. Use a flat or cylindrical one.")
    if geometry.ndim == 3:
        sideways, upwards = geometry.detector.axes
        tilt = np.abs(np.array([geometry.axis, upwards]) - [0, 0, 1]).max()
        if max(tilt, abs(sideways[2])) > 1e-9:
            raise InputError(
                "A tilted rotation axis or detector is not modelled in 3-D. The axis and the "
                "detector's second axis must both be (0, 0, 1)."
            )
