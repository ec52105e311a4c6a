"""The projection of a volume by a cone beam."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from odlrecon.operators.support.compiled import in_parallel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.lanes import WIDTH, aligned_zeros
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.kernels import cone_kernels, cone_weights
from odlrecon.operators.tomography.kernels.cone_kernels import SOURCE_ROW, SOURCE_SLICE, TILE
from odlrecon.operators.tomography.kernels.plane import PlaneProjection, require_matrix_memory
from odlrecon.operators.tomography.kernels.rays import Rays
from odlrecon.operators.tomography.kernels.wedges import fill_gains, fill_knots

_CHUNK_BYTES = 12 << 20  # of running sums at a time, which the last-level cache should hold
_FEW_VIEWS = 9  # with these, tabulating the whole volume in each thread would be a large cost
_TILE_GROUPS = 4


@dataclass(frozen=True)
class Rows:
    """Where a cone beam's detector rows are.

    Attributes
    ----------
    source_z, detector_z : (views,) array
        The height of the source, and of the detector's reference point.
    edges : (rows + 1,) array
        The heights of the rows' boundaries, measured from ``detector_z``.
    rays : Rays
        The rays to the real detector, whose shape sets the magnification.
    """

    source_z: Array
    detector_z: Array
    edges: Array
    rays: Rays

    def tilts(self, views: slice) -> Array:
        """1 / cos of each ray's angle to the x-y plane. If all views agree, it returns only one."""
        rays = self.rays.views(views)
        lift = (self.detector_z - self.source_z)[views]
        points, _ = rays.through((rays.edges[:-1] + rays.edges[1:]) / 2)
        reach = np.linalg.norm(points - rays.source[:, None, :2], axis=-1)
        if max(np.ptp(reach, axis=0).max(), np.ptp(lift)) < 1e-13 * reach.max():
            reach = reach[:1]
            lift = lift[:1]
        heights = lift[:, None] + (self.edges[:-1] + self.edges[1:]) / 2
        return np.sqrt(1 + (heights[:, None] / reach[..., None]) ** 2)


