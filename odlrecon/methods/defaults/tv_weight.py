"""The weight and the eps that the TV methods choose from the data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from odlrecon.methods.defaults import scales
from odlrecon.methods.options import quick_lbfgs
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.support.arrays import norm
from odlrecon.operators.support.errors import quietly
from odlrecon.operators.support.types import Array, Bounds, Element, Functional
from odlrecon.solvers.parts.corrected_subsets import suits_rounds

FACTORS = (0.4, 0.32)
"""On the two errors. ``python -m tests.benchmarks tv_factors`` fits them to simulated scans."""

_PILOT_ITERATIONS = 40
_PILOT_ROUNDS = (2, 4)  # on subsets: the fewest and the most
_PILOT_CHANGE = 0.025  # of the image, in the last of them


def default_eps(image: Array) -> float:
    """The square of 0.3 % of the object's typical value."""
    return (0.003 * scales.typical_value(image)) ** 2


def automatic_weight(
    data: LeastSquares, start: Array, bounds: Bounds = (0, None)
) -> tuple[float, Array]:
    """A TV weight, and the rough first reconstruction (the pilot) that it was estimated from."""
    errors, pilot = gradient_errors(data, start, bounds)
    return math.hypot(*np.multiply(FACTORS, errors)), pilot


def gradient_errors(
    data: LeastSquares, start: Array, bounds: Bounds
) -> tuple[tuple[float, float], Array]:
    """The two errors in the data term's gradient that the penalty has to balance, and the pilot.

    The penalty's gradient in a pixel is about as large as the weight. The errors come from noise,
    and from edges that the pixel grid cannot represent.
    """
    A = data.operator
    noise = scales.data_noise(data)
    column = scales.column_norm(A, np.maximum(start, 0), data.weights)
    if column == 0 or not start.any():
        return (0.0, 0.0), start
    path = scales.ray_in_pixel(data) or 0.0  # without rays, there is no grid error

    # 1. Guess a weight from the start, and reconstruct roughly with it.
    grid_error = 0.3 * scales.typical_value(start) * path
    guess = column * math.hypot(1.5 * noise, grid_error)
    objective = data + guess * TotalVariation(A.domain, eps=default_eps(start))
    pilot = _pilot(objective, start, bounds)

    # 2. Set the weight from the noise and from the edges of that image.
    roughness, edge = scales.edge_sizes(pilot)
    if roughness == 0:
        return (guess / FACTORS[0], 0.0), pilot
    scale = column * (column / (path or column)) ** (1 / 3)
    from_noise = noise * (noise / (column * roughness)) ** (1 / 3)
    return (scale * from_noise, scale * edge * path), pilot


def _pilot(objective: Functional, start: Array, bounds: Bounds) -> Array:
    """An image whose noise is gone, although its edges may still move."""
    images = [start]

    def stop_when_smooth(x: Element) -> None:
        images.append(x.data)
        change = norm(images[-1] - images[-2])
        if len(images) > _PILOT_ROUNDS[0] and change < _PILOT_CHANGE * norm(images[-1]):
            raise StopIteration

    options: dict[str, Any] = {"n_iter": _PILOT_ITERATIONS}
    if suits_rounds(objective):
        options = {"n_iter": _PILOT_ROUNDS[1], "subsets": True, "callback": stop_when_smooth}
    with quietly():  # the real solve repeats any warning
        return quick_lbfgs(objective, start, bounds=bounds, progress=False, **options).image
