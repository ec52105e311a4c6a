"""How well one reading of a sinogram (its angles and its axis) fits some object.

Views of one object are not independent. They share their mass, their centre of mass follows a
sinusoid, and opposite views mirror each other. All such rules are one fact (Helgason 1965; Ludwig
1966): the projections of an object within a radius R are sums of the terms::

    sin((n + 1) arccos(s / R)) · exp(i k θ),    with |k| ≤ n, and n − k even

We give the terms random sizes that fall with n, add noise, and ask how likely the data are. That
is one Gaussian, so it serves any angles, fan beams, few views and truncated views alike. To be
quick, it sees only a few smooth shapes along the detector, and means over neighbouring views.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from threadpoolctl import ThreadpoolController

from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.extent.noise_level import ROUGHLY, find_noise

FanAngle: TypeAlias = Callable[[Array], Array] | None
"""Gives a ray's angle in a fan from its distance to the axis in columns. None is a parallel beam."""

_NODES = 80  # along the detector, for the model's integrals
_DECAY = 3.5  # of a term's variance with n. An object with sharp edges has about 4.
_RADII = (1.05, 1.5, 2.5)  # R, over the distance from the axis to the far end of the detector
_ERRORS = 10.0 ** -np.arange(-0.5, 4.1, 0.5)  # noise and all else, over what changes between views
_FIRST_ERROR = 0.3
_COARSE_STEPS = 11
_ITERATIONS = 4
_MOVING_SHAPES = 8
_ROUNDEST = 1e5  # the sinogram's mean square, over that of what changes between views
_LEAST_UNEXPLAINED = 5e-4
_MOST_UNEXPLAINED = 0.03


class Fit(NamedTuple):
    """The best axis for some angles, and how well the data then fit."""

    score: float  # the logarithm of the likelihood. Higher is better.
    axis: float  # a column, counted from 0
    spread: float  # the standard error of the axis
    radius: float  # R, in columns
    error: float
    unexplained: float = 0  # the share of what changes between the views


