"""The error at the weight that `choose_weight` finds, over the error at the best weight.

The best weight is found with the truth in hand, or on the walnut with the 100 unseen views.
"""

import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import odlrecon as orc
from odlrecon.methods.weights.trials import lowest_score
from tests.helpers import distance, turn
from tests.odlrecon.test_measured_scans import WALNUT

RULES = ["held-out", "discrepancy", "l-curve", "gcv"]
PHOTONS = [1e3, 1e4, 1e5]


def penalties(space, edge):
    return {
        "TV": orc.TotalVariation(space),
        "quadratic": orc.Roughness(space),
        "Huber": orc.Roughness(space, orc.Huber(edge)),
        "wavelets": orc.WaveletSparsity(space),
    }


def ratios(data, penalty, error, rules):
    chosen = [orc.choose_weight(data, penalty, rule=rule) for rule in rules]

    def error_at(weight):
        return error(
            orc.lbfgs(
                data + weight * penalty,
                0.99 * chosen[0].result.image,
                variant="projected",
                tol=5e-5,
            )
        )

    errors = [error(choice.result) for choice in chosen]
    return np.array(errors) / min(*lowest_score(error_at, chosen[0].weight)[1].values(), *errors)


def simulated(n, exact, rules, seeds):
    space = orc.image_space((n, n), 220 / n)
    head = orc.phantoms.shepp_logan(200, value=0.05)
    truth = head.image(space)
    for name, penalty in penalties(space, 1e-3).items():
        cells = []
        for photons in PHOTONS:
            found = []
            for seed in range(seeds):
                angles = turn(60, 180, seed)
                A = orc.Projector(space, orc.parallel_beam(angles, 3 * n // 2, 220 / n))
                clean = orc.simulate.line_integrals(A, head) if exact else A @ truth
                counts = np.maximum(
                    np.random.default_rng(seed).poisson(photons * np.exp(-clean)), 1
                )
                data = orc.LeastSquares(A, np.log(photons / counts), counts)
                found.append(ratios(data, penalty, partial(orc.metrics.rmse, truth=truth), rules))
            cells.append(
                " ".join(
                    f"{r.mean():.2f} ({r.min():.2f}-{r.max():.2f})" for r in np.transpose(found)
                )
            )
        print(f"    {name}: {' | '.join(cells)}", flush=True)


def walnut():
    scan = orc.load(Path(os.environ["ODLRECON_DATA"], "walnut/walnut_sinogram.png"), **WALNUT)
    A, y = scan.projector(), scan.data
    seen = np.arange(len(y)) % 6 == 0
    data, unseen = orc.LeastSquares(A.subset(seen), y[seen]), A.subset(~seen)
    edge = 0.02 * orc.fbp(A, y).image.max()
    for name, penalty in penalties(A.domain, edge).items():
        found = ratios(data, penalty, lambda x: distance(unseen(x), y[~seen]), RULES[:1])
        print(f"    {name}: {found.round(2)}", flush=True)


def run():
    warnings.simplefilter("ignore", orc.ReconstructionWarning)
    print(f"  The head at 96² from 60 views, with {PHOTONS} photons: held-out views, 3 seeds")
    for exact, label in [(False, "the projector's own data"), (True, "exact line integrals")]:
        print(f"   {label}")
        simulated(96, exact, RULES[:1], seeds=3)
    print(f"  Exact line integrals, one seed: {RULES[1:]}")
    simulated(96, True, RULES[1:], seeds=1)
    if "ODLRECON_DATA" in os.environ:
        print("  The walnut from 20 views: held-out views")
        walnut()
