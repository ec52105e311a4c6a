"""Find whole views that cannot be right: blank ones, and those that jump out of line."""

from __future__ import annotations

import itertools

import numpy as np

from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array

_BLOCKS = 16  # along the detector
FAINT = 0.01  # of the variance of a usual shadow
_ABRUPT = 0.2  # the same, for the view beside a blank one
_PLAIN = 10  # times what noise gives. Only so plain a shadow can be missed in one view.
_LEAP = 100  # the same, as a squared step over the usual one
_FEWEST_CELLS = 16  # with counts in a usual view. With fewer, a view may be empty by chance.
_NEIGHBOURS = 8
_VIEWS_PER_SHAPE = 16  # Closer views can be compared in finer cosines along the detector.
_MOST_SHAPES = 12
_MOST_ROUNDS = 4
_OTHER_MASS = 0.3
_NOTABLE_JUMP = 1.5  # columns
_FAR = 5  # times the usual step between views
_STANDS_OUT = 8  # times the usual miss


def blank_views(sinogram: Array) -> Array:
    """A mask of the views that suddenly show no object: unwritten, or taken without beam or object.

    An object that moves out of the beam fades gradually, so those views do not count.
    """
    from scipy.ndimage import find_objects, label

    blank = np.zeros(len(sinogram), bool)
    if min(sinogram.shape) < 8:
        return blank
    means, chance = coarse_views(sinogram)
    variance = means.var(axis=1)
    usual = np.percentile(variance, 80)
    varying = np.count_nonzero(sinogram != sinogram[:, :1], axis=1)
    is_empty = (varying == 0) & (np.percentile(varying, 80) >= _FEWEST_CELLS)
    steps = np.mean(np.diff(means, axis=0) ** 2, axis=1)
    is_leap = steps > _LEAP * np.percentile(steps[~is_empty[1:]], 80)
    is_faint = (variance <= FAINT * usual + chance) & (usual > _PLAIN * np.median(chance))
    for mask, least in ((is_empty, 0), (is_faint, 3 * chance)):
        is_clear = variance >= np.maximum(_ABRUPT * usual, least)
        for (run,) in find_objects(label(mask)[0]):
            beside = [(run.start - 1, run.start - 1), (run.stop, run.stop - 1)]
            ends = [is_clear[n] or is_leap[step] for n, step in beside if 0 <= n < len(mask)]
            blank[run] |= bool(ends) and all(ends)
    return blank & (usual > 0)


def without_blank_views(y: Array, weights: Array | None) -> Array | None:
    """The weights, with zero for the views of ``y`` that were never written, and a warning of those."""
    others = tuple(range(1, y.ndim))
    is_zero = ~y.any(axis=others)
    if weights is not None:
        is_zero &= weights.any(axis=others)
    if y.ndim < 2 or not is_zero.any():
        return weights
    blank = is_zero & blank_views(np.nan_to_num(np.atleast_3d(y).mean(axis=2)))
    if not blank.any():
        return weights
    warn(views_in_words(blank, "blank"))
    return np.where(
        np.expand_dims(blank, others), 0, np.ones_like(y) if weights is None else weights
    )


def views_in_words(mask: Array, fault: str, step: int = 1) -> str:
    """A message about some views. One in ``step`` of a file's views was read."""
    numbers = step * np.flatnonzero(mask)
    listed = ", ".join(map(str, numbers[:5])) + ", …" * (len(numbers) > 5)
    return (
        f"These views are {fault}, so they are unusable and set aside: {listed} ({len(numbers)} of "
        f"{len(mask)}, counted from 0)."
    )


