"""How few projections the subset solvers need. A pass is one projection and one back-projection.

Every projection counts, also those for the start, the step sizes and the stop. The solvers' constants
were tuned on the torso (SVRG) and on Shepp and Logan's head at 128² (PDHG), with the seed 0. The
figures come from other objects and seeds.
"""

import itertools
import warnings
from unittest.mock import patch

import numpy as np

import odlrecon as orc
from odlrecon.operators.algebra.splitting import primal_dual, step_sizes
from tests.helpers import distance, turn
from tests.solvers.references import counting_passes, scipy_minimiser

PASSES = 20
GOAL = 1e-3  # of the objective above a perfect fit
N_SUBSETS = 30


def spread(values, digits=2):
    return "{:.{d}f} ({:.{d}f} to {:.{d}f})".format(
        np.mean(values), min(values), max(values), d=digits
    )


def emission_model(kind, dtype):
    activity, mu = orc.phantoms.nema_iec()
    if kind == "PET slice":
        space = orc.image_space((128, 128), 2.8, dtype=dtype)
        P = orc.Projector(space, orc.parallel_beam(turn(180, 180), 140, 2.8))
        A = np.exp(-0.62 * (P @ mu.image(space))) * P  # water at 511 keV
    else:
        space, geometry = (
            orc.image_space((48, 48, 16), 7, dtype=dtype),
            orc.parallel_beam(turn(96), (48, 16), 7),
        )
        collimator = orc.Collimator(1.466, 0.0163, 200)
        A = orc.SPECTProjector(space, geometry, attenuation=mu.image(space), collimator=collimator)
    return A, activity.image(space)


def error_after_passes(solve, A, best):
    errors = []

    def note(x):
        if passes() > PASSES:
            raise StopIteration
        errors.append(100 * distance(x, best))

    with counting_passes(A) as passes:
        solve(callback=note)
    return errors[-1]


def emission(kind):
    """The weight is the automatic one, or a quarter of it. The background is 0 or 30 % of the counts."""
    (A, truth), precise = emission_model(kind, "float32"), emission_model(kind, "float64")[0]
    errors = {}
    for seed, (total, share) in enumerate(itertools.product((3e5, 3e6), (0, 0.3)), start=1):
        scale = (1 - share) * total / (A @ truth).sum()
        background = share * total / A.range.size
        counts = np.random.default_rng(seed).poisson(scale * (A @ truth) + background)
        (data, prior), (exact, exact_prior) = (
            (
                orc.PoissonLikelihood(B, counts, background),
                orc.RelativeDifference(B.domain, eps=0.01 * scale),
            )
            for B in (A, precise)
        )
        auto = orc.prepare(data, enclose=False).weight_for(prior)
        for label, weight in (("automatic weight", auto), ("a quarter of it", auto / 4)):
            best = scipy_minimiser(exact + weight * exact_prior, orc.mlem(exact, n_iter=10).image)
            f = data + weight * prior
            solvers = {
                "ordered_subsets": lambda f=f, **options: orc.ordered_subsets(f, **options),
                "mlem": lambda f=f, **options: orc.mlem(f, **options),
                "mlem with 12 subsets": lambda f=f, **options: orc.mlem(f, n_subsets=12, **options),
            }
            for name, solve in solvers.items():
                errors.setdefault((label, name), []).append(error_after_passes(solve, A, best))
    for (label, name), values in errors.items():
        print(f"  {kind}, {label}, {name}: {spread(values)} % from the minimiser", flush=True)


def tv_problems(phantom, n, views, seed):
    space = orc.image_space((n, n), 240 / n)
    A = orc.Projector(space, orc.parallel_beam(turn(views, 180), 3 * n // 2, 240 / n))
    clean = orc.simulate.line_integrals(A, phantom)
    y = clean + np.random.default_rng(seed).normal(0, 0.03, clean.shape)
    counts = orc.simulate.emission(clean, total=2e6, seed=seed)
    TV = orc.TotalVariation(space, eps=0)
    for name, data in (
        ("TV", orc.LeastSquares(A, y)),
        ("Poisson + TV", orc.PoissonLikelihood(A, counts)),
    ):
        yield name, data, data + orc.prepare(data, enclose=False).weight_for(TV) * TV


def passes_to_goal(data, f, least, **options):
    """The passes after which the objective stays within the goal for three iterations."""
    reached = []

    def note(x):
        with passes.paused():
            is_near = f(x) - least < GOAL * (least - data.least_value)
        reached[:] = [*reached, passes()] if is_near else []
        if len(reached) == 3:
            raise StopIteration

    with counting_passes(data.operator) as passes:
        orc.pdhg(f, callback=note, tol=0, **options)
    return reached[0]


def plain_passes(data, f, least, share, shortest):
    """Plain PDHG with the two settings that were tuned for the stochastic one."""
    steps, epoch_end = step_sizes.Distances.steps, step_sizes.next_epoch_end
    with (
        patch.object(step_sizes.Distances, "steps", lambda self: steps(self, np.array([share, 1]))),
        patch.object(primal_dual, "next_epoch_end", lambda count: epoch_end(count, shortest)),
    ):
        return passes_to_goal(data, f, least)


def minimum(f):
    return f(orc.pdhg(f, tol=2e-5, n_subsets=N_SUBSETS, seed=99))


def stochastic():
    settings = list(itertools.product((0.8, 1, 1.2, 1.5, 2), (1, 5)))
    tuned = {}
    for name, data, f in tv_problems(orc.phantoms.shepp_logan(200, value=0.05), 128, 120, 0):
        least = minimum(f)
        tuned[name] = min(settings, key=lambda pair: plain_passes(data, f, least, *pair))
    found = {}
    objects = [orc.phantoms.head(), orc.phantoms.rods(61)]
    for seed, (phantom, views) in enumerate(itertools.product(objects, (90, 180)), start=1):
        for name, data, f in tv_problems(phantom, 256, views, seed):
            least = minimum(f)
            ours = passes_to_goal(data, f, least, n_subsets=N_SUBSETS, seed=seed)
            plain = passes_to_goal(data, f, least), plain_passes(data, f, least, *tuned[name])
            found.setdefault(name, []).append((ours, *plain, ours / min(plain)))
    for name, rows in found.items():
        ours, plain, best, ratios = zip(*rows, strict=True)
        print(
            f"  {name}: stochastic PDHG needs {spread(ours, 0)} passes, plain PDHG {spread(plain, 0)}, "
            f"and tuned {spread(best, 0)}; the ratio to the better one is {spread(ratios)}",
            flush=True,
        )


def run():
    warnings.simplefilter("ignore", orc.ReconstructionWarning)
    emission("PET slice")
    emission("SPECT volume")
    stochastic()
