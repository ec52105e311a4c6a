"""Find the photopeak among a camera's energy windows, and its scatter from the windows beside it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odlrecon.files.settings import Settings
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import whole
from odlrecon.operators.tomography.collimator import FWHM_PER_SIGMA

_NEAR = 0.1  # the widest gap between two windows that are neighbours, as a share of their energy
_LEAST_DENSITY = 0.6  # of a peak's counts per keV, as a share of those in the window below it
_ON_A_LINE = (
    0.035  # the largest distance of a window's middle from a line, as a share of its energy
)

# The usual lines in keV, each with the worth of its counts. For ¹⁷⁷Lu, 208 keV is preferred, because
# its scatter spoils the counts at 113 keV.
_LINES = dict.fromkeys([71, 93, 140.5, 159, 167, 171, 185, 208, 245, 364, 440], 1.0) | {113: 0.2}
_SCATTER_FWHM = 20  # mm. Scatter varies slowly, and its narrow windows are noisy.


class EnergyWindow(NamedTuple):
    """One window: its ranges in keV, which may be unknown, its name, and its frames."""

    ranges: list[tuple[float, float]]
    name: str
    frames: Array  # (view, row, column)

    @property
    def width(self) -> float:
        return sum(high - low for low, high in self.ranges)

    @property
    def energy(self) -> float | None:
        return float(np.mean(self.ranges)) if self.ranges else None

    def label(self, index: int) -> str:
        limits = " and ".join(f"{low:g} to {high:g}" for low, high in self.ranges)
        return f"{index + 1} ({limits} keV)" if limits else str(index + 1)


def chosen_window(windows: list[EnergyWindow], settings: Settings, named: int | None = None) -> int:
    """The index of the window to read. ``named`` is the one that the file's name stands for."""
    labels = ", ".join(window.label(index) for index, window in enumerate(windows))
    given = settings.get("energy_window")
    index = named if given is None else whole(given, "energy_window (--energy-window)") - 1
    how = "read"
    if index is None:
        index = _photopeak(windows)
        how = "the photopeak" if windows[index].ranges else "it has the most counts"
    if index >= len(windows):
        raise InputError(f"There is no energy window {index + 1}. The file has {labels}.")
    if len(windows) > 1:
        settings.note("energy_window", f"{index + 1} of {labels}", guess=how)
    return index


def _photopeak(windows: list[EnergyWindow]) -> int:
    """The window with the most counts, among those that look most like a peak."""
    counts = [float(np.nansum(window.frames, dtype=np.float64)) for window in windows]
    if not all(window.ranges for window in windows):
        return int(np.argmax(counts))
    density = [count / window.width for count, window in zip(counts, windows, strict=True)]

    def merit(index: int) -> tuple[bool, bool, bool, float]:
        window = windows[index]
        name = window.name.lower()
        is_named_scatter = bool(re.search("scat|low|up|(^|[^a-z])sc", name)) and "peak" not in name
        middle = np.mean(window.ranges[0])
        worth = max(
            (w for line, w in _LINES.items() if abs(middle / line - 1) < _ON_A_LINE), default=0
        )
        below, above = _neighbours(windows, index)
        stands_out = (below is None or density[index] >= _LEAST_DENSITY * density[below]) and (
            above is None or _LEAST_DENSITY * density[index] >= density[above]
        )
        is_likely = worth > 0 and counts[index] > 0.1 * max(counts)
        return (
            not is_named_scatter,
            is_likely,
            is_likely or stands_out,
            counts[index] * (worth or 1),
        )

    return max(range(len(windows)), key=merit)


def _neighbours(windows: list[EnergyWindow], index: int) -> tuple[int | None, int | None]:
    """The nearest window below this one and above it, if they are near."""
    if len(windows[index].ranges) != 1:
        return None, None
    low, high = windows[index].ranges[0]
    below: dict[int, float] = {}
    above: dict[int, float] = {}
    for other, window in enumerate(windows):
        if len(window.ranges) == 1 and window.frames.shape == windows[index].frames.shape:
            start, stop = window.ranges[0]
            if (start + stop) / 2 <= low:
                below[other] = abs(low - stop) / low
            elif (start + stop) / 2 >= high:
                above[other] = abs(start - high) / high

    def nearest(gaps: dict[int, float]) -> int | None:
        return min((i for i in gaps if gaps[i] <= _NEAR), key=gaps.__getitem__, default=None)

    return nearest(below), nearest(above)


def scatter_in(
    windows: list[EnergyWindow], index: int, cell: Sequence[float] | None, settings: Settings
) -> Array | None:
    """The scattered counts in a window, or None if there is no window just below it.

    They are the trapezoid between the counts per keV on either side (Ogawa et al. 1991, IEEE Trans.
    Med. Imaging 10, 408). With no window above, that side is zero.
    """
    from scipy.ndimage import gaussian_filter

    below, above = _neighbours(windows, index)
    if below is None:
        return None
    used = [below] if above is None else [below, above]
    estimate = sum(
        np.nan_to_num(windows[i].frames.astype(np.float32)) / windows[i].width for i in used
    )
    width, height = cell or (_SCATTER_FWHM / 4,) * 2
    sigmas = _SCATTER_FWHM / FWHM_PER_SIGMA / np.array([np.inf, height, width])
    kind = "dual window, from" if above is None else "triple window, from"
    settings.notes["scatter"] = f"{kind} {' and '.join(windows[i].label(i) for i in used)}"
    return gaussian_filter(estimate * (windows[index].width / 2), sigmas)
