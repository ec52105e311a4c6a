"""TGV against TV on a ramp, and coupled against separate TV on the dual-energy rods.

Every penalty gets the weight with the lowest RMSE, by the same search.
"""

import numpy as np

import odlrecon as orc
from odlrecon.methods.weights.trials import lowest_score
from tests.helpers import turn


def best_rmse(data, penalty, truth, first):
    latest = None

    def error(weight):
        nonlocal latest
        latest = orc.pdhg(data + weight * penalty, latest, tol=1e-3)
        return float(np.sqrt(np.mean((latest.image - truth) ** 2)))

    return min(lowest_score(error, first)[1].values())


def noisy_fit(space, views, truth, seed, sigma):
    n, pixel = space.shape[0], space.cell_sides[0]
    A = orc.Projector(space, orc.parallel_beam(turn(views, 180, seed), 3 * n // 2, pixel))
    return orc.LeastSquares(
        A, A @ truth + np.random.default_rng(seed).normal(0, sigma, A.range.shape)
    )


def on_a_ramp(n, seed):
    """The RMSE of TV and of TGV, for a disc whose value rises from one side to the other."""
    space = orc.image_space((n, n), 200 / n)
    x, y = space.meshgrid
    truth = orc.phantoms.disc(90).image(space) * (0.02 + 1.2e-4 * x + 0.6e-4 * y)
    data = noisy_fit(space, n // 2, truth, seed, 0.05)
    penalties = orc.TotalVariation(space, eps=0), orc.TGV(space)
    return [best_rmse(data, penalty, truth, 2.0) for penalty in penalties]


def on_the_rods(n, seed):
    """The RMSE of separate, joint and nuclear TV. The two energies have different views."""
    space = orc.image_space((n, n), 220 / n)
    truth = np.array([orc.phantoms.rods(energy).image(space) for energy in (47, 61)])
    low, high = orc.unknowns(space, space)
    fits = [noisy_fit(space, n // 4, image, 2 * seed + k, 0.03) for k, image in enumerate(truth)]
    data = fits[0] @ low + fits[1] @ high
    return [
        best_rmse(data, orc.TotalVariation(space**2, eps=0, coupling=coupling), truth, 0.5)
        for coupling in ("separate", "joint", "nuclear")
    ]


def run():
    for case, names in [(on_a_ramp, ["TGV"]), (on_the_rods, ["joint TV", "nuclear TV"])]:
        errors = np.array([case(96, seed) for seed in range(4)])
        for name, ratios in zip(names, (errors[:, 1:] / errors[:, :1]).T, strict=True):
            print(
                f"  {name}: {ratios.mean():.2f} ({ratios.min():.2f} to {ratios.max():.2f}) times "
                "the RMSE of plain TV",
                flush=True,
            )
