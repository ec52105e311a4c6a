"""The projection of many slices with the same weights: a stack, or a batch of 2-D images."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import ModuleType

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from odlrecon.operators.support.compiled import in_parallel
from odlrecon.operators.support.lanes import aligned_empty
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.kernels import fan_stack_kernels, stack_kernels
from odlrecon.operators.tomography.kernels.plane import PlaneProjection, require_matrix_memory
from odlrecon.operators.tomography.kernels.stack_kernels import GROUP

FEW_SLICES = 5  # with fewer slices, it is faster to project each slice by itself
_TABLE_ENTRIES = 4200  # of the running sums that are held at once, so that they fit the cache


def overlaps(to_edges: Array, from_edges: Array) -> scipy.sparse.csr_array:
    """The matrix that averages values on one set of intervals over another."""
    shared = np.minimum.outer(to_edges[1:], from_edges[1:])
    shared -= np.maximum.outer(to_edges[:-1], from_edges[:-1])
    widths = np.diff(to_edges)[:, None]
    touching = shared > 1e-9 * np.minimum(widths, np.diff(from_edges))
    return scipy.sparse.csr_array(np.where(touching, shared / widths, 0))


class Slices:
    """A plane's projection, applied to each slice: from ``(x, y, n)`` to ``(view, column, n)``."""

    def __init__(self, plane: PlaneProjection) -> None:
        self._plane = plane
        is_parallel = not plane.wedges["spread"].any()
        self._knots = stack_kernels.even_knots(plane.wedges, plane.edges) if is_parallel else None

    def forward(self, image: Array) -> Array:
        plane = self._plane
        slices = image.shape[2]
        if slices < FEW_SLICES:
            return _by_slice(plane.forward, image)
        image = _in_groups(image)
        data = np.zeros((*plane.data_shape, image.shape[2]), image.dtype)

        def project(start: int, stop: int) -> None:
            for axis, part in plane.by_axis(start, stop):
                kernels, rays = self._kernels_for(part)
                kernels.project(image, *rays, _room_for_sums(image.shape[1 - axis]), data)

        in_parallel(project, len(plane.wedges), len(plane.wedges) * image.size / 4)
        return np.ascontiguousarray(data[..., :slices])

    def transpose(self, data: Array) -> Array:
        plane = self._plane
        slices = data.shape[2]
        if slices < FEW_SLICES:
            return _by_slice(plane.transpose, data)
        data = _in_groups(data)
        image = np.zeros((*plane.image_shape, data.shape[2]), data.dtype)

        def back_project(axis: int, part: slice, start: int, stop: int) -> None:
            kernels, rays = self._kernels_for(part)
            length = data.shape[1] if kernels is stack_kernels else image.shape[1 - axis]
            kernels.back_project(data, *rays, _room_for_sums(length), start, stop, image)

        for axis, part in plane.by_axis(0, len(plane.wedges)):
            work = (part.stop - part.start) * image.size / 4
            in_parallel(partial(back_project, axis, part), image.shape[axis], work)
        return np.ascontiguousarray(image[..., :slices])

    def _kernels_for(self, part: slice) -> tuple[ModuleType, tuple[Array | bool, ...]]:
        """The kernels for this beam, and their arguments that describe some wedges."""
        plane = self._plane
        if self._knots is None:
            return fan_stack_kernels, (plane.wedges[part], plane.edges, plane.by_distance)
        return stack_kernels, (plane.wedges[part], self._knots[part])


class StackProjection:
    """A system matrix from ``(x, y, z)`` to ``(view, column, row)``.

    Each slice is projected as a plane, and each detector row averages the slices that it sees.
    """

    def __init__(self, plane: PlaneProjection, z_edges: Array, row_edges: Array) -> None:
        self.plane = plane
        self._slices = Slices(plane)
        self._rows = overlaps(row_edges, z_edges)
        count = len(z_edges) - 1
        one_row_per_slice = len(row_edges) == len(z_edges) and self._rows.nnz == count
        self.aligned = one_row_per_slice and bool(np.all(abs(self._rows.diagonal() - 1) < 1e-9))

    @property
    def is_empty(self) -> bool:
        return self.plane.is_empty or self._rows.nnz == 0

    def forward(self, image: Array) -> Array:
        return self.slices_to_rows(self._slices.forward(image))

    def transpose(self, data: Array) -> Array:
        return self._slices.transpose(self.rows_to_slices(data))

    def transpose_squared(self, data: Array) -> Array:
        return self.plane.transpose_squared(self._mix(data, self._rows.power(2).T))

    def matrix(self, dtype: DTypeLike) -> scipy.sparse.csr_array:
        plane = self.plane.matrix(dtype)
        require_matrix_memory(2 * plane.nnz * self._rows.nnz, dtype)
        return scipy.sparse.kron(plane, self._rows.astype(dtype), format="csr")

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


def _in_groups(stack: Array) -> Array:
    """The stack with slices of zeros added, to fill the kernels' last group."""
    missing = -stack.shape[2] % GROUP
    return np.ascontiguousarray(np.pad(stack, ((0, 0), (0, 0), (0, missing))) if missing else stack)


def _room_for_sums(length: int) -> Array:
    sums = aligned_empty((min(max(_TABLE_ENTRIES // length, 4), 16), length + 2, GROUP))
    sums[:, [0, -1]] = 0  # the kernels write the others
    return sums
