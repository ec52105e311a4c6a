"""How strongly a potential smooths, relative to the quadratic one, whose ψ″ is 1."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from odlrecon.operators.filters.neighbours import neighbour_offsets, pairs_along
from odlrecon.operators.functionals.potentials import Potential, Quadratic, require_potential
from odlrecon.operators.support.types import Array

_REACH = 3  # in pixels, from the point to the edge of the box in which differences are taken


def curvature_when_flat(potential: Potential, small_difference: Callable[[], float]) -> float:
    """ψ″(0). If that is zero or infinite, it is ψ′(t) / t at a small difference t.

    That difference is asked for only when it is needed, since it takes a first image.
    """
    if type(require_potential(potential)) is Quadratic:
        return 1.0
    t = (small_difference() or 1) * np.array([1e-6, 1e-5, 1])
    tiny, small, usual = (potential.derivative(t) - potential.derivative(-t)) / (2 * t)
    curvature = tiny if tiny > 0 and abs(small - tiny) < 0.01 * tiny else usual
    return float(curvature) if 0 < curvature < np.inf else 1.0


def curvature_in(potential: Potential, image: Array, point: tuple[int, ...]) -> float:
    """The mean of ψ″ over the image's differences near a point. It is never below zero."""
    near = image[tuple(slice(max(i - _REACH, 0), i + _REACH + 1) for i in point)].astype(float)
    pairs = (pairs_along(offset, near.shape) for offset in neighbour_offsets(near.ndim))
    t = np.concatenate([np.ravel(near[here] - near[there]) / far for here, there, far in pairs])
    with np.errstate(all="ignore"):
        return max(float(np.mean(potential.second_derivative(t))), 0.0) if t.size else 0.0
