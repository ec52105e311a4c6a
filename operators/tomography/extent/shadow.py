"""Tell the rays that cross matter from those that pass through air."""

from __future__ import annotations

import math

import numpy as np

from odlrecon.operators.support.types import Array

_FAINTEST = 0.02  # of the peak. Flat fields leave errors of about this size in air.
_LARGEST_OFFSET = 0.06  # of the peak. A detector border above this is in the object's shadow.
_BOW_SIGMAS = 3.5
_STANDS_OUT = 2.5
_WINDOW = 5  # cells along each detector axis, to find faint matter in noise


def shadow(data: Array, usable: Array) -> tuple[Array, Array]:
    """Which rays surely cross matter, and the smoothed size of the data above the air's level.

    ``data`` is ``(view, column, row)``. Rays that are not ``usable`` count as air.
    """
    from scipy.ndimage import minimum_filter

    window = (1, _WINDOW, min(_WINDOW, data.shape[2]))
    smooth, count = _local_mean(data, usable, window)
    sample = np.abs(smooth[:: 1 + len(data) // 16, :, :: 1 + data.shape[2] // 16])
    peak = float(np.percentile(sample, 99.9))
    level, noise = _air(data, usable)
    offsets: Array | float = 0.0
    if abs(level) <= _LARGEST_OFFSET * peak:  # the border sees air, whose level may drift
        borders = np.abs(smooth[:, [0, -1]].mean(axis=2, keepdims=True)).min(axis=1, keepdims=True)
        offsets = np.clip(borders, abs(level), _LARGEST_OFFSET * peak)

    def above_air(values: Array) -> Array:
        return np.maximum(np.abs(values) - offsets, 0)

    def stands_out(values: Array, count: Array | float, sigmas: float) -> Array:
        return above_air(values) > np.maximum(sigmas * noise / np.sqrt(count), _FAINTEST * peak)

    # Faint matter shows in the local means. Eroding their mask undoes the window's spread.
    matter = minimum_filter(stands_out(smooth, count, 6), window, mode="nearest") & usable
    # At the detector's edge it cannot, so the cells there must show the matter themselves.
    edge = np.r_[: _WINDOW // 2, -(_WINDOW // 2) : 0]
    along_rows = _local_mean(data[:, edge], usable[:, edge], (1, 1, window[2]))
    matter[:, edge] &= stands_out(*along_rows, 3)
    if data.shape[2] > 1:
        along_columns = _local_mean(data[..., edge], usable[..., edge], (1, _WINDOW, 1))
        matter[..., edge] &= stands_out(*along_columns, 3)

    # Dense matter shows cell by cell, which gives sharper edges. But a lone cell is noise.
    sharp = usable & stands_out(data, 1, 5)
    pairs = sharp[:, 1:] & sharp[:, :-1]
    matter[:, 1:] |= pairs
    matter[:, :-1] |= pairs
    return matter, above_air(smooth)


def _local_mean(data: Array, usable: Array, window: tuple[int, ...]) -> tuple[Array, Array | float]:
    """The mean of the usable cells in a window around each cell, and how many they are."""
    from scipy.ndimage import uniform_filter

    size = math.prod(window)
    if usable.all():
        return uniform_filter(data, window, mode="reflect"), size
    count = np.maximum(size * uniform_filter(usable.astype(data.dtype), window, mode="reflect"), 1)
    return size * uniform_filter(np.where(usable, data, 0), window, mode="reflect") / count, count


def _air(data: Array, usable: Array) -> tuple[float, float]:
    """The level and the noise at the darker border of the detector."""
    columns = np.flatnonzero(usable.any(axis=(0, 2)))
    width = max(1, len(columns) // 40)
    sides = (columns, columns[::-1])
    levels = [float(np.median(data[:, side[:width]][usable[:, side[:width]]])) for side in sides]
    level, side = min(zip(levels, sides, strict=True), key=lambda found: abs(found[0]))

    # Means, because the median is zero in sparse counts.
    outer = side[:width]
    wider = side[: max(width, 3)]
    along_columns = _noise_samples(data[:, wider], usable[:, wider], axis=1).mean()
    along_views = _noise_samples(data[:, outer], usable[:, outer], axis=0).mean()
    # An object that ends at the border would pass for noise along the columns.
    few = np.s_[:: 1 + len(data) // 8, :, :: 1 + data.shape[2] // 8]
    elsewhere = np.median(_noise_samples(data[few], usable[few], axis=1))
    noise = float(min(along_columns, max(along_views, elsewhere)))
    if usable[:, wider].mean() < 0.6:  # few usable cells lie side by side, so take their spread
        values = data[:, side[: 2 * len(wider)]][usable[:, side[: 2 * len(wider)]]]
        noise = max(noise, 1.5 * float(np.median(np.abs(values - np.median(values)))))
    return level, noise


def _noise_samples(data: Array, usable: Array, axis: int) -> Array:
    """The sizes of second differences, scaled so that their mean is the noise's deviation."""
    data, usable = (np.moveaxis(values, axis, 0) for values in (data, usable))
    sizes = np.abs(np.diff(data, 2, axis=0))[usable[2:] & usable[1:-1] & usable[:-2]]
    return math.sqrt(math.pi / 12) * sizes if sizes.size else np.zeros(1)


def shows_an_object(data: Array, usable: Array) -> bool:
    """False for data that are one value plus noise: no column or view stands out from the rest."""
    values = np.where(usable, data - data[usable].mean(), 0)
    variance = float(np.sum(values**2)) / usable.sum()
    if variance <= 1e-12 * float(np.abs(data).max()) ** 2:
        return False
    # A wide object in heavy noise shows only as a slight bow across the detector.
    bow = (np.linspace(-1, 1, data.shape[1]) ** 2 - 1 / 3)[:, None] * usable
    if np.sum(bow * values) ** 2 > _BOW_SIGMAS**2 * variance * np.sum(bow**2):
        return True
    for others in ((0, 2), (1, 2), (0, 1)):
        counts = usable.sum(axis=others)
        spread = values.sum(axis=others)[counts > 0] ** 2 / counts[counts > 0]
        if spread.mean() > _STANDS_OUT * variance:  # in pure noise the two are about equal
            return True
    return False


def first_and_last(mask: Array) -> Array:
    """The first and the last true index in each row of a mask, as ``(row, 2)``."""
    return np.column_stack([mask.argmax(axis=1), mask.shape[1] - 1 - mask[:, ::-1].argmax(axis=1)])
