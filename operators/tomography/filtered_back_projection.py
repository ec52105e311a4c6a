"""Filtered back-projection as a linear operator."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft

from odlrecon.operators.algebra.base import LinearArrayOperator
from odlrecon.operators.support.compiled import in_parallel
from odlrecon.operators.support.types import Array, Operator, Space
from odlrecon.operators.support.validation import one_of
from odlrecon.operators.tomography.circular_scan import CircularScan
from odlrecon.operators.tomography.extent.row_reach import missing_rows
from odlrecon.operators.tomography.forward_model import require_scan
from odlrecon.operators.tomography.kernels.rays import row_edges
from odlrecon.operators.tomography.kernels.stack import FEW_SLICES
from odlrecon.operators.tomography.projector import (
    as_projector,
    by_fourier,
    project_batch,
    projection_of,
    rows_of,
)
from odlrecon.operators.tomography.redundancy import ray_weights

FILTERS: dict[str, Callable[[Array], Array]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": np.sinc,
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
}
"""Windows on the ramp, as functions of the frequency in cycles per cell."""

_BLOCK_SAMPLES = 1 << 17  # samples that are filtered at a time, so that they stay in the cache
_FOURIER_SET_UP = 3e7
_FOURIER_PER_ENTRY = 100  # of the image and of the data
_GAIN_OF_STACKS = 4
_MOST_PARTS = 4  # into which interpolation divides a detector cell


class WholeJob(NamedTuple):
    """What the FBP of some views and slices takes from that of the whole scan."""

    image_shape: tuple[int, ...]
    data_shape: tuple[int, ...]
    ray_weights: Array  # of those views


class FilteredBackProjection(LinearArrayOperator):
    """The analytic inverse of a projector, from ``A.range`` to ``A.domain``.

    Each view is weighted, convolved with a ramp filter h, and back-projected. For a parallel beam,
    ``f(x, y) = ∫ (p_β ∗ h)(x cos β + y sin β) dβ`` over half a turn, where p_β is the view at angle
    β. A fan beam also divides by the squared distance to the source (Kak and Slaney 1988,
    Principles of Computerized Tomographic Imaging, chapter 3).

    The weights correct for uneven and repeated angles, for short scans (Parker's weights), and for
    an offset detector on a full turn. For a cone beam on a circle this is FDK (Feldkamp, Davis and
    Kress 1984, JOSA A 1, 612). The first and last detector rows are then repeated outwards.
    A large parallel scan is back-projected by the Fourier slice theorem, which is faster.

    Parameters
    ----------
    A : Projector or ODL RayTransform
        The projector to invert. Its orbit must be a circle.
    filter : {"ram-lak", "shepp-logan", "hamming", "hann"}, default "ram-lak"
        The window on the ramp filter. The choices are listed from the sharpest to the smoothest.
    pad : bool, default False
        Whether to continue each view beyond the detector. It then fades to zero over a quarter of
        the detector's width. That removes the bright rim that truncated views cause.

    Examples
    --------
    >>> space = orc.image_space((64, 64))
    >>> A = orc.Projector(space, orc.parallel_beam(np.arange(90) * np.pi / 90, 96, 1.0))
    >>> image = orc.FilteredBackProjection(A)(A(space.one()))
    >>> round(float(image.data[32, 32]), 1)
    1.0
    """

    symbol = "FBP"
    _settled = ("filter",)

    def __init__(self, A: Operator, *, filter: str = "ram-lak", pad: bool = False) -> None:
        model = require_scan(A)
        model.require_invertible()
        gains = model.gains
        super().__init__(A.range, A.domain)
        self._inverse_gains = None
        if np.any(gains != 1):  # a ray that the operator masks stays zero
            self._inverse_gains = (1 / np.where(gains == 0, np.inf, gains)).astype(A.range.dtype)
        A = as_projector(A)
        self.filter = one_of(filter, "filter", FILTERS)
        scan = CircularScan.of(A.rays, A.geometry)
        space = A.domain
        cells = len(scan.coordinates)
        whole = self._whole(A, scan)

        # The filtered view is not zero beyond the detector, so extend it across the whole grid.
        self._first, count = _cells_across_grid(scan, space)
        # If the pixels are finer than the cells, interpolate the view. Otherwise its steps show.
        ratio = abs(scan.step) * scan.radius / space.cell_sides[:2].min()
        self._parts = int(np.clip(round(ratio), 1, _MOST_PARTS))
        start = scan.coordinates[0] + self._first * scan.step
        fine = scan.resampled(start, (count - 1) * self._parts + 1, scan.step / self._parts)

        padding = cells // 4 if pad else 0
        self._fade = np.cos(np.pi / 2 * np.arange(1, padding + 1) / (padding + 1)) ** 2
        longest_lag = max(self._first + count - 1, cells - 1 - self._first) + padding
        self._length = scipy.fft.next_fast_len(2 * longest_lag + 5, real=True)
        self._response = _response(scan, self._length, longest_lag + 2, self.filter)
        self._kept = (self._first + np.arange(count)) % self._length

        self._before = whole.ray_weights * scan.radius * np.cos(scan.fan_angle(scan.coordinates))
        # The projector's transpose spreads a ray over its width: undo that, and the pixel's size.
        self._after = np.full(len(fine.coordinates), abs(fine.step) / np.prod(space.cell_sides[:2]))
        divergent = scan.kind != "parallel"
        self._more_rows = 0
        self._cosines = None
        if space.ndim == 3 and divergent:
            tilts = rows_of(A.geometry).tilts(slice(None))
            self._cosines = (1 / tilts.mean(axis=0).T).astype(space.dtype)
            self._more_rows = min(missing_rows(space, A.geometry), whole.data_shape[2])
        elif space.ndim == 3:
            rows = row_edges(A.geometry)
            self._after *= (rows[1] - rows[0]) / space.cell_sides[2]
        self._projection = projection_of(
            space, A.geometry, fine.rays(), by_distance=divergent, more_rows=self._more_rows
        )
        if not divergent and _fourier_is_faster(whole, len(fine.coordinates)):
            self._projection = by_fourier(self._projection, space, fine.rays(), period="fast")

    def _whole(self, A: Operator, scan: CircularScan) -> WholeJob:
        return WholeJob(A.domain.shape, A.range.shape, ray_weights(scan))

    def _apply(self, x: Array) -> Array:
        return self._projection.transpose(self._filtered(x))

    def _apply_transpose(self, y: Array) -> Array:
        return self._filtered_transpose(self._projection.forward(y))

    def _apply_batch(self, xs: Array) -> Array:
        views = np.stack([self._filtered(x) for x in xs])
        return project_batch(self._projection, views, transposed=True)

    def _apply_transpose_batch(self, ys: Array) -> Array:
        views = project_batch(self._projection, ys, transposed=False)
        return np.stack([self._filtered_transpose(each) for each in views])

    def _filtered(self, data: Array) -> Array:
        """The views that are back-projected."""
        views = self._by_views(self._filter, self._without_gains(data), len(self._after))
        more = self._more_rows
        return np.pad(views, ((0, 0), (0, 0), (more, more)), "edge") if more else views

    def _filtered_transpose(self, views: Array) -> Array:
        more = self._more_rows
        if more:
            views[..., more] += views[..., :more].sum(axis=2)
            views[..., -more - 1] += views[..., -more:].sum(axis=2)
            views = views[..., more:-more]
        return self._without_gains(
            self._by_views(self._filter_transpose, views, self.domain.shape[1])
        )

    def _without_gains(self, data: Array) -> Array:
        return data if self._inverse_gains is None else data * self._inverse_gains

    def _weighted(self, block: Array, views: slice) -> Array:
        block = block * self._before[views, None].astype(block.dtype)
        return block if self._cosines is None else block * self._cosines

    def _by_views(
        self, function: Callable[[Array, slice], Array], data: Array, columns: int
    ) -> Array:
        """Apply ``function(block, views)`` to blocks of ``(view, row, column)``."""
        result = np.empty((len(data), columns, *data.shape[2:]), data.dtype)
        source = np.atleast_3d(data).swapaxes(1, 2)
        target = np.atleast_3d(result).swapaxes(1, 2)
        per_view = source.shape[1] * self._length
        size = max(1, _BLOCK_SAMPLES // per_view)

        def run(start: int, stop: int) -> None:
            for first in range(start, stop, size):
                views = slice(first, min(first + size, stop))
                target[views] = function(source[views], views)

        in_parallel(run, len(data), 5 * len(data) * per_view)
        return result

    def _filter(self, block: Array, views: slice) -> Array:
        """Weight, pad, convolve and interpolate a block of views."""
        cells = block.shape[2]
        fade = self._fade
        padded = np.zeros((*block.shape[:2], self._length), block.dtype)
        block = self._weighted(block, views)
        padded[..., :cells] = block
        padded[..., cells : cells + len(fade)] = block[..., -1:] * fade
        padded[..., self._length - len(fade) :] = block[..., :1] * fade[::-1]
        coarse = self._convolve(padded).take(self._kept, axis=-1)
        if self._parts == 1:
            return coarse * self._after.astype(block.dtype)
        fine = np.empty((*block.shape[:2], len(self._after)), block.dtype)
        fine[..., :: self._parts] = coarse
        for part in range(1, self._parts):
            t = part / self._parts
            fine[..., part :: self._parts] = (1 - t) * coarse[..., :-1] + t * coarse[..., 1:]
        return fine * self._after.astype(block.dtype)

    def _filter_transpose(self, block: Array, views: slice) -> Array:
        """The transpose of each step of `_filter`, in reverse order."""
        fine = block * self._after
        coarse = fine[..., :: self._parts].copy()
        for part in range(1, self._parts):
            t = part / self._parts
            coarse[..., :-1] += (1 - t) * fine[..., part :: self._parts]
            coarse[..., 1:] += t * fine[..., part :: self._parts]
        padded = np.zeros((*block.shape[:2], self._length))
        padded[..., self._kept] = coarse
        padded = self._convolve(padded)
        cells = self.domain.shape[1]
        fade = self._fade
        padded[..., cells - 1] += padded[..., cells : cells + len(fade)] @ fade
        padded[..., 0] += padded[..., self._length - len(fade) :] @ fade[::-1]
        return self._weighted(padded[..., :cells], views)

    def _convolve(self, block: Array) -> Array:
        spectrum = scipy.fft.rfft(block, self._length)
        spectrum *= self._response.astype(block.dtype)
        return scipy.fft.irfft(spectrum, self._length, overwrite_x=True)

    def __repr__(self) -> str:
        return f"FilteredBackProjection({self.domain.shape} -> {self.range.shape}, {self.filter!r})"


class PartialFBP(FilteredBackProjection):
    """What some views add to some slices of a larger FBP. The parts add up to the whole."""

    def __init__(self, A: Operator, whole: WholeJob, *, filter: str, pad: bool) -> None:
        self._job = whole
        super().__init__(A, filter=filter, pad=pad)

    def _whole(self, A: Operator, scan: CircularScan) -> WholeJob:
        return self._job


def _fourier_is_faster(job: WholeJob, cells: int) -> bool:
    """Compare the two models' costs. The unit is the footprint model's for one pixel and view."""
    views = job.data_shape[0]
    pixels = math.prod(job.image_shape[:2])
    shares_weights = math.prod(job.image_shape[2:]) >= FEW_SLICES
    footprint = views * pixels / (_GAIN_OF_STACKS if shares_weights else 1)
    return _FOURIER_SET_UP + _FOURIER_PER_ENTRY * (pixels + views * cells) < footprint


def _cells_across_grid(scan: CircularScan, space: Space) -> tuple[int, int]:
    """The first index and the number of the cells whose rays cover the grid.

    They may lie beyond the detector, up to three times as far from the central ray as its end.
    """
    corner = np.maximum(abs(space.min_pt[:2] - scan.centre), abs(space.max_pt[:2] - scan.centre))
    extent = min(scan.coordinate_at(math.hypot(*corner)), 3 * scan.reach[1])
    ends = (np.array([-extent, extent]) - scan.coordinates[0]) / scan.step
    first = math.floor(ends.min())
    last = math.ceil(ends.max())
    return first, last - first + 1


def _response(scan: CircularScan, length: int, longest_lag: int, window: str) -> Array:
    """The spectrum of the windowed ramp. Sampling the ramp in space keeps the image's mean right."""
    lag = np.minimum(np.arange(length), length - np.arange(length))
    step = abs(scan.step)
    distance = lag * step
    odd = lag % 2 == 1
    if scan.kind == "curved":
        odd &= lag <= longest_lag
        distance = np.sin(np.minimum(distance, np.pi - step))
    samples = np.zeros(length)
    samples[0] = 1 / (4 * step)
    samples[odd] = -step / (np.pi * distance[odd]) ** 2
    return scipy.fft.rfft(samples).real * FILTERS[window](scipy.fft.rfftfreq(length))
