"""The projection of a volume by a cone beam."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from odlrecon.operators.support.compiled import in_parallel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.lanes import WIDTH, aligned_zeros
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.kernels import cone_kernels, cone_weights
from odlrecon.operators.tomography.kernels.plane import PlaneProjection, require_matrix_memory
from odlrecon.operators.tomography.kernels.rays import Rays
from odlrecon.operators.tomography.kernels.wedges import fill_gains, fill_knots

_CHUNK_BYTES = 12 << 20  # of running sums at a time, which the last-level cache should hold


@dataclass(frozen=True)
class Rows:
    """Where a cone beam's detector rows are.

    Attributes
    ----------
    source_z, detector_z : (views,) array
    edges : array
        The rows' boundaries, from ``detector_z``.
    rays : Rays
        Of the real detector, whose shape sets the magnification.
    """

    source_z: Array
    detector_z: Array
    edges: Array
    rays: Rays

    def tilts(self, views: slice) -> Array:
        """1 / cos of each ray's angle to the plane: for one view if it is the same in all."""
        rays, lift = self.rays.views(views), (self.detector_z - self.source_z)[views]
        points, _ = rays.through((rays.edges[:-1] + rays.edges[1:]) / 2)
        reach = np.linalg.norm(points - rays.source[:, None, :2], axis=-1)
        if max(np.ptp(reach, axis=0).max(), np.ptp(lift)) < 1e-13 * reach.max():
            reach, lift = reach[:1], lift[:1]
        heights = lift[:, None] + (self.edges[:-1] + self.edges[1:]) / 2
        return np.sqrt(1 + (heights[:, None] / reach[..., None]) ** 2)