def coarse_views(sinogram: Array) -> tuple[Array, Array]:
    """The means of a few blocks of columns, and the largest variance that noise gives each view's."""
    values = sinogram.astype(np.float64)
    width = max(values.shape[1] // _BLOCKS, 1)
    count = values.shape[1] // width
    means = values[:, : count * width].reshape(len(values), count, width).mean(axis=2)
    if values.shape[1] < 3:
        return means, np.zeros(len(values))
    bends = np.diff(values, 2, axis=1)
    # Where most cells read the same, as few counts do, the median would see no noise.
    noise = np.maximum(np.median(bends**2, axis=1) / 0.455, 0.5 * np.mean(bends**2, axis=1)) / 6
    return means, 3 * noise / width


def displaced_views(sinogram: Array, angles: Array) -> Array:
    """A mask of the views that are shifted, or partly lost. The angles must rise.

    Setting one view aside may lay bare the next.
    """
    displaced = np.zeros(len(sinogram), bool)
    for _ in range(_MOST_ROUNDS):
        left = np.flatnonzero(~displaced)
        is_odd = _odd_views(sinogram[left], angles[left])
        others = left[~is_odd]
        found = [
            n
            for n in left[is_odd]
            if _is_wrong(sinogram[n], sinogram[others[np.argsort(abs(others - n))[:3]]])
        ]
        if not found:
            break
        displaced[found] = True
    return displaced


def _is_wrong(view: Array, neighbours: Array) -> bool:
    """Whether a view fits its neighbours far better when it is shifted, or has another mass.

    A plate that is seen edge on also surprises, but it keeps its place and its mass.
    """
    from scipy.ndimage import uniform_filter1d

    expected = np.median(neighbours, axis=0)
    view, expected = (uniform_filter1d(each, 3) for each in (view, expected))
    reach = len(view) // 3
    shifts = range(-reach, reach + 1)
    columns = np.arange(len(view))
    misses = [np.var(np.take(view, columns + shift, mode="clip") - expected) for shift in shifts]
    is_shifted = abs(np.argmin(misses) - reach) > _NOTABLE_JUMP and min(misses) < misses[reach] / 2
    spread = np.var(view - expected) > _ABRUPT * np.var(expected)
    return bool(
        is_shifted
        or (spread and abs(view.sum() - expected.sum()) > _OTHER_MASS * np.abs(expected).sum())
    )


def _odd_views(sinogram: Array, angles: Array) -> Array:
    """A mask of the views that are far from what their neighbours predict."""
    from scipy.fft import dct

    views, columns = sinogram.shape
    if views < 2 * _NEIGHBOURS or columns < 16:
        return np.zeros(views, bool)
    count = int(np.clip(views / _VIEWS_PER_SHAPE, 3, min(columns / 4, _MOST_SHAPES)))
    cosines = dct(np.eye(count + 1, columns), type=3, norm="ortho")[1:].T
    shapes, slopes = sinogram @ cosines, np.gradient(sinogram, axis=1) @ cosines
    gaps = np.diff(angles)
    gaps = np.maximum(gaps, 0.5 * gaps.mean() or 1)
    places = np.r_[0, np.cumsum(gaps)]
    numbers = np.arange(views)[:, None]
    others = np.clip(numbers - _NEIGHBOURS // 2, 0, views - 1 - _NEIGHBOURS) + np.arange(
        _NEIGHBOURS
    )
    others += others >= numbers
    differences, distances = shapes[others] - shapes[:, None], places[others] - places[:, None]
    parts = (np.array_split(each, 1 + views // 32) for each in (differences, distances))
    miss, gain, doubt = np.hstack([_miss_of_parabolas(*part) for part in zip(*parts, strict=True)])

    step = np.percentile(np.linalg.norm(np.diff(shapes, axis=0), axis=1), 60)
    jump = _NOTABLE_JUMP * np.median(np.linalg.norm(slopes, axis=1))
    is_off = miss > np.maximum(_STANDS_OUT * np.median(miss / gain) * gain, 4 * doubt)
    # Noise spoils a parabola beyond the last neighbour, but a leap still shows there.
    is_leap = (
        np.linalg.norm(differences, axis=2).min(axis=1) > _FAR * step * gaps.max() / gaps.mean()
    )
    return (is_off | is_leap) & (miss > max(jump, step))


def _miss_of_parabolas(differences: Array, distances: Array) -> Array:
    """Every three neighbours predict a view by a parabola, and the median of these is robust.

    It returns how far that misses, how much it amplifies noise, and how much the parabolas disagree.
    """
    triples = list(itertools.combinations(range(_NEIGHBOURS), 3))
    a = distances[:, triples]
    b, c = np.roll(a, 1, axis=2), np.roll(a, 2, axis=2)
    factors = b * c / ((a - b) * (a - c))
    misses = np.einsum("vtn,vtns->vts", factors, differences[:, triples])
    miss = np.median(misses, axis=1)
    gain = np.median(np.linalg.norm(factors, axis=2), axis=1)
    doubt = np.percentile(np.linalg.norm(misses - miss[:, None], axis=2), 20, axis=1)
    return np.array([np.linalg.norm(miss, axis=1), gain, doubt])
