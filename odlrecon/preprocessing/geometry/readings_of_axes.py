"""An array whose axes have no names, read in one order, and what can be measured in that."""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np

from odlrecon.operators.support.types import Array
from odlrecon.preprocessing.air import air_offsets
from odlrecon.preprocessing.bad_views import FAINT, blank_views, coarse_views
from odlrecon.preprocessing.geometry.evidence import Evidence
from odlrecon.preprocessing.readings import looks_like_intensity
from odlrecon.preprocessing.spikes import tamed

Order: TypeAlias = tuple[int, ...]
"""The axes of the views, the rows if any, and the columns."""

CLEARLY = 1.5
"""So many times as much decides a test."""

_FEWEST_LINES = 8
_FEWEST_VIEWS = 15  # for the consistency score. Almost anything fits fewer.
_BLOCKS = 16  # along each axis
_SLOW = 7  # cosines along the views, which hold most of any true change
_EXACT = 3e-4  # a smaller change of mass may come from the sampling
_STILL = 0.005  # a relative change of the views that shows nothing
_LIVELY = 0.07  # one that shows much
_AIR = 0.2  # of the peak. Air reads less, even with a poor flat.
_SAME_WIDTH = 0.03
_LOPSIDED = 5  # how far rows' centres may lie apart, over how far they move


def cleaned(sample: Array, is_intensity: bool | None) -> tuple[Array, Array]:
    """A sample as line integrals or counts without gross faults, and the variance of its noise."""
    values = _without_unwritten(_line_integrals(sample, is_intensity))
    return values, _noise_variance(values)


class Reading:
    """The sample in one order, in coarse blocks ``(view, row, column)``, and what speaks against it.

    The shadow moves along the columns and keeps its mass, exactly so in a parallel beam that holds
    the object. ``least_change`` and ``most_change`` bound the relative change of a row's mass.
    """

    def __init__(self, values: Array, noise: Array, order: Order, *, is_emission: bool) -> None:
        self.order = order
        shape = values.shape[order[0]], -1, values.shape[order[-1]]
        frames, noise = (each.transpose(order).reshape(shape) for each in (values, noise))
        sinogram = frames.mean(axis=1)
        self.sound = ~_blank(sinogram)
        self.sound |= self.sound.sum() < 4
        self.sinogram = sinogram[self.sound]
        sizes = _block_sums(np.ones((1, *frames.shape[1:])))
        self.sums, noise = _block_sums(frames)[self.sound], _block_sums(noise)[self.sound]
        offsets = None if is_emission else air_offsets(self.sinogram)
        self.profile = self.sums.mean(axis=(0, 1)) / sizes.mean(axis=(0, 1))
        if offsets is not None and abs(offsets.mean()) < _AIR * np.abs(values).max():
            self.profile -= offsets.mean()
        self.size = float(np.abs(self.profile) @ sizes.mean(axis=(0, 1))) or 1.0
        if offsets is not None:  # a beam that drifts changes the mass too
            self.sums -= offsets[:, None, None] * sizes
        self.means, self.error = self.sums / sizes, noise / sizes**2
        change = _change(self.sums.sum(axis=2), noise.sum(axis=2).mean())
        self.least_change, self.most_change = np.divide(change, self.size)
        moved = _change(self.sums, noise.mean())
        self.motion = np.mean(moved) * self.sums.shape[2] / self.size
        self.is_still = moved[1] <= _STILL * np.sqrt(np.mean(self.sums**2))

    def changes_more_than(self, other: Reading) -> bool:
        factor = CLEARLY if other.least_change else 1
        return bool(self.least_change > factor * max(other.most_change, _EXACT))

    def misfit(self, arc: float) -> float:
        """The share of the views' changes that this arc leaves unexplained. NaN if nothing moves."""
        evidence = Evidence(self.sinogram, self.sound)
        if len(self.sinogram) < _FEWEST_VIEWS or evidence.quick.is_round:
            return math.nan
        return evidence.quick.beyond_noise(evidence.fit(arc))

    def shows_the_same(self, other: Reading, steps: list[int]) -> bool:
        """Whether both give slices of one round object, as a centred ball or cylinder does."""
        widths, centres = [], []
        for reading in (self, other):
            profile, step = reading.sinogram.mean(axis=0), steps[reading.order[-1]]
            widths.append(step * profile.sum() ** 2 / np.sum(profile**2))
            places = np.arange(len(profile)) - (len(profile) - 1) / 2
            centres.append(step * (places @ profile**2) / np.sum(profile**2))
        # A shadow off the middle is a shifted axis in one order, and a raised object in the other.
        is_same = abs(widths[0] / widths[1] - 1) < _SAME_WIDTH and np.ptp(centres) < (
            _SAME_WIDTH * widths[0]
        )
        is_alike = self.order[-1] == other.order[-1] or (
            self.is_whole and other.is_whole and is_same
        )
        return bool(is_alike and self.is_still and other.is_still)

    @property
    def may_turn(self) -> bool:
        """Whether the shadow is whole, and changes more in its shape than in its mass."""
        return bool(self.is_whole and self.motion > max(_LIVELY, 2.5 * self.least_change))

    @property
    def closes(self) -> bool:
        return Evidence(self.sinogram, self.sound).closes

    @property
    def shadow(self) -> float:
        """How much the views vary along the columns."""
        return float(self.means.var(axis=2).mean())

    @property
    def has_shadow(self) -> bool:
        """Whether that is more than noise."""
        return bool(self.shadow > 3 * self.error.mean() + 1e-8 * np.mean(self.means**2))

    @property
    def is_whole(self) -> bool:
        """Whether the shadow ends within the columns."""
        return bool(np.abs(self.profile[[0, -1]]).max() < _AIR * np.abs(self.profile).max())

    @property
    def is_lopsided(self) -> bool:
        """Whether the rows' centres lie apart, and hardly move. What stands still is on the axis."""
        masses = self.sums.sum(axis=2)
        places = np.linspace(-1, 1, self.sums.shape[2])
        moments = self.sums @ places
        moments -= masses * np.sum(moments * masses) / (np.sum(masses**2) or 1)
        slope = masses * np.linspace(-1, 1, masses.shape[1])  # as a tilted axis gives
        moments -= slope * np.sum(moments * slope) / (np.sum(slope**2) or 1)
        apart, moved = np.mean(moments.mean(axis=0) ** 2), moments.var(axis=0).mean()
        return bool(apart > _LOPSIDED**2 * moved + (_STILL * self.size) ** 2 and self.is_whole)


