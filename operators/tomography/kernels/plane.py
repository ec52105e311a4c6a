"""The projection of one plane, with the work shared among threads."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from odlrecon.operators.support.compiled import in_parallel
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import require_memory
from odlrecon.operators.tomography.kernels import plane_kernels, ray_kernels
from odlrecon.operators.tomography.kernels.rays import Rays
from odlrecon.operators.tomography.kernels.wedges import wedges_of

_BLOCK_PIXELS = 70_000  # float64 sums that fit a core's second-level cache


def require_matrix_memory(entries: float, dtype: DTypeLike) -> None:
    """Refuse a sparse matrix of this many entries if it does not fit in memory."""
    require_memory(
        entries * (4 + np.dtype(dtype).itemsize),
        "The system matrix",
        "Apply the projector itself, or take the matrix of a subset of views.",
    )


class PlaneProjection:
    """A system matrix from an image ``(x, y)`` to data ``(view, column)``, never stored.

    Parameters
    ----------
    rays : Rays
        The rays of the scan.
    x_edges, y_edges : ndarray
        The evenly spaced pixel boundaries.
    by_distance : bool, default False
        Whether to divide each weight by the pixel's distance from the source.
    """

    def __init__(
        self, rays: Rays, x_edges: Array, y_edges: Array, *, by_distance: bool = False
    ) -> None:
        self.image_shape = (len(x_edges) - 1, len(y_edges) - 1)
        self.data_shape = rays.shape
        corner = np.array([x_edges[0], y_edges[0]])
        pixel = (np.array([x_edges[-1], y_edges[-1]]) - corner) / self.image_shape
        self.wedges = wedges_of(rays, corner, pixel, self.image_shape)
        self.edges = np.array([rays.edges.T, rays.edges[::-1].T], order="C")
        self.by_distance = by_distance
        self.split = int(np.sum(self.wedges["axis"] == 0))
        work = self.wedges["count"] * (self.wedges["stop"] - self.wedges["start"])
        self._work_before = np.concatenate([[0], np.cumsum(work)])

    @property
    def is_empty(self) -> bool:
        """Whether every ray misses the grid."""
        return len(self.wedges) == 0

    def forward(self, image: Array) -> Array:
        data = np.zeros(self.data_shape, image.dtype)

        def project(start: int, stop: int) -> None:
            first, last = self._work_before.searchsorted((start, stop))
            for axis, wedges in enumerate(self._by_axis(first, last)):
                if len(wedges) == 0:
                    continue
                lines = image
                if axis == 1:  # the kernel reads rows, so transpose the image
                    lines = np.zeros(image.shape[::-1], image.dtype)
                    plane_kernels.add_transposed(image, lines, 0)
                plane_kernels.project(lines, wedges, self.edges, self.by_distance, data)

        work = int(self._work_before[-1])
        in_parallel(project, work, work, pieces=6)
        return data

    def transpose(self, data: Array) -> Array:
        image = np.zeros(self.image_shape, data.dtype)
        for axis, wedges in enumerate(self._by_axis(0, len(self.wedges))):
            if len(wedges):
                self._add_back_projection(data, wedges, axis, image)
        return image

    def transpose_squared(self, data: Array) -> Array:
        """``Σᵢ aᵢⱼ² dataᵢ`` for each pixel j. The data may have a third axis, of slices."""
        image = np.zeros((*self.image_shape, *data.shape[2:]))
        columns = image.reshape(np.prod(self.image_shape), -1)
        rays = np.ascontiguousarray(np.atleast_3d(data), np.float64)
        ray_kernels.back_project_squares(rays, self.wedges, self.edges, self.image_shape, columns)
        return image

    def matrix(self, dtype: DTypeLike) -> scipy.sparse.csr_array:
        rows = math.prod(self.data_shape)
        columns = math.prod(self.image_shape)
        lines = self.wedges["stop"] - self.wedges["start"]
        lengths = np.array(self.image_shape)[1 - self.wedges["axis"]]
        wedges_per_view = np.bincount(self.wedges["view"])[self.wedges["view"]]
        estimate = np.sum(lines * (self.wedges["count"] + lengths / wedges_per_view))
        require_matrix_memory(estimate, dtype)

        most_entries = self._work_before[-1] + lines @ lengths
        index_type = np.int32 if most_entries < 2**31 else np.int64
        # The first pass counts the entries of each row. The second pass writes them.
        starts = np.zeros(rows + 1, index_type)
        common = (self.wedges, self.edges, self.image_shape, starts[1:])
        ray_kernels.fill_matrix(*common, np.empty(0, index_type), np.empty(0, dtype))
        np.cumsum(starts, out=starts)
        indices = np.empty(starts[-1], index_type)
        values = np.empty(starts[-1], dtype)
        ray_kernels.fill_matrix(*common, indices, values)
        matrix = scipy.sparse.csr_array((values, indices, starts), shape=(rows, columns))
        matrix.sort_indices()
        return matrix

    def _add_back_projection(self, data: Array, wedges: Array, axis: int, image: Array) -> None:
        length = image.shape[1 - axis]

        def back_project(start: int, stop: int) -> None:
            blocks = math.ceil((stop - start) * length / _BLOCK_PIXELS)
            height = math.ceil((stop - start) / blocks)
            for top in range(start, stop, height):
                block = np.zeros((min(height, stop - top), length))
                plane_kernels.back_project(data, wedges, self.edges, self.by_distance, top, block)
                if axis == 1:
                    plane_kernels.add_transposed(block, image, top)
                else:
                    image[top : top + len(block)] += block

        in_parallel(back_project, image.shape[axis], 2 * len(wedges) * image.size, pieces=3)

    def _by_axis(self, first: int, last: int) -> tuple[Array, Array]:
        """The wedges ``first:last``, split into those of axis 0 and those of axis 1."""
        return (
            self.wedges[first : min(last, self.split)],
            self.wedges[max(first, self.split) : last],
        )
