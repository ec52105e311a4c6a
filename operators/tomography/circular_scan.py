"""A scan on a circle, described by the few numbers that analytic formulas need."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias

import numpy as np

from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Geometry
from odlrecon.operators.tomography.kernels.rays import Rays

Kind: TypeAlias = Literal["parallel", "flat", "curved"]


@dataclass(frozen=True)
class CircularScan:
    """A source and a detector of evenly spaced cells, which turn together about a centre.

    Attributes
    ----------
    kind : {"parallel", "flat", "curved"}
        A parallel beam, or a fan beam with a flat or a curved detector.
    angles : ndarray
        The angle β of each view. Its central ray runs along (−sin β, cos β).
    coordinates : ndarray
        The position of each cell's centre, increasing towards (cos β, sin β). It is the distance
        from the axis for a parallel beam, the fan angle γ on a curved detector, and tan γ on a
        flat one.
    step : float
        The change from one coordinate to the next. It is negative on a mirrored detector.
    radius : float
        The distance from the source to the centre. It is 1 for a parallel beam.
    centre : ndarray
        The (x, y) of the rotation axis.
    """

    kind: Kind
    angles: Array
    coordinates: Array
    step: float
    radius: float
    centre: Array

    @classmethod
    def of(cls, rays: Rays, geometry: Geometry) -> Self:
        """Measure the scan from its rays. Raise an InputError if it is not such a scan."""
        if getattr(geometry, "pitch", 0):
            raise InputError(
                "This needs a circular orbit, not a helical one. Use an iterative method."
            )
        centre = geometry.translation[:2]
        central = centre * rays.source[:, 2:] - rays.source[:, :2]
        radii = np.linalg.norm(central, axis=1)
        if radii.min() == 0:
            raise InputError("The source sits on the rotation axis. Give it a distance.")
        central /= radii[:, None]
        lateral = np.column_stack([central[:, 1], -central[:, 0]])
        turned = np.arctan2(lateral[:, 1], lateral[:, 0]) - geometry.angles
        angles = geometry.angles + np.unwrap(turned)

        def measure(views: slice, edges: Array) -> Array:
            """Each ray's fan angle, or for a parallel beam its distance from the centre."""
            points, directions = rays.views(views).through(edges)
            sideways = lateral[views, None]
            if not rays.divergent:
                return np.sum((points - centre) * sideways, axis=-1)
            ahead = np.sum(directions * central[views, None], axis=-1)
            return np.arctan2(np.sum(directions * sideways, axis=-1), ahead)

        edges = measure(slice(0, 1), rays.edges)[0]
        ends = measure(slice(None), rays.edges[[0, -1]])
        allowed = 0.01 * np.abs(np.diff(edges)).min()
        rigid = np.ptp(ends, axis=0).max() < allowed and np.ptp(radii) < 1e-6 * radii[0]

        # The scan is of the first kind whose coordinate is evenly spaced.
        forms: dict[Kind, Array]
        if not rays.divergent:
            forms = {"parallel": edges}
        elif hasattr(geometry.detector, "radius"):
            forms = {"curved": edges, "flat": np.tan(edges)}
        else:
            forms = {"flat": np.tan(edges), "curved": edges}
        for kind, values in forms.items():
            step = (values[-1] - values[0]) / (len(values) - 1)
            unevenness = np.abs(values - values[0] - step * np.arange(len(values))).max()
            if rigid and unevenness < allowed:
                return cls(kind, angles, values[:-1] + step / 2, step, radii[0], centre)
        raise InputError(
            "This needs a plain circular scan: no shifts that vary with the view, and a detector "
            "that faces the source squarely or curves around it. Use an iterative method."
        )

    def fan_angle(self, coordinates: Array) -> Array:
        """γ at the given detector coordinates. It is zero for a parallel beam."""
        if self.kind == "parallel":
            return np.zeros_like(coordinates)
        return np.arctan(coordinates) if self.kind == "flat" else coordinates

    def coordinate_at(self, distance: float) -> float:
        """The coordinate of the ray that passes the axis at ``distance``."""
        if self.kind == "parallel":
            return distance
        angle = np.arcsin(min(distance / self.radius, 0.95))
        return float(np.tan(angle) if self.kind == "flat" else angle)

    @property
    def edges(self) -> Array:
        """The coordinates of the cell boundaries."""
        return self.coordinates[0] + self.step * (np.arange(len(self.coordinates) + 1) - 0.5)

    @property
    def reach(self) -> tuple[float, float]:
        """How far the detector extends from the central ray, on its short and its long side."""
        edges = self.edges
        short, long = sorted([-edges.min(), edges.max()])
        return float(short), float(long)

    def resampled(self, first: float, count: int, step: float) -> Self:
        """The same scan with other cells."""
        return replace(self, coordinates=first + step * np.arange(count), step=step)

    def rays(self) -> Rays:
        """The rays, ending on a virtual detector through the centre."""
        lateral = np.column_stack([np.cos(self.angles), np.sin(self.angles)])
        back = np.column_stack([lateral[:, 1], -lateral[:, 0]])
        frame = np.stack([np.broadcast_to(self.centre, back.shape), lateral, back], axis=1)
        edges = self.edges
        if self.kind == "curved":
            points = np.column_stack([np.sin(edges), 2 * np.sin(edges / 2) ** 2])
        else:
            points = np.column_stack([edges, np.zeros_like(edges)])
        if self.kind == "parallel":
            source = np.column_stack([back, np.zeros(len(back))])
        else:
            source = np.column_stack([self.centre + self.radius * back, np.ones(len(back))])
        return Rays(source, frame, self.radius * points)
