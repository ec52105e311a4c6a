"""Pixel-wise statistics of noise images, gathered as they arrive."""

from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any

import numpy as np

from odlrecon.analysis.regions import box_of, pixel_indices, power_spectrum
from odlrecon.analysis.tasks import outcomes
from odlrecon.operators.arrays import Array, Space
from odlrecon.operators.errors import InputError, whole


class NoiseMaps:
    """What `noise_maps` and `predict_noise` return.

    Attributes
    ----------
    image : array
        The reconstruction whose noise this describes.
    std : array
        The root mean square of the n noise images (Wang 2017, equation 3.12). Its sampling error
        is 1/√(2n) at each pixel.
    n : int
    space : ODL space or None
    """

    def __init__(
        self,
        image: Array,
        space: Space,
        sample: Callable[[np.random.SeedSequence], Array],
        *,
        n: int,
        seed: Any,
        executor: Any,
        keep: bool | None,
        rois: Any,
        pixels: Any,
    ) -> None:
        self.image, self.space, self.n, self._sample = image, space, whole(n, "n"), sample
        self._seeds = np.random.SeedSequence(np.random.default_rng(seed).integers(2**63)).spawn(n)
        self._kept: list[Array] | None = None
        keep = image.ndim < 3 if keep is None else keep
        keys = [self._roi_key(roi) for roi in rois] + [self._pixel_key(pixel) for pixel in pixels]
        self._means: dict[Any, Any] = {}
        self._gather([("square",), *keys], executor, keep)
        self.std = np.sqrt(self._means.pop(("square",))).astype(image.dtype)

    def nps(self, roi: Any, *, physical: bool = False) -> Array:
        """The noise power spectrum in a rectangle, with zero frequency in the middle.

        It is the mean ``|DFT|²`` of the noise (equation 3.13). With ``physical`` it is a density
        instead, whose integral over cycles per length is the variance. ``roi`` is a tuple of
        slices or a mask. See also `metrics.radial_profile`.
        """
        key = self._roi_key(roi)
        spectrum = self._mean(key)
        if not physical:
            return spectrum.copy()
        if not hasattr(self.space, "cell_sides"):
            raise InputError(
                "Physical units need the pixel size: let reconstruct return a result or an ODL "
                "element."
            )
        sides = [
            side
            for side, (low, high) in zip(self.space.cell_sides, key[1:], strict=True)
            if high - low > 1
        ]
        return spectrum * np.prod(sides) / spectrum.size

    def correlation(self, pixel: Any) -> Array:
        """The correlation of the noise at the index ``pixel`` with the noise everywhere."""
        key = self._pixel_key(pixel)
        scale = self.std.astype(np.float64) * self.std[key[1:]]
        return np.divide(self._mean(key), scale, out=np.zeros(scale.shape), where=scale > 0)

    def _roi_key(self, roi: Any) -> tuple[Any, ...]:
        return "spectrum", *((part.start, part.stop) for part in box_of(roi, self.image.shape))

    def _pixel_key(self, pixel: Any) -> tuple[Any, ...]:
        return "covariance", *pixel_indices(pixel, self.image.shape)[0].tolist()

    def _mean(self, key: tuple[Any, ...]) -> Array:
        if key not in self._means:
            self._gather([key], None, False)
        return self._means[key]

    def _gather(self, keys: list[tuple[Any, ...]], executor: Any, keep: bool) -> None:
        means, kept = dict.fromkeys(keys, 0.0), []
        for noise in self._computed(executor) if self._kept is None else self._kept:
            for key in means:
                means[key] += _term(key, noise) / self.n
            kept += [noise] * keep
        self._means |= means
        self._kept = kept or self._kept

    def _computed(self, executor: Any) -> Iterator[Array]:
        with closing(outcomes(self._sample, self._seeds, executor)) as results:
            for index, outcome in enumerate(results, start=1):
                if isinstance(outcome, Exception):
                    kind = InputError if isinstance(outcome, InputError) else RuntimeError
                    raise kind(f"Noise sample {index} of {self.n} failed: {outcome!r}") from outcome
                yield outcome

    def __repr__(self) -> str:
        return f"NoiseMaps({self.image.shape}, n={self.n}, mean std={self.std.mean():.3g})"


def _term(key: tuple[Any, ...], noise: Array) -> Any:
    if key[0] == "spectrum":
        return power_spectrum(noise[tuple(slice(*span) for span in key[1:])].squeeze())
    return np.multiply(noise, noise if key[0] == "square" else noise[key[1:]], dtype=np.float64)
