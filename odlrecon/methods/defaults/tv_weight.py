"""The weight and the eps that the TV methods choose from the data."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from odlrecon.methods.defaults import scales
from odlrecon.methods.options import quick_lbfgs
from odlrecon.operators.functionals.least_squares import LeastSquares
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.support.types import Array

_PILOT_ITERATIONS = 40


def default_eps(image: Array) -> float:
    return (0.003 * scales.typical_value(image)) ** 2


def automatic_weight(
    data: LeastSquares, start: Array, bounds: Any = (0, None)
) -> tuple[float, Array]:
    """A TV weight, and the rough image that it was judged from.

    TV pulls on a pixel with a force of about the weight, which has to balance two errors in the
    data term's gradient: noise, and edges that the pixel grid cannot represent. The constants
    were fitted to the RMSE of simulated scans (see docs/methods.md).
    """
    A = data.operator
    noise = scales.noise_level(data.data, data.weights)
    column = scales.column_norm(A, np.maximum(start, 0), data.weights)
    if column == 0 or not start.any():
        return 0.0, start
    # The weighted length of a ray in a pixel. Without rays, there is no grid error either.
    has_rays = hasattr(A, "geometry")
    path = math.sqrt(np.prod(A.domain.cell_sides[:2])) if has_rays else column
    if has_rays and data.weights is not None:
        path *= math.sqrt(np.average(data.weights, weights=np.abs(data.data)))

    guess = column * math.hypot(1.5 * noise, 0.3 * scales.typical_value(start) * path * has_rays)
    objective = data + guess * TotalVariation(A.domain, eps=default_eps(start))
    with warnings.catch_warnings(action="ignore"):  # the real solve repeats any warning
        pilot = quick_lbfgs(
            objective, start, n_iter=_PILOT_ITERATIONS, bounds=bounds, progress=False
        )
    roughness, edge = scales.edge_sizes(pilot.image)
    if roughness == 0:
        return guess, pilot.image
    from_noise = 0.4 * noise * (noise / (column * roughness)) ** (1 / 3)
    from_grid = 0.32 * edge * path * has_rays
    return column * (column / path) ** (1 / 3) * math.hypot(from_noise, from_grid), pilot.image
