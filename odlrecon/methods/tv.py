"""Least squares with a total-variation penalty."""

import math
import warnings
from typing import Any

import numpy as np

from odlrecon.methods import scales
from odlrecon.methods.fbp import smooth_start
from odlrecon.methods.fidelity import default_solver, is_auto, minimize, reporting
from odlrecon.operators.functionals.least_squares import LeastSquares
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.support.arrays import Array
from odlrecon.solvers.result import Result

_PILOT_ITERATIONS = 40


def tv(
    A: Any,
    y: Any,
    weight: float | str = "auto",
    *,
    weights: Any = None,
    eps: float | None = None,
    **options: Any,
) -> Result:
    """Minimise ``LeastSquares(A, y, weights) + weight * TotalVariation`` over x ≥ 0.

    Parameters
    ----------
    A : linear ODL operator
    y : array
    weight : float or "auto"
        "auto" sets it from the data's noise and a rough first image, aiming at the least RMSE.
        ``result.parameters["weight"]`` reports it.
    weights : array, optional
        Of the rays.
    eps : float, optional
        As in `TotalVariation`. The default is (0.3 % of the object's typical value)².
    **options
        ``x0``, a start in place of the smooth FBP; ``fidelity``, a value of ``‖Ax − y‖`` to reach
        by tuning the weight; ``solver``, such as `gp_bb`, in place of the projected `lbfgs`; and
        the solver's ``n_iter``, ``tol``, ``bounds``, ``callback`` and ``progress``.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((64, 64)), orc.parallel_beam(np.arange(12) / 3.8, 64, 1))
    >>> y = orc.simulate.line_integrals(A, orc.phantoms.disc(20, value=0.02))
    >>> round(float(orc.tv(A, y).image[32, 32]), 3)
    0.02
    """
    data = LeastSquares(A, y, weights)
    start = smooth_start(A, data.data, data.weights)
    penalty = TotalVariation(A.domain, eps=default_eps(start) if eps is None else eps)
    if is_auto(weight):
        weight, start = automatic_weight(data, start, options.get("bounds", (0, None)))
    return reporting(minimize(data, weight, penalty, start, **options), eps=penalty.eps)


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
        pilot = default_solver(
            objective, start, n_iter=_PILOT_ITERATIONS, bounds=bounds, progress=False
        )
    roughness, edge = scales.edge_sizes(pilot.image)
    if roughness == 0:
        return guess, pilot.image
    from_noise = 0.4 * noise * (noise / (column * roughness)) ** (1 / 3)
    from_grid = 0.32 * edge * path * has_rays
    return column * (column / path) ** (1 / 3) * math.hypot(from_noise, from_grid), pilot.image
