"""Fit a denoiser that was made for pictures to a scan: its value range, its noise level, its weight."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import odl

from odlrecon.operators.algebra.pytorch.tensors import is_network, on_pictures, to_array
from odlrecon.operators.support.arrays import array_in, dot, norm
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.layouts import natural
from odlrecon.operators.support.types import Array, ArrayLike, Space
from odlrecon.operators.support.validation import finite, positive

Denoiser: TypeAlias = Callable[..., ArrayLike]
"""``denoiser(image)`` or ``denoiser(image, sigma)``."""

_USUAL_SIGMA = 0.05  # of the value range
_LEVELS = (1e-3, 0.4)  # of the noise that a denoiser may be given, as a share of the value range
_PULL = 0.9  # of the TV's. A good denoiser pulls about as hard at every level that it can handle.
_HALVINGS = 9
_TOO_STRONG = 5  # times the level that it removes. A patch-based denoiser leaves such noise alone.
_NEGLIGIBLE = 0.01  # of the added noise
_GAINS = (0.15, 2)  # on a clean image, between which a denoiser is credible


class ScaledDenoiser:
    """A denoiser that takes and gives images in their own unit.

    The ``window`` of the image's values is mapped to the denoiser's ``value_range``. By default it
    reaches from zero to the brightest values of a rough image.
    """

    def __init__(
        self,
        denoiser: Denoiser,
        space: Space,
        rough: Array,
        *,
        sigma: float | None,
        window: tuple[float, float] | None,
        value_range: tuple[float, float] | None,
    ) -> None:
        self._space = space
        self.window = _window_of(rough) if window is None else _interval(window, "window")
        if value_range is None:
            value_range = self.window if isinstance(denoiser, odl.Operator) else (0, 1)
        self.value_range = _interval(value_range, "value_range")
        self.width = self.window[1] - self.window[0]
        span = self.value_range[1] - self.value_range[0]
        self._gain = span / self.width
        self.sigma, self._keyword = _level_for(denoiser, sigma, span)
        self._function: Any = on_pictures(denoiser) if is_network(denoiser) else denoiser

    def __call__(self, x: Array) -> Array:
        picture = natural(self._space, (x - self.window[0]) * self._gain + self.value_range[0])
        if self._keyword:
            found = self._function(picture, **{self._keyword: self.sigma})
        else:
            found = self._function(picture, *([] if self.sigma is None else [self.sigma]))
        if hasattr(found, "detach"):
            found = to_array(found, x.dtype)
        if isinstance(found, np.ndarray) and found.shape == (1, 1, *x.shape):
            found = found[0, 0]
        clean = array_in(self._space, found, "What the denoiser returns", finite=False)
        if not np.isfinite(clean).all():
            raise InputError(
                "The denoiser returns NaN or infinity. It must take any values, also a little "
                "outside its value_range, and an image with no noise."
            )
        return (clean - self.value_range[0]) / self._gain + self.window[0]

    def removes(self, image: Array, noise: Array, level: float) -> float:
        """How much it takes from an image with noise added, as a share of that noise."""
        noise = noise * (level * self.width * math.sqrt(noise.size) / norm(noise))
        return norm(image + noise - self(image + noise)) / norm(noise)

    def warn_if_unfit(self, image: Array, noise: Array) -> None:
        """Warn if it does not keep a clean image, or was told a level and then does nothing."""
        if not (image.any() and noise.any()):
            return
        gain = dot(self(image), image) / dot(image, image)
        if not _GAINS[0] < gain < _GAINS[1]:
            warn(
                f"The denoiser multiplies a clean image by {gain:.2g}, so the iteration may not "
                "settle. It must return the image and not the noise, in the range that it is given."
            )
        elif self.sigma is not None and self.removes(image, noise, _LEVELS[0]) < _NEGLIGIBLE:
            warn(
                f"With sigma={self.sigma:g}, the denoiser hardly changes a noisy image. If its second "
                "argument is not a noise level, fix it in a lambda."
            )


def denoiser_weight(denoise: ScaledDenoiser, image: Array, pull: Array) -> float:
    """The weight ρ at which the denoiser resists the data as strongly as a penalty does at ``image``.

    ``pull`` is minus the data term's gradient there. At a fixed point, the denoiser is given
    ``v = image + pull / ρ``, and ``ρ (v − D(v))`` is the pull again. So search for the level of the
    added noise at which the denoiser begins to leave some of it.
    """
    if not pull.any():
        return 1.0
    low, high = _LEVELS
    for _ in range(_HALVINGS):
        level = math.sqrt(low * high)
        low, high = (level, high) if denoise.removes(image, pull, level) > _PULL else (low, level)
    if high == _LEVELS[1]:
        # A median removes noise of any size. A strong TV denoiser only removes a great deal.
        if denoise.removes(image, pull, 10 * level) > _PULL / 2:
            level = _USUAL_SIGMA / 2
    elif _TOO_STRONG * denoise.removes(image, pull, _TOO_STRONG * level) < _PULL:
        level /= _TOO_STRONG  # once noise grew that far it would stay, so keep well clear
    return norm(pull) / (level * denoise.width * math.sqrt(pull.size))


def _window_of(image: Array) -> tuple[float, float]:
    low, high = np.percentile(image, [0.01, 99.99])
    low, high = min(float(low), 0.0), max(float(high), 0.0)
    return (low, high) if low < high else (0.0, float(np.abs(image).max()) or 1.0)


def _interval(pair: tuple[float, float], name: str) -> tuple[float, float]:
    if np.shape(pair) != (2,) or not finite(pair[0], name) < finite(pair[1], name):
        raise InputError(f"{name} must be a pair (low, high) with low < high, not {pair!r}.")
    return float(pair[0]), float(pair[1])


def _arguments(denoiser: Denoiser) -> dict[str, inspect.Parameter]:
    """Those after the image."""
    if isinstance(denoiser, odl.Operator):
        return {}
    try:
        function = denoiser.forward if is_network(denoiser) else denoiser  # type: ignore[attr-defined]
        parameters = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):  # a compiled function may not say
        return {}
    return {p.name: p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def _level_for(denoiser: Denoiser, sigma: float | None, span: float) -> tuple[float | None, str]:
    """The noise level that the denoiser is told, if any, and its keyword unless it goes by position."""
    arguments = _arguments(denoiser)
    required = [p for p in arguments.values() if p.default is p.empty]
    if sigma is None and not required:
        return None, ""
    argument = required[0] if required else arguments.get("sigma")
    if argument is None:
        raise InputError(
            "The denoiser takes no noise level by the name sigma. Leave sigma out, or pass "
            "lambda image, sigma: denoiser(image, ...)."
        )
    level = _USUAL_SIGMA * span if sigma is None else positive(sigma, "sigma")
    return level, "" if argument.kind is argument.POSITIONAL_ONLY else argument.name
