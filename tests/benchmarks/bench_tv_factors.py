"""Fit the two factors of the automatic TV weight to the RMSE of simulated scans."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

import odlrecon as orc
from odlrecon.methods.defaults.starts import smooth_start
from odlrecon.methods.weights.tv_weight import FACTORS, gradient_errors
from odlrecon.operators.support.bounds import Box
from tests.helpers import turn

OBJECTS = [
    orc.phantoms.shepp_logan(210, value=0.06),
    orc.phantoms.head(),
    orc.phantoms.rods(61),
    orc.phantoms.line_pairs(61),
    orc.phantoms.performance(),
]
SCANS = 60
POWERS = np.arange(-2, 3)  # of 2, on the automatic weight


def measured(seed):
    """One scan's two errors, and its log RMSE as a function of the log weight."""
    rng = np.random.default_rng(seed)
    pixels, views = rng.choice([64, 96, 128, 192]), rng.choice([20, 45, 90, 180])
    cell = 345 / pixels / rng.choice([1, 1.5])
    geometry = orc.fan_beam(
        turn(views), int(360 / cell), cell, source_origin=600, source_detector=900
    )
    A = orc.Projector(orc.image_space((pixels, pixels), 230 / pixels), geometry)
    phantom = OBJECTS[seed % len(OBJECTS)]
    exact = orc.simulate.line_integrals(A, phantom)
    y = orc.simulate.transmission(exact, 10 ** rng.uniform(3, 7), seed=rng)
    data = orc.LeastSquares(A, y)
    errors, image = gradient_errors([data], smooth_start(data), Box(A.domain, (0, None)))
    weights = np.hypot(*np.multiply(FACTORS, errors)) * 2.0 ** POWERS[::-1]
    truth = phantom.image(A.domain)
    scores = []
    for weight in weights:
        image = orc.tv(A, y, weight, x0=image, enclose=False)
        scores.append(orc.metrics.rmse(image, truth))
    return errors, CubicSpline(np.log(weights[::-1]), np.log(scores[::-1]))


def regrets(scans, factors):
    """For each scan, the RMSE with these factors over the least RMSE."""
    found = []
    for errors, curve in scans:
        tried = np.linspace(curve.x[0], curve.x[-1])
        chosen = np.clip(np.log(np.hypot(*np.multiply(factors, errors))), tried[0], tried[-1])
        found.append(np.exp(curve(chosen) - curve(tried).min()))
    return np.array(found)


def run():
    scans = [measured(seed) for seed in range(SCANS)]
    fit = minimize(lambda factors: regrets(scans, factors).mean(), FACTORS, method="Nelder-Mead")
    for name, factors in [("in use", FACTORS), ("fitted", fit.x)]:
        ratios = regrets(scans, factors)
        print(
            f"  {name}: {factors[0]:.2f} and {factors[1]:.2f} give {ratios.mean():.3f} "
            f"({ratios.min():.2f} to {ratios.max():.2f}) times the least RMSE"
        )