class ConeProjection:
    """A system matrix from ``(x, y, z)`` to ``(view, column, row)``, never stored.

    With a plane made ``by_distance``, the transpose takes the mean over the rows that a voxel
    covers and ignores the rays' tilt, as FDK needs.
    """

    def __init__(self, plane: PlaneProjection, edges: list[Array], rows: Rows) -> None:
        self.plane, self._rows, self._curved = plane, rows, bool(rows.rays.edges[:, 1].any())
        self.image_shape = (*plane.image_shape, len(edges[2]) - 1)
        self.data_shape = (*plane.data_shape, len(rows.edges) - 1)
        self._axial = _axial_table(edges, rows, self._curved)
        self._wedges = plane.wedges[np.argsort(plane.wedges["view"], kind="stable")]
        self._before_view = self._wedges["view"].searchsorted(np.arange(self.data_shape[0] + 1))
        self._knots, self._gains = np.zeros((2, len(self._wedges), plane.edges.shape[2] + 3))
        for wedge, knots, gains in zip(self._wedges, self._knots, self._gains, strict=True):
            fill_knots(wedge, plane.edges, knots)
            knots[wedge["count"] :] = knots[wedge["count"]]
            fill_gains(wedge, knots, gains, plane.by_distance)
        (nx, ny), size = plane.image_shape, cone_kernels.TILE
        corners = [(x, y) for x in range(0, nx, size) for y in range(0, ny, size)]
        self._tiles = np.array([(x, min(x + size, nx), y, min(y + size, ny)) for x, y in corners])
        self._chunk = max(1, _CHUNK_BYTES // (8 * self.data_shape[1] * (self.data_shape[2] + 1)))

    @property
    def is_empty(self) -> bool:
        """Whether every ray misses the grid, judged at its corners."""
        hit = False
        for place in self._axial:
            ratios = np.array(
                [
                    cone_kernels.rows_per_slice(place, self._curved, x, y)
                    for x in (0, self.image_shape[0] - 1)
                    for y in (0, self.image_shape[1] - 1)
                ]
            )
            ends = place[6] + ratios[:, None] * (np.array([0, self.image_shape[2]]) - place[5])
            if hit := bool(ends.max() > 0 and ends.min() < self.data_shape[2]):
                break
        return self.plane.is_empty or not hit

    def _geometry(self, start: int, stop: int) -> tuple[Any, ...]:
        part = slice(self._before_view[start], self._before_view[stop])
        return self._wedges[part], self._knots[part], self._gains[part], self._axial, self._curved

    def _scratch(self, transpose: bool) -> tuple[Array, ...]:
        return cone_kernels.scratch(self.image_shape[2], *self.data_shape[1:], transpose)

    def _chunks(self, start: int, stop: int) -> list[slice]:
        return [
            slice(first, min(first + self._chunk, stop))
            for first in range(start, stop, self._chunk)
        ]

    def _tilts(self, views: slice) -> Array:
        return (
            np.ones((1, *self.data_shape[1:]))
            if self.plane.by_distance
            else self._rows.tilts(views)
        )

    def forward(self, image: Array) -> Array:
        data = np.zeros(self.data_shape, image.dtype)

        def project(start: int, stop: int) -> None:
            cone_kernels.project(
                image,
                self._tiles,
                *self._geometry(start, stop),
                self.plane.by_distance,
                self._scratch(False),
                data,
            )
            for views in self._chunks(start, stop):
                data[views] *= self._tilts(views).astype(data.dtype)

        in_parallel(project, len(data), len(data) * image.size, pieces=4)
        return data

    def transpose(self, data: Array) -> Array:
        image, (count, cells, rows) = np.zeros(self.image_shape, data.dtype), self.data_shape
        sums = aligned_zeros((min(self._chunk, count), cells, rows // WIDTH * WIDTH + 2 * WIDTH))
        for views in self._chunks(0, count):
            self._add_back_projection(data[views], views, sums, image)
        return image

    def _add_back_projection(self, block: Array, views: slice, sums: Array, image: Array) -> None:
        tilts, geometry = self._tilts(views), self._geometry(views.start, views.stop)

        def tabulate(start: int, stop: int) -> None:
            own = tilts if len(tilts) == 1 else tilts[start:stop]
            cone_kernels.tabulate_views(block[start:stop], own, sums[start:stop])

        def back_project(start: int, stop: int) -> None:
            tiles, rows = self._tiles[start:stop], block.shape[2]
            cone_kernels.back_project(
                sums,
                views.start,
                rows,
                tiles,
                *geometry,
                self.plane.by_distance,
                self._scratch(True),
                image,
            )

        in_parallel(tabulate, len(block), 3 * block.size)
        in_parallel(back_project, len(self._tiles), len(block) * image.size, pieces=8)

    def transpose_squared(self, data: Array) -> Array:
        image, data = np.zeros(self.image_shape), data.copy()
        for views in self._chunks(0, len(data)):
            data[views] *= self._tilts(views) ** 2

        def back_project(start: int, stop: int) -> None:
            cone_weights.back_project_squares(
                data,
                cone_kernels.footprint_buffer(data.shape[1]),
                self._tiles[start:stop],
                *self._geometry(0, len(data)),
                image,
            )

        in_parallel(back_project, len(self._tiles), len(data) * image.size)
        return image

    def matrix(self, dtype: Any) -> scipy.sparse.csr_array:
        plane = self.plane.matrix(np.float64).tocoo()
        require_matrix_memory(4 * plane.nnz * max(self.image_shape[2], self.data_shape[2]), dtype)
        axial = np.repeat(self._axial, self.data_shape[1], axis=0)
        flat = plane.row.astype(np.int64), plane.col.astype(np.int64), plane.data
        size = 0
        for _ in range(2):  # count, then fill
            rays, voxels, weights = entries = (
                np.empty(size, np.int64),
                np.empty(size, np.int64),
                np.empty(size),
            )
            size = cone_weights.fill_entries(
                flat, axial, self._curved, self.image_shape, self.data_shape[2], entries
            )
        weights *= np.broadcast_to(self._tilts(slice(None)), self.data_shape).ravel()[rays]
        shape = int(np.prod(self.data_shape)), int(np.prod(self.image_shape))
        return scipy.sparse.csr_array((weights.astype(dtype), (rays, voxels)), shape=shape)


def _axial_table(edges: list[Array], rows: Rows, curved: bool) -> Array:
    """See `cone_kernels` for the columns."""
    corner, voxel = np.array([(e[0], (e[-1] - e[0]) / (len(e) - 1)) for e in edges]).T
    source, frame = rows.rays.source[:, :2], rows.rays.frame
    distance = np.sum((frame[:, 0] - source) * frame[:, 2], axis=1)
    direction = frame[:, 2] / distance[:, None]
    if curved:
        points, _ = rows.rays.through(rows.rays.edges[[0, len(rows.rays.edges) // 2, -1]])
        radii = np.linalg.norm(points - source[:, None], axis=-1)
        if np.ptp(radii, axis=1).max() > 1e-6 * radii.max():
            raise InputError(
                "A cylindrical detector that is not centred on the source is not modelled."
            )
        direction = np.ones((len(source), 2)) / radii[:, :1]
    height = (rows.edges[-1] - rows.edges[0]) / (len(rows.edges) - 1)
    return np.column_stack(
        [
            (source - corner[:2]) / voxel[:2],
            direction * voxel[:2],
            np.full(len(source), voxel[2] / height),
            (rows.source_z - corner[2]) / voxel[2],
            (rows.source_z - rows.detector_z - rows.edges[0]) / height,
        ]
    )
