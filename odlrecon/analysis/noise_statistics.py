"""The standard deviation, spectrum and correlation of noise images, summed one image at a time."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from itertools import zip_longest
from types import EllipsisType
from typing import TypeAlias

import numpy as np

from odlrecon.analysis.moments import Covariance, Power
from odlrecon.analysis.tasks import images
from odlrecon.operators.support.arrays import reciprocal
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.regions import box_of, pixel_indices, spectrum_of
from odlrecon.operators.support.types import Array, ArrayLike, Seed, Space
from odlrecon.operators.support.validation import whole

Sample: TypeAlias = Callable[[np.random.SeedSequence], Array]
"""A function that gives the noise image for a seed."""

Region: TypeAlias = tuple[slice | int | EllipsisType, ...] | slice | ArrayLike
"""A rectangle of an image: slices such as ``np.s_[8:40, 8:40]``, or a mask."""

Box: TypeAlias = tuple[tuple[int, int], ...]  # the start and the stop along each axis
Pixel: TypeAlias = tuple[int, ...]

_CONTROL_RUNS = 16  # for each sample


class NoiseMaps:
    """The noise of a reconstruction, as `noise_maps` and `predict_noise` return it.

    Attributes
    ----------
    image : numpy.ndarray
        The reconstruction whose noise this describes.
    std : numpy.ndarray
        The noise in each pixel: the root mean square of the n noise images (Wang 2017, equation
        3.12). Its relative sampling error is 1/√(2n), or less with a control.
    n : int
        The number of noise images.
    space : Space or None
        The image's space. It is None if the reconstruction was a plain array.

    Examples
    --------
    >>> maps = orc.noise_maps(lambda y, x0: y, np.zeros((32, 32)), photons=1e4, seed=0)
    >>> maps.nps(np.s_[8:24, 8:24]).shape
    (16, 16)
    >>> round(float(maps.correlation((5, 5))[5, 5]), 3)
    1.0
    """

    def __init__(
        self,
        image: Array,
        space: Space | None,
        sample: Sample,
        *,
        n: int,
        seed: Seed,
        executor: Executor | None,
        keep: bool | None,
        rois: Iterable[Region],
        pixels: Iterable[ArrayLike],
        control: Sample | None = None,
        centred: bool = False,
    ) -> None:
        self.image = image
        self.space = space
        self.n = whole(n, "n")
        self._sample = sample
        self._control = control
        self._centred = centred
        root = np.random.SeedSequence(np.random.default_rng(seed).integers(2**63))
        self._seeds = root.spawn(n if control is None else _CONTROL_RUNS * n)
        self._kept: list[Array] = []
        self._spectra: dict[Box, Array] = {}
        self._covariances: dict[Pixel, Array] = {}
        variance = Power()
        self._gather(
            [self._box(roi) for roi in rois],
            [self._pixel(pixel) for pixel in pixels],
            variance=variance,
            executor=executor,
            keep=image.ndim < 3 if keep is None else keep,
        )
        self.std = np.sqrt(variance.value(centred)).astype(image.dtype)
        plain = variance.plain(centred)
        self._plain_std = np.sqrt(plain).astype(image.dtype)
        # An offset that all samples share raises the map. This is the relative size of that rise.
        spread = float(variance.plain(True).sum()) if n > 1 else 0.0
        self._excess = (plain.sum() / spread) ** 0.5 - 1 if spread else 0.0

    def nps(self, roi: Region, *, physical: bool = False) -> Array:
        """The noise power spectrum (NPS) in a rectangle.

        It is the mean ``|DFT|²`` of the noise images (Wang 2017, equation 3.13).

        Parameters
        ----------
        roi : tuple of slices, or a mask
            The rectangle, such as ``np.s_[8:40, 8:40]``.
        physical : bool, default False
            Give a density, whose integral over frequency in cycles per length is the variance.

        Returns
        -------
        numpy.ndarray
            The spectrum, with zero frequency in the middle. It has the rectangle's shape, without
            any axis of length 1. `metrics.radial_profile` averages it over rings.
        """
        box = self._box(roi)
        if box not in self._spectra:
            self._gather([box], [])
        spectrum = self._spectra[box]
        if not physical:
            return spectrum.copy()
        if self.space is None or not hasattr(self.space, "cell_sides"):
            raise InputError(
                "Physical units need the pixel size: let reconstruct return a result or an ODL "
                "element."
            )
        sides = [
            side
            for side, (low, high) in zip(self.space.cell_sides, box, strict=True)
            if high - low > 1
        ]
        return spectrum * np.prod(sides) / spectrum.size

    def correlation(self, pixel: ArrayLike) -> Array:
        """The correlation of the noise in one pixel with the noise in every pixel.

        Parameters
        ----------
        pixel : tuple of int
            The index of that pixel.

        Returns
        -------
        numpy.ndarray
            An image of correlation coefficients, from −1 to 1. It is 0 where there is no noise.
        """
        index = self._pixel(pixel)
        if index not in self._covariances:
            self._gather([], [index])
        scale = self._plain_std.astype(np.float64) * self._plain_std[index]
        return self._covariances[index] * reciprocal(scale, 0)

    def _box(self, roi: Region) -> Box:
        return tuple((part.start, part.stop) for part in box_of(roi, self.image.shape))

    def _pixel(self, pixel: ArrayLike) -> Pixel:
        return tuple(pixel_indices(pixel, self.image.shape)[0].tolist())

    def _gather(
        self,
        boxes: list[Box],
        pixels: list[Pixel],
        *,
        variance: Power | None = None,
        executor: Executor | None = None,
        keep: bool = False,
    ) -> None:
        """Pass once over the noise images, and store the spectra and covariances asked for."""
        spectra = {box: Power() for box in boxes}
        covariances = {pixel: Covariance() for pixel in pixels}
        samples = self._kept or images(
            self._sample, self._seeds[: self.n], executor, "Noise sample"
        )
        controls: Iterable[Array] = ()
        if self._control is not None and (boxes or variance):
            controls = images(self._control, self._seeds, executor, "Control run")
        kept = []
        # There are more control runs than samples, so the later ones have a sample of None.
        for sample, control_run in zip_longest(samples, controls):
            noise = None if sample is None else sample.astype(np.float64)
            control = None if control_run is None else control_run.astype(np.float64)
            if variance:
                variance.add(noise, control)
            for box, power in spectra.items():
                power.add(_spectrum(noise, box), _spectrum(control, box))
            if noise is not None:
                if keep:
                    kept.append(sample)
                for pixel, covariance in covariances.items():
                    covariance.add(noise, noise[pixel])
        self._kept = kept or self._kept
        self._spectra |= {box: power.value(self._centred) for box, power in spectra.items()}
        self._covariances |= {
            pixel: sums.value(self._centred) for pixel, sums in covariances.items()
        }

    def __reduce__(self) -> tuple[Callable[[bytes], NoiseMaps], tuple[bytes]]:
        import cloudpickle  # the samplers are closures

        return _restored, (cloudpickle.dumps(vars(self)),)

    def __repr__(self) -> str:
        return f"NoiseMaps({self.image.shape}, n={self.n}, mean std={self.std.mean():.3g})"


def _restored(state: bytes) -> NoiseMaps:
    maps = NoiseMaps.__new__(NoiseMaps)
    vars(maps).update(pickle.loads(state))
    return maps


def _spectrum(noise: Array | None, box: Box) -> Array | None:
    if noise is None:
        return None
    patch = noise[tuple(slice(start, stop) for start, stop in box)]
    return spectrum_of(patch.squeeze())
