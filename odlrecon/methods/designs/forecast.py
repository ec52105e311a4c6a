"""What a design will deliver in the body, predicted from local spectra (equations 28 and 44)."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.fft

from odlrecon.methods.defaults.local_resolution import LocalResolution
from odlrecon.methods.designs.body import outer_points
from odlrecon.methods.designs.window import Window
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.arrays import reciprocal
from odlrecon.operators.support.types import Array, Operator

_LEAST_VIEWS = 0.45  # of those that see the reference. No design is meant for a voxel with fewer.


class Forecast:
    """The figures of ``beta * penalty`` at a reference voxel, and at the body's outer points.

    The points lie one width of the response inside the body. Nearer to the edge, the weights
    change within one response, and every design is off. Each figure is an array, whose first
    entry is the reference's.
    """

    def __init__(
        self,
        A: Operator,
        weights: Array,
        penalty: Roughness,
        beta: float,
        body: Array,
        reference: tuple[int, ...],
    ) -> None:
        self.ndim = A.domain.ndim
        self._weights = weights
        self._beta = beta
        self._sides = getattr(A.domain, "cell_sides", np.ones(A.domain.ndim))
        widths = LocalResolution(A, weights, penalty, reference).widths(beta)
        points = (reference, *outer_points(body, widths))
        windows = [Window(A, penalty, point, widths) for point in points]
        views = [window.views(weights) for window in windows]
        self._windows = [
            window
            for window, count in zip(windows, views, strict=True)
            if count >= _LEAST_VIEWS * views[0]
        ]

    @cached_property
    def peaks(self) -> Array:
        """The peak of the response to a rod along z, relative to the reference's.

        A point's peak would also depend on how it lines up with the detector's rows.
        """
        peaks = np.array([np.atleast_3d(self._spectrum(w))[..., 0].mean() for w in self._windows])
        return peaks / peaks[0]

    def elongations(self) -> Array:
        """The widest over the narrowest FWHM of a point's response, within its slice."""
        middle, *others = self._windows
        solved = middle.response(self._weights, self._beta)  # the strictest test is made there
        responses = [np.roll(solved, np.negative(middle.point), range(solved.ndim))]
        responses += [scipy.fft.ifftn(self._spectrum(window)).real for window in others]
        slices = (np.atleast_3d(response)[..., 0] for response in responses)
        return np.array([_elongation(each, self._sides[:2]) for each in slices])

    def noise(self, noise_weights: Array) -> Array:
        """The standard deviation, relative to the reference's. The weights are ``w * extra²``."""
        variances = []
        for window in self._windows:
            inverse = self._inverse(window, window.data_spectrum(self._weights))
            variances.append(np.mean(window.data_spectrum(noise_weights) * inverse**2))
        return np.sqrt(np.array(variances) / variances[0])

    def _inverse(self, window: Window, B: Array) -> Array:
        return reciprocal(B + self._beta * window.penalty_spectrum(), 1e-30)

    def _spectrum(self, window: Window) -> Array:
        B = window.data_spectrum(self._weights)
        return B * self._inverse(window, B)


def _elongation(response: Array, sides: Array) -> float:
    """The widest over the narrowest FWHM of a periodic response to the first pixel."""
    from scipy.ndimage import map_coordinates

    angles = np.arange(32) * np.pi / 16
    radii = np.linspace(0, np.min(sides * response.shape) / 2, 1000)
    steps = np.array([np.cos(angles), np.sin(angles)]) / sides[:, None]
    profiles = map_coordinates(response, steps[..., None] * radii, mode="grid-wrap")
    above_half = np.minimum.accumulate(profiles, axis=1) >= response[0, 0] / 2
    widths = np.maximum(above_half.sum(axis=1).reshape(2, -1).sum(axis=0), 1)
    return float(widths.max() / widths.min())
