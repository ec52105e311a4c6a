"""Fit a denoiser that was made for pictures to a scan: its value range, its noise level, its weight."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import odl

from odlrecon.operators.algebra.pytorch.tensors import is_network, on_pictures
from odlrecon.operators.support.arrays import array_in, norm
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import natural
from odlrecon.operators.support.types import Array, ArrayLike, Space
from odlrecon.operators.support.validation import finite, positive

Denoiser: TypeAlias = Callable[..., ArrayLike]
"""``denoiser(image)`` or ``denoiser(image, sigma)``."""

_USUAL_SIGMA = 0.05  # of the value range
_LEVELS = (1e-3, 0.4)  # of the noise that a denoiser may be given, as a share of the value range
_PULL = 0.9  # of the TV's. A good denoiser pulls about as hard at every level that it can handle.
_MARGIN = 5
_HALVINGS = 6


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
        self.sigma = _level_for(denoiser, sigma, span)
        self._by_name = self.sigma is not None and "sigma" in _arguments(denoiser)
        self._function = on_pictures(denoiser) if is_network(denoiser) else denoiser
        self._by_name &= not is_network(denoiser)

    def __call__(self, x: Array) -> Array:
        picture = natural(self._space, (x - self.window[0]) * self._gain + self.value_range[0])
        if self._by_name:
            found = self._function(picture, sigma=self.sigma)
        else:
            found = self._function(picture, *([] if self.sigma is None else [self.sigma]))
        clean = array_in(self._space, found, "What the denoiser returns")
        return (clean - self.value_range[0]) / self._gain + self.window[0]


def matching_weight(denoise: ScaledDenoiser, image: Array, pull: Array) -> float:
    """The weight ρ at which the denoiser resists the data as strongly as a penalty does at ``image``.

    ``pull`` is minus the data term's gradient there. At a fixed point, the denoiser is given
    ``v = image + pull / ρ``, and ``ρ (v − D(v))`` is the pull again. So search for the level of the
    added noise at which the denoiser begins to leave some of it.
    """
    if not pull.any():
        return 1.0
    unit = pull * (denoise.width * math.sqrt(pull.size) / norm(pull))  # noise of level 1

    def removes(level: float) -> float:
        noisy = image + level * unit
        return norm(noisy - denoise(noisy)) / (level * norm(unit))

    low, high = _LEVELS
    if removes(low) < 0.01:
        raise InputError(
            "The denoiser hardly changes a noisy image. Check its settings and its value_range. "
            "A second argument without a default gets the noise level, so fix any other in a lambda."
        )
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if removes(middle) > _PULL else (low, middle)
    level = math.sqrt(low * high)
    if high == _LEVELS[1]:  # it removes noise of any size, as a median does
        level = _USUAL_SIGMA / 2
    elif 5 * removes(5 * level) < _PULL:
        # It leaves strong noise alone, as structure. Once noise grew that far, it would stay.
        level /= _MARGIN
    return norm(pull) / (level * norm(unit))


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


def _level_for(denoiser: Denoiser, sigma: float | None, span: float) -> float | None:
    """The noise level that the denoiser is told, or None if it is told none."""
    arguments = _arguments(denoiser)
    needs_level = any(p.default is p.empty for p in arguments.values())
    if sigma is None:
        return _USUAL_SIGMA * span if needs_level else None
    if not (needs_level or "sigma" in arguments):
        raise InputError(
            "The denoiser takes no noise level, so sigma has no effect. Leave it out, or pass "
            "lambda image, sigma: denoiser(image, ...)."
        )
    return positive(sigma, "sigma")