class ConeProjection:
    """A system matrix from ``(x, y, z)`` to ``(view, column, row)``, never stored.

    With a plane made ``by_distance``, the transpose takes the mean over the rows that a voxel
    covers and ignores the rays' tilt, as FDK needs.
    """

    def __init__(self, plane: PlaneProjection, edges: list[Array], rows: Rows) -> None:
        self.plane = plane
        self._rows = rows
        self._curved = bool(rows.rays.edges[:, 1].any())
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
        nx, ny = plane.image_shape
        corners = [(x, y) for x in range(0, nx, TILE) for y in range(0, ny, TILE)]
        self._tiles = np.array([(x, min(x + TILE, nx), y, min(y + TILE, ny)) for x, y in corners])
        bytes_per_view = 8 * self.data_shape[1] * (self.data_shape[2] + 1)
        self._chunk = max(1, _CHUNK_BYTES // bytes_per_view)

    @property
    def is_empty(self) -> bool:
        """Whether every ray misses the grid, judged at its corners."""
        return self.plane.is_empty or not any(self._rows_meet_grid(place) for place in self._axial)

    def _rows_meet_grid(self, place: Array) -> bool:
        """Whether the grid's shadow reaches the detector rows, in one view of the axial table."""
        nx, ny, slices = self.image_shape
        corners = [(x, y) for x in (0, nx - 1) for y in (0, ny - 1)]
        ratios = [cone_kernels.rows_per_slice(place, self._curved, x, y) for x, y in corners]
        heights = np.array([0, slices]) - place[SOURCE_SLICE]
        ends = place[SOURCE_ROW] + np.outer(ratios, heights)
        return bool(ends.max() > 0 and ends.min() < self.data_shape[2])

    def _geometry(self, start: int, stop: int) -> tuple[Array, Array, Array, Array, bool]:
        """The kernels' arguments that describe the views ``start:stop``."""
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
        if self.plane.by_distance:
            return np.ones((1, *self.data_shape[1:]))
        return self._rows.tilts(views)

    def forward(self, image: Array) -> Array:
        """The threads share the views. If those are few, they share the tiles, in fixed groups."""
        count = self.data_shape[0]
        n_groups = _TILE_GROUPS if count <= _FEW_VIEWS else 1
        sums = np.zeros((n_groups, *self.data_shape), image.dtype)
        data = sums[0]

        def project(tiles: Array, start: int, stop: int, out: Array) -> None:
            geometry = self._geometry(start, stop)
            scratch = self._scratch(False)
            cone_kernels.project(image, tiles, *geometry, self.plane.by_distance, scratch, out)

        def tilt(start: int, stop: int) -> None:
            for views in self._chunks(start, stop):
                data[views] *= self._tilts(views).astype(data.dtype)

        def by_views(start: int, stop: int) -> None:
            project(self._tiles, start, stop, data)
            tilt(start, stop)

        def by_tiles(start: int, stop: int) -> None:
            for group in range(start, stop):
                project(np.array_split(self._tiles, n_groups)[group], 0, count, sums[group])

        if n_groups == 1:
            in_parallel(by_views, count, count * image.size, pieces=4)
            return data
        in_parallel(by_tiles, n_groups, count * image.size, pieces=2)
        data = sums.sum(axis=0)
        tilt(0, count)
        return data

    def transpose(self, data: Array) -> Array:
        image = np.zeros(self.image_shape, data.dtype)
        count, cells, rows = self.data_shape
        padded_rows = rows // WIDTH * WIDTH + 2 * WIDTH
        sums = aligned_zeros((min(self._chunk, count), cells, padded_rows))
        for views in self._chunks(0, count):
            self._add_back_projection(data[views], views, sums, image)
        return image

    def _add_back_projection(self, block: Array, views: slice, sums: Array, image: Array) -> None:
        tilts = self._tilts(views)
        geometry = self._geometry(views.start, views.stop)

        def tabulate(start: int, stop: int) -> None:
            own = tilts if len(tilts) == 1 else tilts[start:stop]
            cone_kernels.tabulate_views(block[start:stop], own, sums[start:stop])

        def back_project(start: int, stop: int) -> None:
            cone_kernels.back_project(
                sums,
                views.start,
                block.shape[2],
                self._tiles[start:stop],
                *geometry,
                self.plane.by_distance,
                self._scratch(True),
                image,
            )

        in_parallel(tabulate, len(block), 3 * block.size)
        in_parallel(back_project, len(self._tiles), len(block) * image.size, pieces=8)

    def transpose_squared(self, data: Array) -> Array:
        """``Σᵢ aᵢⱼ² dataᵢ`` for each voxel j."""
        image = np.zeros(self.image_shape)
        data = data.copy()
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

    def matrix(self, dtype: DTypeLike) -> scipy.sparse.csr_array:
        plane = self.plane.matrix(np.float64).tocoo()
        require_matrix_memory(4 * plane.nnz * max(self.image_shape[2], self.data_shape[2]), dtype)
        axial = np.repeat(self._axial, self.data_shape[1], axis=0)
        flat = plane.row.astype(np.int64), plane.col.astype(np.int64), plane.data
        size = 0
        for _ in range(2):  # count, then fill
            rays = np.empty(size, np.int64)
            voxels = np.empty(size, np.int64)
            weights = np.empty(size)
            entries = (rays, voxels, weights)
            size = cone_weights.fill_entries(
                flat, axial, self._curved, self.image_shape, self.data_shape[2], entries
            )
        weights *= np.broadcast_to(self._tilts(slice(None)), self.data_shape).ravel()[rays]
        shape = (math.prod(self.data_shape), math.prod(self.image_shape))
        return scipy.sparse.csr_array((weights.astype(dtype), (rays, voxels)), shape=shape)


def _axial_table(edges: list[Array], rows: Rows, curved: bool) -> Array:
    """For each view, the numbers that place the rows. The module `cone_kernels` describes them."""
    corner = np.array([along[0] for along in edges])
    voxel = np.array([(along[-1] - along[0]) / (len(along) - 1) for along in edges])
    source = rows.rays.source[:, :2]
    frame = rows.rays.frame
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
