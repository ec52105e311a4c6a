"""The weight and the eps that the TV methods choose from the data."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import reduce
from operator import add

import numpy as np

from odlrecon.methods.defaults import scales
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.typical import positive_part, typical_value
from odlrecon.solvers.parts.svrg import rough_solve

FACTORS = (0.4, 0.32)
"""On the two errors. ``python -m tests.benchmarks tv_factors`` fits them to simulated scans."""

_PILOT_ITERATIONS = 40


def default_eps(image: Array) -> float:
    """The square of 0.3 % of the object's typical value."""
    return (0.003 * typical_value(image)) ** 2


def tv_weight(terms: list[LeastSquares], start: Array, box: Box) -> tuple[float, Array]:
    """A TV weight, and the rough first reconstruction (the pilot) that it was estimated from."""
    errors, pilot = gradient_errors(terms, start, box)
    return math.hypot(*np.multiply(FACTORS, errors)), pilot


def gradient_errors(
    terms: list[LeastSquares], start: Array, box: Box
) -> tuple[tuple[float, float], Array]:
    """The two errors in the data terms' gradient that the penalty has to balance, and the pilot.

    The penalty's gradient in a pixel is about as large as the weight. The errors come from noise,
    and from edges that the pixel grid cannot represent.
    """
    mass = positive_part(start)
    columns = [scales.column_norm(term.operator, mass, term.weights) for term in terms]
    column = math.hypot(*columns)
    if column == 0 or not start.any():
        return (0.0, 0.0), start

    def mean(values: Iterable[float]) -> float:
        return math.hypot(*np.multiply(columns, list(values))) / column

    noise = mean(term.noise.in_object for term in terms)
    path = mean(scales.ray_in_pixel(term) or 0.0 for term in terms)  # no rays, no grid error

    # 1. Guess a weight from the start, and reconstruct roughly with it.
    guess = column * math.hypot(1.5 * noise, 0.3 * typical_value(start) * path)
    TV = TotalVariation(terms[0].domain, eps=default_eps(start))
    pilot = rough_solve(reduce(add, terms) + guess * TV, box, start, _PILOT_ITERATIONS)

    # 2. Set the weight from the noise and from the edges of that image.
    roughness, edge = scales.edge_sizes(pilot)
    if roughness == 0:
        return (guess / FACTORS[0], 0.0), pilot
    scale = column * (column / (path or column)) ** (1 / 3)
    from_noise = noise * (noise / (column * roughness)) ** (1 / 3)
    return (scale * from_noise, scale * edge * path), pilot