def _change(masses: Array, noise: float) -> tuple[float, float]:
    """The least and the most that the RMS change along the first axis can be, for this noise."""
    from scipy.fft import dct

    def bounds(waves: Array) -> tuple[float, float]:
        excess = np.mean(waves**2) - noise
        doubt = (0.15 + 4 / math.sqrt(waves.size)) * noise
        share = len(waves) / len(masses)
        return math.sqrt(share * max(excess - doubt, 0)), math.sqrt(
            share * (max(excess, 0) + doubt)
        )

    # Most changes are slow, and stand out of the noise best by themselves.
    waves = dct(masses, axis=0, norm="ortho")[1:]
    slow, every = bounds(waves[: _SLOW - 1]), bounds(waves)
    return every if every[0] > CLEARLY * slow[1] else slow


def ranks_of(values: Array, noise: Array) -> list[float] | None:
    """For each axis, how many patterns it takes to describe what depends on all three axes.

    A detail keeps its rows, and draws one track through the views and the columns. So the rows need
    the fewest. None says that no such detail stands out of the noise.
    """
    sizes = _block_sums(np.ones(values.shape), (0, 1, 2))
    rest = _block_sums(values, (0, 1, 2)) / sizes
    error = np.mean(_block_sums(noise, (0, 1, 2)) / sizes**2) + 1e-10 * np.mean(rest**2)
    for axis in range(3):
        rest -= rest.mean(axis=axis, keepdims=True)
    if np.mean(rest**2) <= 1.3 * error:
        return None
    ranks = []
    for axis in range(3):
        lines = np.moveaxis(rest, axis, 0).reshape(rest.shape[axis], -1)
        sizes = np.maximum(np.linalg.eigvalsh(lines @ lines.T) / lines.shape[1] - 1.3 * error, 0)
        ranks.append(float(np.sqrt(sizes).sum() ** 2 / (sizes.sum() or 1)))
    return ranks


def _block_sums(array: Array, axes: tuple[int, ...] = (2, 1)) -> Array:
    for axis in axes:
        count = array.shape[axis]
        starts = np.linspace(0, count, min(count, _BLOCKS), endpoint=False).astype(int)
        array = np.add.reduceat(array, starts, axis=axis)
    return array


def _noise_variance(values: Array) -> Array:
    """For each entry, an estimate whose mean over many entries is good.

    The signal is smooth along at least one axis, and that axis gives the lowest estimate.
    """
    bends = [np.diff(values, 2, axis=n) ** 2 / 6 for n in range(values.ndim) if values.shape[n] > 7]
    least = min(bends, key=np.mean)
    return np.pad(
        least, [((n - m) // 2,) * 2 for n, m in zip(values.shape, least.shape, strict=True)], "edge"
    )


def _blank(sinogram: Array) -> Array:
    """The blank views. There are none if both ends show nothing, as the air around an object does."""
    means, chance = coarse_views(sinogram)
    variance = means.var(axis=1)
    is_air = variance <= FAINT * np.percentile(variance, 80) + chance
    return blank_views(sinogram) & ~is_air[[0, 1, -2, -1]].all()


def _without_unwritten(values: Array) -> Array:
    """Leave out unwritten views along any axis. In another order they would pass for air."""
    for axis in range(values.ndim):
        lines = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
        is_empty = np.ptp(lines, axis=1) == 0
        if is_empty.any():
            means = np.moveaxis(values, axis, 0).mean(axis=tuple(range(1, values.ndim - 1)))
            kept = ~(is_empty & _blank(means))
            values = values.compress(kept, axis) if kept.sum() >= _FEWEST_LINES else values
    return values


def _line_integrals(sample: Array, is_intensity: bool | None) -> Array:
    values = np.nan_to_num(tamed(sample)).astype(np.float64)
    if is_intensity is None:
        is_intensity = any(
            looks_like_intensity(np.moveaxis(values, axis, 1)) for axis in range(values.ndim)
        )
    if not is_intensity or values.max() <= 0:
        return values
    return -np.log(np.maximum(values / values.max(), 0.005))