class Consistency:
    """Scores readings of one sinogram ``(view, column)``, whose neighbouring views are close."""

    def __init__(
        self, sinogram: Array, fan_angle: FanAngle = None, *, quick: bool = False, slack: float = 0
    ) -> None:
        from scipy.fft import dst

        shapes, groups = (8, 20) if quick else (12, 32)
        self._fan_angle = fan_angle
        self._slack = slack
        self._last_waves = np.empty(0), np.empty(0)
        self.sinogram = sinogram
        self._columns = sinogram.shape[1]
        starts = np.linspace(0, len(sinogram), min(len(sinogram), groups), endpoint=False)
        self._starts = starts.astype(int)
        self._sizes = np.diff(self._starts, append=len(sinogram))
        means = self._grouped(sinogram.astype(np.float64))
        self._first, self._stop, self._is_whole = _shadow(means)
        width = self._stop - self._first
        shapes = max(min(shapes, width // 3), 1)
        means = means[:, self._first : self._stop]
        spectra = dst(means - np.percentile(means, 1), norm="ortho")
        self._data = spectra[:, :shapes]
        self._level = dst(np.ones(width), norm="ortho")[:shapes] / math.sqrt(width)
        self._sines = dst(np.eye(_NODES), norm="ortho")[:, :shapes]
        self._nodes = self._first - 0.5 + width * (np.arange(_NODES) + 0.5) / _NODES
        changes = self._data - self._data.mean(axis=0)
        self._changing = float(np.mean(changes**2))
        roundness = np.mean(self._data**2) / (self._changing or 1e-300)
        self._roundness = float(np.clip(roundness, 1, _ROUNDEST))
        self._centres = _centres_of_mass(means) + self._first

        # A drift of the beam also changes the views, but says nothing about the angles.
        moving = np.mean((changes - np.outer(changes @ self._level, self._level)) ** 2)
        noise = find_noise(
            sinogram[:, self._first : self._stop], most=ROUGHLY
        ).overall ** 2 * np.mean(1 / self._sizes)
        # The changes of fine detail are mostly noise, of whatever kind.
        fine = spectra[:, width // 4 : width // 2 + 1].var(axis=0).mean()
        if len(sinogram) > 2:  # noise differs from view to view, and an object's details do not
            own = dst(sinogram[:, self._first : self._stop].astype(np.float64), norm="ortho")
            bends = np.diff(own[:, 1:shapes], 2, axis=0)
            fine = min(
                fine, np.mean(bends**2) / 6 * np.mean(1 / self._sizes) if bends.size else fine
            )
        self._noise_share = noise / (self._changing or 1)
        self.is_round = (
            roundness >= _ROUNDEST
            or moving <= 1.7 * fine + 1e-6 * self._changing
            or min(sinogram.shape) < 8
        )
        """Whether all views look alike, so that any angles fit them."""

    def is_close(self, fit: Fit, allowance: float = _LEAST_UNEXPLAINED) -> bool:
        """Whether so little is left unexplained that no other reading could be clearly better."""
        return self.beyond_noise(fit) < allowance + self._slack

    def beyond_noise(self, fit: Fit) -> float:
        """The share of the views' changes that is surely unexplained, and is not noise."""
        return fit.unexplained - 3 * self._noise_share

    def is_poor(self, fit: Fit) -> bool:
        """Whether more is left unexplained than noise and a scanner's usual faults would leave."""
        return not self.is_close(fit, _MOST_UNEXPLAINED)

    def _limits(self, angles: Array) -> tuple[float, float]:
        """Where the axis can be.

        Short of a full turn, an axis at the edge of the shadow would explain any data, because then
        hardly a line is seen twice. The centres of mass rule that out, unless the views are cut off.
        """
        if self._is_whole:
            reach = 0.1 * (self._stop - self._first)
            level = float(np.clip(self._level_of_centres(angles), 1, self._columns - 2))
            return max(level - reach, 0), min(level + reach, self._columns - 1)
        margin = self._columns * (0.03 if np.ptp(angles) > 1.6 * np.pi else 0.25)
        return margin, self._columns - 1 - margin

    def _level_of_centres(self, angles: Array) -> float:
        """The mean level of the sinusoid that the views' centres of mass follow."""
        waves = self._grouped(np.column_stack([angles**0, np.cos(angles), np.sin(angles)]))
        return float(np.linalg.lstsq(waves, self._centres)[0][0])

    def _grouped(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts) / self._sizes[:, None]

    def fit(self, angles: Array, axis: float | None = None, near: Fit | None = None) -> Fit:
        """Find the axis, unless it is given. A search begins at ``near``, or else looks everywhere."""
        # The matrices are too small for threads.
        with _thread_pools().limit(limits=1, user_api="blas"):
            if axis is not None:
                return self._tuned(angles, Fit(0, axis, 0, 0, _FIRST_ERROR), _RADII)
            fit = near or max(self._refined(angles, start) for start in self._starts_for(angles))
            return self._refined(angles, fit, _RADII if near is None else None)

    def _refined(self, angles: Array, fit: Fit, radii: Sequence[float] | None = None) -> Fit:
        """Tune the model and move the axis in turn, while that helps."""
        fit = self._tuned(angles, fit, radii)
        for _ in range(_ITERATIONS):
            before = fit
            fit = self._tuned(angles, self._centred(angles, fit), None)
            if fit.error == before.error:
                break
        return fit

    def _starts_for(self, angles: Array) -> list[Fit]:
        """What the centres of mass say. For views that are cut off, also the best of some columns."""
        width = self._stop - self._first
        low, high = self._limits(angles)
        axes = [float(np.clip(self._level_of_centres(angles), low, high))]
        if not self._is_whole:
            places, step = np.linspace(low, high, _COARSE_STEPS, retstep=True)
            # An axis that is off by a step changes the whole sinogram, and not only what moves.
            error = _FIRST_ERROR * math.sqrt(self._roundness)
            tried = [Fit(0, place, step / 2, 1.25 * width, error) for place in places]
            best = max(tried, key=lambda each: self._score(angles, each))
            axes.append(self._centred(angles, best).axis)
            middle = (self._columns - 1) / 2
            if min(abs(axis - middle) for axis in axes) > width / 10:
                axes.append(middle)
        return [Fit(0, axis, width / 100, 0.8 * width, _FIRST_ERROR) for axis in axes]

    def _tuned(self, angles: Array, fit: Fit, radii: Sequence[float] | None) -> Fit:
        """The same with the likeliest size of the error, and the likeliest of some relative radii."""
        best = fit._replace(score=-math.inf)
        reach = np.abs(self._nodes - fit.axis).max()
        for radius in [fit.radius] if radii is None else reach * np.array(radii):
            covariance = self._covariance(angles, fit.axis, radius)
            score = cache(lambda n, c=covariance: self._likelihood(c, float(_ERRORS[n])))
            index = int(np.argmin(np.abs(np.log(_ERRORS / best.error))))
            for move in (1, -1):
                while 0 <= index + move < len(_ERRORS) and score(index + move)[0] > score(index)[0]:
                    index += move
            value, scale = score(index)
            if value > best.score:
                unexplained = scale * _ERRORS[index] ** 2 / (self._changing or 1)
                best = Fit(value, fit.axis, fit.spread, radius, _ERRORS[index], unexplained)
        return best

    def _centred(self, angles: Array, fit: Fit) -> Fit:
        """Move the axis to the top of the score, by parabolas."""
        score = cache(lambda axis: self._score(angles, fit._replace(axis=axis)))
        width = self._stop - self._first
        axis = float(np.clip(fit.axis, *self._limits(angles)))
        step = float(np.clip(fit.spread, width / 2000, width / 20))
        spread = float(width)
        for _ in range(8):
            left, middle, right = (score(axis + side * step) for side in (-1, 0, 1))
            bend = 2 * middle - left - right
            move = (right - left) / (2 * bend) if bend > 0 else math.copysign(3, right - left)
            spread = step / math.sqrt(bend) if bend > 0 else width
            if abs(move) < 0.7 and bend < 20:
                return fit._replace(
                    score=middle + bend * move**2 / 2, axis=axis + move * step, spread=spread
                )
            axis = float(np.clip(axis + np.clip(move, -3, 3) * step, *self._limits(angles)))
            step = float(np.clip(2 * spread, step / 4, min(2 * step, width / 10)))
        return fit._replace(score=score(axis), axis=axis, spread=spread)

    def _score(self, angles: Array, fit: Fit) -> float:
        return self._likelihood(self._covariance(angles, fit.axis, fit.radius), fit.error)[0]

    def _covariance(self, angles: Array, axis: float, radius: float) -> Array:
        """Between the data, with the axes (group, shape, group, shape). What changes has the size 1."""
        distances = self._nodes - axis
        gamma = None if self._fan_angle is None else self._fan_angle(distances)
        s = distances if gamma is None else np.sin(gamma)
        s = s / np.abs(s).max() * min(np.abs(distances).max() / radius, 0.99)
        shapes = self._data.shape[1]
        n = np.arange(math.ceil(1.2 * (shapes + 2) * np.pi / np.ptp(s)) + 2)
        terms = np.sin(np.outer(n + 1, np.arccos(s))) * (n[:, None] + 3.0) ** (-_DECAY / 2)
        k = n[:, None]
        allowed = ((n >= k) & ((n - k) % 2 == 0))[..., None]
        if gamma is None:
            seen = allowed * (terms @ self._sines)
        else:
            turned = np.exp(-1j * k * gamma)[..., None] * self._sines
            seen = allowed * (terms @ turned.real + 1j * (terms @ turned.imag))
        of_shapes = seen.swapaxes(1, 2) @ seen.conj()
        of_shapes /= np.trace(of_shapes[1:].sum(axis=0)).real / shapes
        of_shapes[0] *= self._roundness
        waves = self._waves(angles, len(n))
        of_groups = (waves[:, :, None] * waves[:, None].conj()).reshape(len(n), -1)
        of_shapes = of_shapes.reshape(len(n), -1)
        product = np.ascontiguousarray(of_groups.real.T) @ np.ascontiguousarray(of_shapes.real)
        if gamma is not None:
            product -= np.ascontiguousarray(of_groups.imag.T) @ np.ascontiguousarray(of_shapes.imag)
        count = len(self._data)
        return product.reshape(count, count, shapes, shapes).swapaxes(1, 2)

    def _waves(self, angles: Array, count: int) -> Array:
        """The means of exp(i k θ) as (k, group). A search asks for the same ones many times."""
        known, waves = self._last_waves
        if known is not angles or len(waves) < count:
            waves = self._grouped(np.exp(1j * np.outer(angles, np.arange(count + 8)))).T
            self._last_waves = angles, waves
        return waves[:count]

    def _likelihood(self, covariance: Array, error: float) -> tuple[float, float]:
        """The logarithm, and the overall scale that is best for it. The level of air may drift."""
        from scipy.linalg import cholesky, solve_triangular

        count, shapes = self._data.shape
        level = np.outer(self._level, self._level)
        own = error**2 * (np.eye(shapes) + 4 * level)
        # Some errors are shared by all views, as rings are.
        shared = error**2 * np.eye(shapes) + 10 * self._roundness * level
        total = np.ascontiguousarray(covariance + shared[:, None])
        total[range(count), :, range(count)] += own
        size = count * shapes
        factor = cholesky(
            total.reshape(size, size).T, lower=True, overwrite_a=True, check_finite=False
        )
        white = solve_triangular(factor, self._data.ravel(), lower=True, check_finite=False)
        variance = dot(white, white) / size + 1e-300
        return float(-size / 2 * math.log(variance) - np.log(factor.diagonal()).sum()), variance


def motion(sinogram: Array) -> float:
    """The variance of the coarse shapes that change between views, over their noise. Noise gives 1."""
    from scipy.fft import dct

    if min(sinogram.shape) < 4:
        return 0.0
    shapes = dct(sinogram.astype(np.float64), norm="ortho")[:, 1 : 1 + _MOVING_SHAPES]
    by_views = np.mean(np.diff(shapes, 2, axis=0) ** 2) / 6
    by_columns = np.mean(np.diff(sinogram, 2, axis=1) ** 2, dtype=np.float64) / 6
    floor = 1e-10 * np.mean(shapes**2) + 1e-300
    return float(shapes.var(axis=0).mean() / (min(by_views, by_columns) + floor))


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding the pools takes longer than a fit."""
    import scipy.linalg  # noqa: F401 (it loads a BLAS of its own)

    return ThreadpoolController()


def _shadow(means: Array) -> tuple[int, int, bool]:
    """The first column and the end of the shadow with a margin, and whether air lies on both sides."""
    columns = means.shape[1]
    heights = (means - np.percentile(means, 5, axis=1, keepdims=True)).max(axis=0)
    shaded = np.flatnonzero(heights >= heights.min() + 0.05 * np.ptp(heights))
    margin = max(4, (shaded[-1] - shaded[0]) // 8)
    is_whole = min(shaded[0], columns - 1 - shaded[-1]) >= 2 + 0.03 * columns
    return max(shaded[0] - margin, 0), min(shaded[-1] + 1 + margin, columns), is_whole


def _centres_of_mass(views: Array) -> Array:
    masses = views - np.percentile(views, 5) + 1e-300
    return masses @ np.arange(views.shape[1]) / masses.sum(axis=1)
