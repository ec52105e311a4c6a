"""Parallel projection by the Fourier slice theorem, with FINUFFT.

The spectrum of a view is the image's spectrum along one line through the origin. A non-uniform FFT
gives that for all views at once (Barnett, Magland and af Klinteberg 2019, SIAM J. Sci. Comput. 41,
C479). Two sinc factors make the pixels boxes, and average over the cells. Frequencies beyond
those that the cells and the pixels can hold are left out, so an edge rings a little.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import scipy.fft
import scipy.sparse
from numpy.typing import DTypeLike

from odlrecon.operators.support.compiled import in_parallel, is_forked, kernel, thread_count
from odlrecon.operators.support.types import Array, ArrayLike
from odlrecon.operators.tomography.kernels.plane import PlaneProjection, require_matrix_memory
from odlrecon.operators.tomography.kernels.rays import Rays
from odlrecon.operators.tomography.kernels.stack import StackProjection

if TYPE_CHECKING:
    from finufft import Plan

Period: TypeAlias = int | Literal["least", "fast"]

# FINUFFT's tolerance and upsampling, by the size of a real number in bytes.
_ACCURACY = {4: {"eps": 3e-4, "upsampfac": 1.25}, 8: {"eps": 1e-10, "upsampfac": 2.0}}
_PIXELS_FOR_THREADS = 200_000
_MARGIN = 4  # cells between the detector and the shadow's next period


class FourierProjection:
    """A system matrix from ``(x, y[, z])`` to ``(view, column[, row])``, applied by FFTs.

    ``footprint`` is the distance-driven projection of the same scan. It joins slices to rows, and
    stands in where single weights are needed. Views are padded to a ``period`` in cells, so that
    the grid's shadow does not wrap around. "least" pads only if the shadow leaves the detector,
    which makes `convolution` possible. "fast" always takes a good length for the FFT.
    """

    def __init__(
        self,
        footprint: PlaneProjection | StackProjection,
        rays: Rays,
        edges: list[Array],
        *,
        period: Period,
    ) -> None:
        self._footprint = footprint
        self._stack = footprint if isinstance(footprint, StackProjection) else None
        self.plane = footprint if isinstance(footprint, PlaneProjection) else footprint.plane
        self._image_shape = tuple(len(each) - 1 for each in edges)
        self._cells = rays.shape[1]
        cell = float(rays.edges[1, 0] - rays.edges[0, 0])
        pixel = np.array([each[1] - each[0] for each in edges[:2]])
        along = rays.frame[:, 1]

        def in_cells(point: ArrayLike) -> Array:
            """Where a point falls in each view, counted from the middle of the first cell."""
            return (
                np.sum((point - rays.frame[:, 0]) * along, axis=1) - rays.edges[0, 0]
            ) / cell - 0.5

        corners = np.array([in_cells((x, y)) for x in edges[0][[0, -1]] for y in edges[1][[0, -1]]])
        beyond = max(-0.5 - corners.min(), corners.max() + 0.5 - self._cells)
        if isinstance(period, str):
            needed = self._cells + (math.ceil(beyond) + _MARGIN if beyond > 0 else 0)
            is_free = beyond > 0 or period == "fast"
            period = int(scipy.fft.next_fast_len(needed, real=True)) if is_free else needed
        # Cells that are wider than the pixels are sampled finely, and then thinned out.
        self._parts = max(math.ceil(cell / pixel.min() - 0.25), 1)
        self._length = period * self._parts
        self.period = period
        self._pixel_in_cells = along * pixel / cell
        self._middle = in_cells(
            [each[(len(each) - 1) // 2] + p / 2 for each, p in zip(edges, pixel, strict=False)]
        )
        self._gain = float(pixel.prod() / cell) * self._parts
        self._prepared: dict[np.dtype, tuple[Array, Array]] = {}
        self._idle_plans: dict[tuple[np.dtype, int], list[Plan]] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_prepared": {}, "_idle_plans": {}}

    @property
    def is_empty(self) -> bool:
        return self._footprint.is_empty

    def forward(self, image: Array) -> Array:
        data = self._by_slice(self._forward, image)
        return data if self._stack is None else self._stack.slices_to_rows(data)

    def transpose(self, data: Array) -> Array:
        data = data if self._stack is None else self._stack.rows_to_slices(data)
        return self._by_slice(self._transpose, data)

    def transpose_squared(self, data: Array) -> Array:
        return self._footprint.transpose_squared(data)

    def matrix(self, dtype: DTypeLike) -> scipy.sparse.csr_array:
        impulse = np.zeros(self._image_shape, dtype)
        require_matrix_memory(2 * impulse.size * self.forward(impulse).size, dtype)
        columns = []
        for index in range(impulse.size):
            impulse.flat[index] = 1
            columns.append(self.forward(impulse).ravel())
            impulse.flat[index] = 0
        return scipy.sparse.csr_array(np.transpose(columns))

    def convolution(self, view_weights: Array, dtype: np.dtype) -> Callable[[Array], Array] | None:
        """Multiplication by AᵀWA as one convolution, or None if it is not one.

        It is one if the detector holds the grid's whole shadow, in cells as fine as the pixels.
        """
        import finufft

        if self._length != self._cells or not (self._stack is None or self._stack.aligned):
            return None
        points, factors = self._tables(dtype)
        strengths = view_weights[:, None] * self._mirrored(dtype) * np.abs(factors) ** 2
        padded = [scipy.fft.next_fast_len(2 * n - 1, real=True) for n in self._image_shape[:2]]
        response = finufft.nufft2d1(
            points[0].astype(np.float64),
            points[1].astype(np.float64),
            strengths.ravel().astype(np.complex128),
            tuple(padded),
            eps=1e-10,
            modeord=1,
            nthreads=1,
        )
        spectrum = scipy.fft.rfft2(response.real).real.astype(dtype)
        return partial(self._by_slice, partial(_convolve, spectrum, padded))

    def _by_slice(self, function: Callable[[Array, int], Array], stack: Array) -> Array:
        """``function(plane, threads)`` of each slice. The threads share the slices, or one plane.

        For one plane they are FINUFFT's own. Those are OpenMP's, and would hang in a child of fork.
        """
        pixels = math.prod(self._image_shape[:2])
        planes = np.moveaxis(np.atleast_3d(stack), 2, 0)
        is_shared = len(planes) == 1 and pixels > _PIXELS_FOR_THREADS and not is_forked()
        results = dict.fromkeys(range(len(planes)), stack)

        def run(start: int, stop: int) -> None:
            for z in range(start, stop):
                results[z] = function(planes[z], thread_count() if is_shared else 1)

        in_parallel(run, len(planes), 50 * pixels * len(planes))
        return results[0] if stack.ndim == 2 else np.stack(list(results.values()), axis=2)

    def _forward(self, plane: Array, threads: int) -> Array:
        factors = self._tables(plane.dtype)[1]
        with self._plan(plane.dtype, threads) as plan:
            spectra = plan.execute(plane.astype(factors.dtype, order="C")).reshape(factors.shape)
        spectra *= factors
        views = scipy.fft.irfft(spectra, self._length, overwrite_x=True, workers=threads)
        return views[:, : self._cells * self._parts : self._parts].copy()

    def _transpose(self, data: Array, threads: int) -> Array:
        factors = self._tables(data.dtype)[1]
        views = np.zeros((len(data), self._length), data.dtype)
        views[:, : self._cells * self._parts : self._parts] = data
        spectra = scipy.fft.rfft(views, overwrite_x=True, workers=threads)[:, : factors.shape[1]]
        spectra = spectra * self._mirrored(data.dtype)
        spectra *= factors.conj()
        with self._plan(data.dtype, threads) as plan:
            return plan.execute_adjoint(spectra.ravel()).real.copy()

    def _mirrored(self, dtype: np.dtype) -> Array:
        """Each frequency's weight in the inverse FFT. All but zero stand for their negatives too."""
        return (np.where(np.arange((self._length + 1) // 2) == 0, 1, 2) / self._length).astype(
            dtype
        )

    def _tables(self, dtype: np.dtype) -> tuple[Array, Array]:
        """The points of the image's spectrum that the views need, and the factor on each."""
        if dtype not in self._prepared:
            shape = (len(self._middle), (self._length + 1) // 2)
            points = np.empty((2, *shape), dtype)
            factors = np.empty(shape, np.result_type(dtype, np.complex64))
            of_cell = self._gain * np.sinc(np.arange(shape[1]) / self.period)
            shifts = self._middle / self.period
            steps = self._pixel_in_cells / self.period

            def fill(start: int, stop: int) -> None:
                _fill_tables(steps, shifts, of_cell, start, stop, points, factors)

            in_parallel(fill, shape[0], 10 * factors.size)
            self._prepared[dtype] = points.reshape(2, -1), factors
        return self._prepared[dtype]

    @contextmanager
    def _plan(self, dtype: np.dtype, threads: int) -> Iterator[Plan]:
        """A plan that no other thread is using."""
        import finufft

        idle = self._idle_plans.setdefault((dtype, threads), [])
        try:
            plan = idle.pop()
        except IndexError:
            points, factors = self._tables(dtype)
            options: dict[str, Any] = {
                "dtype": factors.dtype,
                "nthreads": threads,
                **_ACCURACY[dtype.itemsize],
            }
            plan = finufft.Plan(2, self._image_shape[:2], isign=-1, **options)
            plan.setpts(*points)
        yield plan
        idle.append(plan)


def _convolve(spectrum: Array, padded: list[int], plane: Array, threads: int) -> Array:
    transformed = scipy.fft.rfft2(plane, padded, workers=threads)
    transformed *= spectrum
    whole = scipy.fft.irfft2(transformed, padded, workers=threads)
    return whole[: plane.shape[0], : plane.shape[1]].copy()


@kernel
def _fill_tables(
    steps: Array,
    shifts: Array,
    of_cell: Array,
    start: int,
    stop: int,
    points: Array,
    factors: Array,
) -> None:
    """``steps`` holds the cycles per pixel of each view's first frequency, along x and along y.

    The phases grow evenly with the frequency, so their sines come from repeated rotation.
    """
    for view in range(start, stop):
        x = np.pi * steps[view, 0]
        y = np.pi * steps[view, 1]
        turn_x, turn_y, turn = np.exp(1j * x), np.exp(1j * y), np.exp(-2j * np.pi * shifts[view])
        at_x = at_y = phase = 1 + 0j
        for m in range(factors.shape[1]):
            sinc_x = at_x.imag / (m * x) if m * x != 0 else 1.0
            sinc_y = at_y.imag / (m * y) if m * y != 0 else 1.0
            factors[view, m] = of_cell[m] * sinc_x * sinc_y * phase
            points[0, view, m] = 2 * (m * x - np.pi * np.rint(m * steps[view, 0]))
            points[1, view, m] = 2 * (m * y - np.pi * np.rint(m * steps[view, 1]))
            at_x *= turn_x
            at_y *= turn_y
            phase *= turn
