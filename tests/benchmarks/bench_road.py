"""The automatic weight of `reconstruct` against the best, and its time against that of `tv`."""

import warnings

import numpy as np

import odlrecon as orc
from tests.benchmarks.timing import race
from tests.helpers import distance, turn
from tests.odlrecon.methods.test_reconstruct import cross


def curvature(space):
    """A second penalty of a user's own: a rounded 1-norm of the Laplacian."""
    D = orc.Differences(space)
    return orc.PotentialSum(space, orc.Hyperbola(5e-4)) @ (D.T @ D)


PENALTIES = {
    "TV": orc.TotalVariation,
    "Huber": lambda space: orc.Roughness(space, orc.Huber(1e-3)),
    "quadratic": orc.Roughness,
    "wavelets": orc.WaveletSparsity,
    "own: diagonals": cross,
    "own: Laplacian": curvature,
    "TGV": orc.TGV,
}
OBJECTS = [orc.phantoms.head(), orc.phantoms.rods(61), orc.phantoms.performance()]
KINDS = {"whole": (230, 240), "zoomed": (130, 240), "truncated": (110, 156)}  # grid and detector


def scan(phantom, kind, pixels, views, photons):
    grid, detector = KINDS[kind]
    pixel = grid / pixels
    fan = orc.fan_beam(
        turn(views), int(detector / pixel), 1.5 * pixel, source_origin=600, source_detector=900
    )
    A = orc.Projector(orc.image_space((pixels, pixels), pixel), fan)
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, phantom), photons, seed=views)
    return orc.LeastSquares(A, y), phantom.image(A.domain)


def regret(prepared, penalty, truth):
    result = prepared.solve(1000 * penalty)
    errors = [distance(result, truth)]
    for factor in (2, 0.5):  # walk downhill each way
        weight, last = 1000 * result.parameters["weight"], errors[0]
        for _ in range(4):
            weight *= factor
            errors.append(distance(prepared.solve(penalty, weight), truth))
            if errors[-1] > last:
                break
            last = errors[-1]
    return errors[0] / min(errors)


def run():
    warnings.filterwarnings("ignore", ".*level is uncertain")
    regrets = {name: [] for name in PENALTIES}
    for phantom, views, photons in zip(OBJECTS, (60, 120, 40), (3e4, 5e3, 2e5), strict=True):
        for kind in KINDS:
            data, truth = scan(phantom, kind, 64, views, photons)
            prepared = orc.prepare(data)
            for name, penalty in PENALTIES.items():
                regrets[name].append(regret(prepared, penalty(data.domain), truth))
    timed = [scan(OBJECTS[0], "whole", *size, 3e4)[0] for size in ((96, 60), (256, 360))]
    for name, ratios in regrets.items():
        times = []
        for data in timed:
            penalty = PENALTIES[name](data.domain)
            composed, tv = race(
                lambda d=data, p=penalty: orc.reconstruct(d, p),
                lambda d=data: orc.tv(d.operator, d.data),
                rounds=1 if name == "TGV" else 3,
            )
            times.append(f"{composed / tv:.1f}")
        print(
            f"  {name}: {np.mean(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f}) times the "
            f"least RMSE, in {' and '.join(times)} times the time of tv"
        )
