"""Pixel-wise statistics of noise images, gathered as they arrive."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable
from itertools import zip_longest
from typing import Any

import numpy as np

from odlrecon.analysis.moments import Covariance, Power
from odlrecon.analysis.tasks import images
from odlrecon.operators.support.arrays import reciprocal
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.regions import box_of, pixel_indices, spectrum_of
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import whole

Sample = Callable[[np.random.SeedSequence], Array]
Box = tuple[tuple[int, int], ...]
Pixel = tuple[int, ...]

_CONTROL_RUNS = 16  # for each sample


class NoiseMaps:
    """What `noise_maps` and `predict_noise` return.

    Attributes
    ----------
    image : array
        The reconstruction whose noise this describes.
    std : array
        The root mean square of the n noise images (Wang 2017, equation 3.12). Its sampling error
        is 1/√(2n) at each pixel, or less with a control.
    n : int
    space : ODL space or None
    """

    def __init__(
        self,
        image: Array,
        space: Space,
        sample: Sample,
        *,
        n: int,
        seed: Any,
        executor: Any,
        keep: bool | None,
        rois: Any,
        pixels: Any,
        control: Sample | None = None,
        centred: bool = False,
    ) -> None:
        self.image, self.space, self.n = image, space, whole(n, "n")
        self._sample, self._control, self._centred = sample, control, centred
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
        # The share by which an offset common to the samples raises the map.
        spread = float(variance.plain(True).sum()) if n > 1 else 0.0
        self._excess = (plain.sum() / spread) ** 0.5 - 1 if spread else 0.0

    def nps(self, roi: Any, *, physical: bool = False) -> Array:
        """The noise power spectrum in a rectangle, with zero frequency in the middle.

        It is the mean ``|DFT|²`` of the noise (equation 3.13). With ``physical`` it is a density
        instead, whose integral over cycles per length is the variance. ``roi`` is a tuple of
        slices or a mask. See also `metrics.radial_profile`.
        """
        box = self._box(roi)
        if box not in self._spectra:
            self._gather([box], [])
        spectrum = self._spectra[box]
        if not physical:
            return spectrum.copy()
        if not hasattr(self.space, "cell_sides"):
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

    def correlation(self, pixel: Any) -> Array:
        """The correlation of the noise at the index ``pixel`` with the noise everywhere."""
        index = self._pixel(pixel)
        if index not in self._covariances:
            self._gather([], [index])
        scale = self._plain_std.astype(np.float64) * self._plain_std[index]
        return self._covariances[index] * reciprocal(scale, 0)

    def _box(self, roi: Any) -> Box:
        return tuple((part.start, part.stop) for part in box_of(roi, self.image.shape))

    def _pixel(self, pixel: Any) -> Pixel:
        return tuple(pixel_indices(pixel, self.image.shape)[0].tolist())

    def _gather(
        self,
        boxes: list[Box],
        pixels: list[Pixel],
        *,
        variance: Power | None = None,
        executor: Any = None,
        keep: bool = False,
    ) -> None:
        spectra = {box: Power() for box in boxes}
        covariances = {pixel: Covariance() for pixel in pixels}
        samples = self._kept or images(
            self._sample, self._seeds[: self.n], executor, "Noise sample"
        )
        controls: Iterable[Array] = ()
        if self._control is not None and (boxes or variance):
            controls = images(self._control, self._seeds, executor, "Control run")
        kept = []
        for pair in zip_longest(samples, controls):
            noise, control = (None if image is None else image.astype(np.float64) for image in pair)
            if variance:
                variance.add(noise, control)
            for box, power in spectra.items():
                power.add(_spectrum(noise, box), _spectrum(control, box))
            if noise is not None:
                kept += [pair[0]] * keep
                for pixel, covariance in covariances.items():
                    covariance.add(noise, noise[pixel])
        self._kept = kept or self._kept
        self._spectra |= {box: power.value(self._centred) for box, power in spectra.items()}
        self._covariances |= {
            pixel: sums.value(self._centred) for pixel, sums in covariances.items()
        }

    def __reduce__(self) -> tuple[Any, ...]:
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
    return spectrum_of(noise[tuple(slice(*span) for span in box)].squeeze())
