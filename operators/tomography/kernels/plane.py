"""The projection of one plane, with the work shared among threads."""

from __future__ import annotations

import math
from collections.abc import Iterator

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
            for axis, part in self.by_axis(first, last):
                lines = image
                if axis == 1:  # the kernel reads rows, so transpose the image
                    lines = np.zeros(image.shape[::-1], image.dtype)
                    plane_kernels.add_transposed(image, lines, 0)
                plane_kernels.project(lines, self.wedges[part], self.edges, self.by_distance, data)

        work = int(self._work_before[-1])
        in_parallel(project, work, work, pieces=6)
        return data

    def transpose(self, data: Array) -> Array:
        """Each axis fills an image of its own, so that a thread can take all lines of one axis.

        That matters because every block of lines has to tabulate its views anew.
        """
        images = [np.zeros(self.image_shape, data.dtype) for _ in range(2)]
        count = len(self.wedges)
        steps = max(self.image_shape)  # into which the work of one wedge is cut

        def back_project(start: int, stop: int) -> None:
            for axis, part in self.by_axis(0, count):
                shares = np.array([start, stop]).clip(part.start * steps, part.stop * steps)
                shares = (shares - part.start * steps) / ((part.stop - part.start) * steps)
                first, last = (shares * self.image_shape[axis]).astype(int)
                if first < last:
                    self._back_project(data, self.wedges[part], axis, first, last, images[axis])

        pixels = images[0].size
        pieces = min(math.ceil(pixels / _BLOCK_PIXELS), 6)
        in_parallel(back_project, count * steps, 2 * count * pixels, pieces=pieces)
        images[0] += images[1]
        return images[0]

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

    def _back_project(
        self, data: Array, wedges: Array, axis: int, start: int, stop: int, image: Array
    ) -> None:
        """Fill the lines ``start:stop`` of an image of zeros."""
        length = image.shape[1 - axis]
        blocks = math.ceil((stop - start) * length / _BLOCK_PIXELS)
        height = math.ceil((stop - start) / blocks)
        for top in range(start, stop, height):
            block = np.zeros((min(height, stop - top), length))
            plane_kernels.back_project(data, wedges, self.edges, self.by_distance, top, block)
            if axis == 1:
                plane_kernels.add_transposed(block, image, top)
            else:
                image[top : top + len(block)] = block

    def by_axis(self, start: int, stop: int) -> Iterator[tuple[int, slice]]:
        """Each axis that the wedges ``start:stop`` have, and the slice of its wedges."""
        parts = slice(start, min(stop, self.split)), slice(max(start, self.split), stop)
        return ((axis, part) for axis, part in enumerate(parts) if part.start < part.stop)
