"""What a design will deliver in the body, predicted from local spectra (equations 28 and 44)."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import odl
import scipy.fft

from odlrecon.methods.defaults.local_resolution import LocalResolution, whole_spectrum
from odlrecon.methods.designs.body import outer_points
from odlrecon.operators.algebra.expressions import apply, apply_transpose, evaluate
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.arrays import reciprocal
from odlrecon.operators.support.local_fourier import impulse, local_spectrum
from odlrecon.operators.support.types import Array, Operator
from odlrecon.operators.tomography.forward_model import factorize
from odlrecon.operators.tomography.projector import Projector, unchecked_projector

_WINDOW = 12  # the side of the window about a point, in widths of the response
_LEAST_WINDOW = 32  # in pixels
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
        self._weights = weights
        self._penalty = penalty
        self._beta = beta
        self._sides = getattr(A.domain, "cell_sides", np.ones(A.domain.ndim))
        widths = LocalResolution(A, weights, penalty, reference).widths(beta)
        size = np.maximum(np.ceil(_WINDOW * widths).astype(int), _LEAST_WINDOW)
        size = np.minimum(size, A.domain.shape)
        windows = [_Window(A, point, size) for point in (reference, *outer_points(body, widths))]
        views = [window.views(weights) for window in windows]
        self._windows = [
            window
            for window, count in zip(windows, views, strict=True)
            if count >= _LEAST_VIEWS * views[0]
        ]

    @cached_property
    def peaks(self) -> Array:
        """The peak of the response within the x-y plane, relative to the reference's."""
        peaks = np.array([spectrum.mean() for spectrum in self._in_plane()])
        return peaks / peaks[0]

    def elongations(self) -> Array:
        """The widest over the narrowest FWHM of the response, within the x-y plane."""
        responses = (scipy.fft.ifft2(spectrum).real for spectrum in self._in_plane())
        return np.array([_elongation(response, self._sides[:2]) for response in responses])

    def noise(self, noise_weights: Array) -> Array:
        """The standard deviation, relative to the reference's. The weights are ``w * extra²``."""
        variances = []
        for window in self._windows:
            inverse = self._inverse(window, window.data_spectrum(self._weights))
            variances.append(np.mean(window.data_spectrum(noise_weights) * inverse**2))
        return np.sqrt(np.array(variances) / variances[0])

    def _inverse(self, window: _Window, B: Array) -> Array:
        return reciprocal(B + self._beta * window.penalty_spectrum(self._penalty), 1e-30)

    def _in_plane(self) -> list[Array]:
        """The spectrum of each response, after a sum along z."""
        spectra = []
        for window in self._windows:
            B = window.data_spectrum(self._weights)
            spectra.append(np.atleast_3d(B * self._inverse(window, B))[..., 0])
        return spectra


class _Window:
    """A box of voxels about a point. A projector of the box alone costs little."""

    def __init__(self, A: Operator, point: tuple[int, ...], size: Array) -> None:
        space = A.domain
        first = np.clip(point - size // 2, 0, space.shape - size)
        self._box = tuple(map(slice, first, first + size))
        self._point = tuple((point - first).tolist())
        self._impulse = impulse(tuple(size), self._point, space.dtype)
        parts = factorize(A)
        self._gains: Array | float = 1.0
        self._A, self._place, self._crop = A, point, self._box
        if parts and isinstance(parts.projector, Projector) and parts.before is parts.after is None:
            low = space.min_pt + first * space.cell_sides
            high = low + size * space.cell_sides
            box = odl.uniform_discr(low, high, size.tolist(), dtype=space.dtype.name)
            self._gains = parts.gains
            self._A = unchecked_projector(box, parts.projector.geometry)
            self._place, self._crop = self._point, (slice(None),) * space.ndim

    def _weighted_shadow(self, weights: Array) -> Array:
        space = self._A.domain
        shadow = apply(self._A, impulse(space.shape, self._place, space.dtype))
        return (shadow * weights * self._gains**2).astype(shadow.dtype, copy=False)

    def views(self, weights: Array) -> int:
        """How many views see the point."""
        seen = self._weighted_shadow(weights > 0).reshape(len(weights), -1).max(axis=1)
        return int(np.sum(seen > 1e-4 * seen.max()))

    def data_spectrum(self, weights: Array) -> Array:
        """The frequency response B of AᵀWA."""
        response = apply_transpose(self._A, self._weighted_shadow(weights))[self._crop]
        return whole_spectrum(local_spectrum(response, self._point, taper=True), response.shape)

    def penalty_spectrum(self, penalty: Roughness) -> Array:
        """The frequency response R of a quadratic penalty."""
        shape = self._impulse.shape
        box = odl.rn(shape, dtype=self._impulse.dtype.name)
        part = Roughness(box, kappa=penalty.kappa[..., *self._box])
        part.directions = penalty.directions
        return whole_spectrum(local_spectrum(evaluate(part, self._impulse)[1], self._point), shape)


def _elongation(response: Array, sides: Array) -> float:
    """The widest over the narrowest FWHM of a periodic response to the first pixel."""
    from scipy.ndimage import map_coordinates

    angles = np.arange(16) * np.pi / 16
    radii = np.linspace(0, np.min(sides * response.shape) / 2, 1000)
    steps = np.array([np.cos(angles), np.sin(angles)]) / sides[:, None]
    profiles = map_coordinates(response, steps[..., None] * radii, mode="grid-wrap")
    above_half = np.minimum.accumulate(profiles, axis=1) >= response[0, 0] / 2
    widths = np.maximum(above_half.sum(axis=1), 1)
    return float(widths.max() / widths.min())
