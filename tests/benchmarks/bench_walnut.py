"""Time for TV on the walnut to come within 1 % of its minimiser, beside ODL's PDHG with ASTRA.

PDHG's step ratio and block balance are tuned over a grid, and its iterations counted, on our
projector. That many iterations are then timed with ASTRA. Both begin at the same FBP, and each is
judged against its own limit.
"""

import itertools
import os
from pathlib import Path

import odl

import odlrecon as orc
from tests.benchmarks.timing import race, seconds
from tests.helpers import distance
from tests.odlrecon.test_measured_scans import WALNUT

GOAL = 0.01


def pdhg(A, y, weight, start, ratio, balance, norm):
    """A function that runs so many iterations."""
    h = float(A.domain.cell_sides[0])
    gradient, scale = (
        odl.Gradient(A.domain, method="backward", pad_mode="symmetric"),
        balance * norm * h / 8**0.5,
    )
    data = 0.5 / A.range.weighting.const * odl.functionals.L2NormSquared(A.range).translated(y)
    g = odl.functionals.SeparableSum(
        data, weight / h / scale * odl.functionals.GroupL1Norm(gradient.range)
    )
    K, step = odl.BroadcastOperator(A, scale * gradient), 1 / (norm * max(1, balance) * 1.1)

    def solve(n_iter, callback=None):
        x = A.domain.element(start.copy())
        f = odl.functionals.IndicatorNonnegativity(A.domain)
        odl.solvers.pdhg(
            x, f, g, K, n_iter, tau=step * ratio, sigma=step / ratio, callback=callback
        )
        return x

    return solve


def iterations_needed(solve, limit, most):
    distances = []
    solve(most, lambda x: distances.append(distance(x, limit)))
    return next((n for n, d in enumerate(distances, start=1) if d < GOAL), most + distances[-1])


def run():
    import astra  # noqa: F401

    if "ODLRECON_DATA" not in os.environ:
        return print("  skipped: ODLRECON_DATA is not set")
    scan = orc.load(Path(os.environ["ODLRECON_DATA"], "walnut/walnut_sinogram.png"), **WALNUT)
    A, y = scan.projector(), scan.data
    limit, start = orc.tv(A, y, tol=1e-7), orc.fbp(A, y, filter="hann").image
    weight, norm = limit.parameters["weight"], float(A.norm(estimate=True))
    count = iterations_needed(
        lambda n, callback: orc.tv(A, y, weight, n_iter=n, callback=callback), limit, 150
    )
    (ours,) = race(lambda: orc.tv(A, y, weight, n_iter=count))

    solvers = {
        key: pdhg(A, y, weight, start, *key, norm)
        for key in itertools.product((0.01, 0.03, 0.1, 0.3), (0.8, 2))
    }
    their_limit, best, fewest = solvers[0.1, 0.8](1000), None, 300
    for key, solve in solvers.items():
        if (needed := iterations_needed(solve, their_limit, fewest)) < fewest:
            best, fewest = key, needed
    peer = odl.applications.tomo.RayTransform(A.domain, A.geometry, impl="astra_cpu")
    theirs = seconds(lambda: pdhg(peer, y, weight, start, *best, norm)(fewest))
    print(
        f"  tv: {count} iterations, {ours:.2f} s; PDHG (ratio, balance = {best}): {fewest} "
        f"iterations, {theirs:.1f} s"
    )
    print(
        f"  {theirs / ours:.1f} times as soon. The two limits differ by "
        f"{distance(limit, their_limit):.1%}"
    )
