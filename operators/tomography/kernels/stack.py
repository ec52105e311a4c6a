"""The projection of a stack of slices by one parallel beam."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from odlrecon.operators.support.compiled import in_parallel
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.kernels.plane import PlaneProjection, require_matrix_memory
from odlrecon.operators.tomography.kernels.ray_kernels import trace_stack

_FEW_SLICES = 12  # with fewer slices, it is faster to project each slice by itself


def overlaps(to_edges: Array, from_edges: Array) -> scipy.sparse.csr_array:
    """The matrix that averages values on one set of intervals over another."""
    shared = np.minimum.outer(to_edges[1:], from_edges[1:])
    shared -= np.maximum.outer(to_edges[:-1], from_edges[:-1])
    widths = np.diff(to_edges)[:, None]
    touching = shared > 1e-9 * np.minimum(widths, np.diff(from_edges))
    return scipy.sparse.csr_array(np.where(touching, shared / widths, 0))


class StackProjection:
    """A system matrix from ``(x, y, z)`` to ``(view, column, row)``.

    Each slice is projected as a plane, and each detector row averages the slices that it sees.
    """

    def __init__(self, plane: PlaneProjection, z_edges: Array, row_edges: Array) -> None:
        self.plane = plane
        self._rows = overlaps(row_edges, z_edges)
        count = len(z_edges) - 1
        one_row_per_slice = len(row_edges) == len(z_edges) and self._rows.nnz == count
        self.aligned = one_row_per_slice and bool(np.all(abs(self._rows.diagonal() - 1) < 1e-9))

    @property
    def is_empty(self) -> bool:
        return self.plane.is_empty or self._rows.nnz == 0

    def forward(self, image: Array) -> Array:
        plane = self.plane
        slices = image.shape[2]
        if slices < _FEW_SLICES:
            return self.slices_to_rows(_by_slice(plane.forward, image))
        data = np.zeros((*plane.data_shape, slices), image.dtype)

        def project(start: int, stop: int) -> None:
            self._trace(image, plane.wedges[start:stop], data, transpose=False)

        in_parallel(project, len(plane.wedges), len(plane.wedges) * image.size)
        return self.slices_to_rows(data)

    def transpose(self, data: Array) -> Array:
        data = self.rows_to_slices(data)
        plane = self.plane
        slices = data.shape[2]
        if slices < _FEW_SLICES:
            return _by_slice(plane.transpose, data)
        image = np.zeros((*plane.image_shape, slices), data.dtype)
        for axis in (0, 1):

            def back_project(start: int, stop: int, axis: int = axis) -> None:
                # Each thread limits a copy of the wedges to its own lines of the image.
                wedges = plane.wedges[plane.wedges["axis"] == axis]
                wedges["start"] = np.maximum(wedges["start"], start)
                wedges["stop"] = np.minimum(wedges["stop"], stop)
                self._trace(image, wedges, data, transpose=True)

            in_parallel(back_project, image.shape[axis], len(plane.wedges) * image.size)
        return image

    def transpose_squared(self, data: Array) -> Array:
        return self.plane.transpose_squared(self._mix(data, self._rows.power(2).T))

    def matrix(self, dtype: DTypeLike) -> scipy.sparse.csr_array:
        plane = self.plane.matrix(dtype)
        require_matrix_memory(2 * plane.nnz * self._rows.nnz, dtype)
        return scipy.sparse.kron(plane, self._rows.astype(dtype), format="csr")

    def _trace(self, image: Array, wedges: Array, data: Array, *, transpose: bool) -> None:
        columns = image.reshape(-1, image.shape[2])
        trace_stack(columns, wedges, self.plane.edges, self.plane.image_shape, data, transpose, 1)

    def slices_to_rows(self, data: Array) -> Array:
        """Average the projections of the slices over each detector row."""
        return self._mix(data, self._rows)

    def rows_to_slices(self, data: Array) -> Array:
        """The transpose of `slices_to_rows`."""
        return self._mix(data, self._rows.T)

    def _mix(self, data: Array, matrix: scipy.sparse.sparray) -> Array:
        """Apply ``matrix`` along the last axis."""
        if self.aligned:
            return data
        mixed = data.reshape(-1, data.shape[2]) @ matrix.T.astype(data.dtype)
        return np.ascontiguousarray(mixed).reshape(*data.shape[:2], -1)


def _by_slice(function: Callable[[Array], Array], stack: Array) -> Array:
    return np.stack([function(plane.copy()) for plane in np.moveaxis(stack, 2, 0)], axis=2)
