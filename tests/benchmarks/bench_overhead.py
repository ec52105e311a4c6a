"""Threads, a solver's own share of the time, and a tiny problem."""

import cProfile
import pstats

import odlrecon as orc
from tests.benchmarks.bench_cone import cone_case
from tests.benchmarks.bench_fan import fan_case, pair
from tests.benchmarks.timing import race
from tests.helpers import turn


def with_threads(count, function):
    def run():
        orc.set_threads(count)
        function()
        orc.set_threads(None)

    return run


def objective(A, width):
    y = orc.simulate.transmission(
        A(orc.phantoms.shepp_logan(width, value=0.05).image(A.domain)), 1e5, seed=0
    )
    return orc.LeastSquares(A, y) + 0.1 * orc.TotalVariation(A.domain)


def run():
    for name, A in [("fan", fan_case()), ("cone", cone_case())]:
        one, two = race(*(with_threads(count, pair(A, A.domain.one())) for count in (1, 2)))
        print(f"  {name}: two threads are {one / two:.2f} times as fast as one")

    f = objective(fan_case(), 256)
    for name, solver, options in [
        ("gp_bb", orc.gp_bb, {}),
        ("projected lbfgs", orc.lbfgs, {"variant": "projected"}),
        ("SciPy's lbfgs", orc.lbfgs, {}),
    ]:
        solver(f, n_iter=2, **options)
        with cProfile.Profile() as profile:
            solver(f, n_iter=40, **options)
        stats = pstats.Stats(profile)
        projecting = sum(
            row[3]
            for (file, _, function), row in stats.stats.items()
            if file.endswith("projector.py") and function.startswith("_apply")
        )
        print(
            f"  {name} on the Fan case: {1 - projecting / stats.total_tt:.0%} of the time is "
            "outside the projector"
        )

    f = objective(
        orc.Projector(orc.image_space((64, 64)), orc.parallel_beam(turn(30, 180), 96, 1)), 64
    )
    assert orc.gp_bb(f, n_iter=1000, tol=0).n_iter == 1000
    print(
        "  1,000 iterations of gp_bb at 64² and 30 views: "
        f"{race(lambda: orc.gp_bb(f, n_iter=1000, tol=0))[0]:.2f} s"
    )
