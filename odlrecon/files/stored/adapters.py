"""Other views of a stored array, which read nothing until they are indexed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array
from odlrecon.preprocessing.bad_frames import sound_mean

_BLOCK_VALUES = 250_000  # that are read at a time, to be binned
_FRAME_VALUES = 2_000_000  # the same, of flats or darks


class Frames(Protocol):
    """An array, or an object that reads from its file only the part that a tuple of slices names."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: Any, /) -> Array: ...


def ranges(index: tuple[slice, ...], shape: tuple[int, ...]) -> list[range]:
    """The entries that an index picks along every axis."""
    index += (slice(None),) * (len(shape) - len(index))
    return [range(size)[part] for size, part in zip(shape, index, strict=True)]


def as_slice(entries: range) -> slice:
    return slice(entries.start, entries.stop, entries.step)


def runs(entries: range, length: float) -> list[range]:
    """The entries, in runs of at most this length and at least one."""
    step = max(int(length), 1)
    return [entries[first : first + step] for first in range(0, len(entries), step)]


class Transposed:
    """`Frames` with their axes in another order."""

    def __init__(self, array: Frames, axes: Sequence[int]) -> None:
        self._array = array
        self._axes = axes
        self.shape = tuple(array.shape[axis] for axis in axes)
        self.dtype = array.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        index += (slice(None),) * (len(self._axes) - len(index))
        stored_index = tuple(index[n] for n in np.argsort(self._axes))
        return np.asarray(self._array[stored_index]).transpose(self._axes)


class Flipped:
    """`Frames` that are reversed along some axes."""

    def __init__(self, array: Frames, axes: Sequence[int]) -> None:
        self._array = array
        self._axes = tuple(axes)
        self.shape = array.shape
        self.dtype = array.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        wanted = ranges(index, self.shape)
        for axis in self._axes:
            wanted[axis] = range(self.shape[axis])[::-1][as_slice(wanted[axis])][::-1]
        return np.flip(self._array[tuple(map(as_slice, wanted))], self._axes)


class FromUpright(Transposed):
    """`Frames` ``([slice,] row, column)`` with y upwards, as ``(x, y[, z])``."""

    def __init__(self, picture: Frames) -> None:
        ndim = len(picture.shape)
        super().__init__(Flipped(picture, range(ndim)[-2:-1]), range(ndim)[::-1])


class Selected:
    """Some entries of the first axis of `Frames`. Their ``numbers`` rise."""

    def __init__(self, array: Frames, numbers: Array) -> None:
        self._array = array
        self._numbers = numbers
        self.shape = (len(numbers), *array.shape[1:])
        self.dtype = array.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        first, *others = (*index, slice(None))[: len(self.shape)]
        numbers = self._numbers[first]
        steps = np.diff(numbers)
        step = int(steps.min()) if steps.size else 1
        even_runs = np.split(numbers, np.flatnonzero(steps != step) + 1)
        parts = [self._array[slice(run[0], run[-1] + 1, step), *others] for run in even_runs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


class Averaged:
    """The mean of flats or darks ``(frame, column[, row])``, without the readings that are spoilt."""

    dtype = np.dtype(np.float64)

    def __init__(self, array: Frames) -> None:
        self._array = array
        self.shape = array.shape[1:]

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        columns, *rows = ranges(index, self.shape)
        height = _FRAME_VALUES / math.prod(self._array.shape[:2])
        bands = [(as_slice(run),) for run in runs(rows[0], height)] if rows else [()]
        means, faults = zip(*(sound_mean(self._array[:, :, *band]) for band in bands), strict=True)
        for message in set(filter(None, faults)):
            warn(message)
        return np.concatenate(means, axis=-1)[as_slice(columns)]


class Cells:
    """Some rows of frames ``(view[, row], column)``, binned, with the axes ``(view, column[, row])``.

    ``bins`` counts the columns and the rows in a cell. Columns that fill no bin are dropped from the
    end. A cell is the mean of its finite values.
    """

    def __init__(self, frames: Frames, rows: slice, bins: tuple[int, int]) -> None:
        self._frames = frames
        self._first_row = rows.start
        self._bins = bins
        sizes = (frames.shape[0], frames.shape[-1] // bins[0], (rows.stop - rows.start) // bins[1])
        self.shape = sizes[: len(frames.shape)]
        self.dtype = frames.dtype if bins == (1, 1) else np.dtype(np.float32)

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        views, columns, *rest = ranges(index, self.shape)
        rows = rest[0] if rest else range(1)
        height = self._bins[1]
        start = self._first_row + height * rows[0]
        stop = self._first_row + height * (rows[-1] + 1)
        if self._bins == (1, 1):
            within = (slice(start, stop, rows.step),) * len(rest)
            return self._frames[as_slice(views), *within, as_slice(columns)].swapaxes(1, -1)
        cells = np.empty((len(views), len(rows), len(columns)), np.float32)
        within = (slice(start, stop),) * len(rest)
        per_view = (stop - start) * self._frames.shape[-1]
        for run in runs(range(len(views)), _BLOCK_VALUES / per_view):
            block = self._frames[as_slice(views[as_slice(run)]), *within, :]
            cells[as_slice(run)] = self._binned(block, rows.step)[..., as_slice(columns)]
        return cells.swapaxes(1, 2) if rest else cells[:, 0]

    def _binned(self, block: Array, row_step: int) -> Array:
        width, height = self._bins
        columns = self.shape[1]
        groups = block[..., : columns * width].reshape(len(block), -1, height, columns, width)
        values = np.asarray(groups[:, ::row_step], np.float32)
        known = np.isfinite(values)
        with np.errstate(invalid="ignore"):
            return values.sum(axis=(2, 4), where=known) / known.sum(axis=(2, 4), dtype=np.float32)


def size_in_bytes(frames: Frames) -> int:
    return math.prod(frames.shape) * frames.dtype.itemsize
