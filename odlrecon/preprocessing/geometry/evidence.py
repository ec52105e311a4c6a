"""The views of a scan that can testify about its angles."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.redundancy import Coverage
from odlrecon.preprocessing.geometry.consistency import Consistency, FanAngle, Fit
from odlrecon.preprocessing.geometry.rotation_axis import by_opposite_rays


@dataclass(frozen=True)
class Evidence:
    """A clean sinogram, and what is known of its scan.

    Attributes
    ----------
    sinogram : array
        The sound views.
    sound : array of bool
        Which of the scan's views those are.
    fan_angle : callable or None
        That of the beam.
    axis : float or None
        The column of the rotation axis, if it is known.
    slack : float
        The share of the views' changes that the beam's model may miss, as off a cone's plane.
    """

    sinogram: Array
    sound: Array
    fan_angle: FanAngle = None
    axis: float | None = None
    slack: float = 0

    @cached_property
    def quick(self) -> Consistency:
        return Consistency(self.sinogram, self.fan_angle, quick=True, slack=self.slack)

    def even(self, arc: float, *, repeats: bool = False) -> Array:
        """The angles of the sound views, if all views are spread over the arc."""
        return np.linspace(0, arc, len(self.sound), endpoint=repeats)[self.sound]

    def fit(self, arc: float, near: Fit | None = None, *, repeats: bool = False) -> Fit:
        return self.fit_to(self.quick, self.even(arc, repeats=repeats), near)

    def fit_to(self, score: Consistency, angles: Array, near: Fit | None = None) -> Fit:
        """The best fit. The search may miss an axis far from the middle, which opposite rays show."""
        fit = score.fit(angles, self.axis, near)
        is_open_question = near is None and self.axis is None and score.is_poor(fit)
        if is_open_question and self.closes and (turn := Coverage.of(angles)).closed:
            column, _ = by_opposite_rays(score.sinogram, angles, self.fan_angle, turn)
            other = score.fit(angles, column)._replace(spread=0.3)
            return max(fit, score.fit(angles, near=other))
        return fit

    @cached_property
    def closes(self) -> bool:
        """Whether the last view leads on to the first, as on any full turn of any beam."""
        views = _smooth(self.sinogram)
        views -= views.mean(axis=1, keepdims=True)
        numbers = np.flatnonzero(self.sound)
        gap = len(self.sound) - numbers[-1] + numbers[0]
        if gap >= len(views) / 2:
            return False
        near, across = (np.sum((views[n:] - views[:-n]) ** 2, axis=1) for n in (1, gap))
        jump, far = np.sum((views[-1] - views[0]) ** 2), 2 * views.var(axis=0).sum()
        noise = np.percentile(near, 20)
        is_small = far > 2 * noise and jump - noise < 0.3 * (far - noise)
        return bool(is_small and jump <= 2 * np.percentile(across, 90))

    def misses_mirror(self, fit: Fit) -> bool:
        """Whether the last view is clearly not the first one mirrored, as half a turn would make it."""
        from scipy.ndimage import shift

        views = _smooth(self.sinogram)
        if not self.sound[[0, -1]].all() or self.fan_angle is not None:
            return False
        move = 2 * fit.axis - (views.shape[1] - 1)
        shared = slice(max(math.ceil(move), 0) + 2, views.shape[1] + min(math.floor(move), 0) - 2)
        moves = move + np.linspace(-1, 1, 9) * (4 * fit.spread + 0.3)
        jump = min(
            np.var((views[-1] - shift(views[0, ::-1], n, mode="nearest"))[shared]) for n in moves
        )
        steps = np.var(np.diff(views, axis=0)[:, shared], axis=1)
        return bool(jump > 2 * steps.max() and jump > views[:, shared].var(axis=0).mean())

    def change_of_picture(self, steps: float) -> float:
        """The relative change of the image, if the arc is stretched by so many steps.

        A view's spectrum is a line through the image's (the Fourier slice theorem).
        """
        spectra = np.fft.rfft(_smooth(self.sinogram - self.sinogram[:, [0, -1]].mean()))
        ramp = np.arange(spectra.shape[1]) + 0.25
        # Noise changes every step as much, so the change over two steps shows the object alone.
        one, two = (np.mean(np.abs(spectra[n:] - spectra[:-n]) ** 2 @ ramp) for n in (1, 2))
        return abs(steps) * math.sqrt(max(two - one, 0) / 36 / np.mean(np.abs(spectra) ** 2 @ ramp))

    def by_angle(self, angles: Array) -> tuple[Consistency, Array]:
        """The score of the views in the order of these angles, and their angles."""
        angles = angles[self.sound]
        order = np.argsort(angles % (2 * np.pi))
        score = Consistency(self.sinogram[order], self.fan_angle, quick=True, slack=self.slack)
        return score, angles[order]


def _smooth(sinogram: Array) -> Array:
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(sinogram.astype(np.float64), max(1, sinogram.shape[1] / 100), axis=1)
