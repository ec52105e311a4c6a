"""Tell the rays that cross matter from those that pass through air."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.extent.air import Air
from odlrecon.operators.tomography.extent.noise_level import find_noise

_FAINTEST = 0.02  # of the peak. Flat fields leave errors of about this size in air.
_BOW_SIGMAS = 3.5
_STANDS_OUT = 2.5
_WINDOW = 5  # cells along each detector axis, to find faint matter in noise


class Shadow(NamedTuple):
    """Which rays surely cross matter, and how far the data are above air: smoothed, and as they are."""

    matter: Array
    size: Array
    own_size: Array


def shadow(data: Array, usable: Array) -> Shadow:
    """``data`` is ``(view, column, row)``. Rays that are not ``usable`` count as air."""
    from scipy.ndimage import minimum_filter

    window = (1, _WINDOW, min(_WINDOW, data.shape[2]))
    smooth, count = _local_mean(data, usable, window)
    sample = np.abs(smooth[:: 1 + len(data) // 16, :, :: 1 + data.shape[2] // 16])
    peak = float(np.percentile(sample, 99.9))
    air = Air.of(data, usable, peak)
    offsets: Array | float = 0.0
    if air.is_seen:  # its level may drift
        darker = np.abs(smooth[:, [0, -1]].mean(axis=2, keepdims=True)).min(axis=1, keepdims=True)
        offsets = np.clip(darker, abs(air.level), air.largest_offset)

    def above_air(values: Array) -> Array:
        return np.maximum(np.abs(values) - offsets, 0)

    def stands_out(values: Array, count: Array | float, sigmas: float) -> Array:
        return above_air(values) > np.maximum(sigmas * air.noise / np.sqrt(count), _FAINTEST * peak)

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
    return Shadow(matter, above_air(smooth), above_air(data))


def _local_mean(data: Array, usable: Array, window: tuple[int, ...]) -> tuple[Array, Array | float]:
    """The mean of the usable cells in a window around each cell, and how many they are."""
    from scipy.ndimage import uniform_filter

    size = math.prod(window)
    if usable.all():
        return uniform_filter(data, window, mode="reflect"), size
    count = np.maximum(size * uniform_filter(usable.astype(data.dtype), window, mode="reflect"), 1)
    return size * uniform_filter(np.where(usable, data, 0), window, mode="reflect") / count, count


def shows_an_object(data: Array, usable: Array) -> bool:
    """False for data that are one value plus noise: no column or view stands out from the rest."""
    values = np.where(usable, data - data[usable].mean(), 0)
    variance = float(np.sum(values**2)) / usable.sum()
    if variance <= 1e-12 * float(np.abs(data).max()) ** 2:
        return False
    if variance > _STANDS_OUT * find_noise(data, usable.astype(data.dtype)).overall ** 2:
        return True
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
