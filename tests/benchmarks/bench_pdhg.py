"""Iterations of default `pdhg` to come within 0.1 % of the minimum, beside the best fixed steps.

The fixed steps use the same start, splitting and over-relaxation. They are searched on a grid with
a factor of 2 between its points, which has an axis for each block and for each further unknown. The
search begins at the steps that `pdhg` ends with, and moves to the best neighbour until none is
better.
"""

import numpy as np

import odlrecon as orc
from odlrecon.operators.algebra.splitting.gap import Gap
from odlrecon.operators.algebra.splitting.primal_dual import PrimalDual
from odlrecon.operators.algebra.splitting.problem import SplitProblem
from odlrecon.operators.support.bounds import Box
from tests.helpers import turn

GOAL = 1e-3


def problems(n=256, views=60):
    space = orc.image_space((n, n), 220 / n)
    A = orc.Projector(space, orc.parallel_beam(turn(views, 180), 3 * n // 2, 220 / n))
    clean = A @ orc.phantoms.shepp_logan(200, value=0.05).image(space)
    rng = np.random.default_rng(0)
    y, y2 = (c * clean + rng.normal(0, 0.03, clean.shape) for c in (1, 0.6))
    data, TV = orc.LeastSquares(A, y), orc.TotalVariation(space, eps=0)
    counts = orc.simulate.emission(clean, total=2e6, seed=0)
    low, high = orc.unknowns(space, space)
    both = data @ low + orc.LeastSquares(A, y2) @ high
    return {
        "TV": data + 0.3 * TV,
        "L1 wavelets": data + 0.3 * orc.WaveletSparsity(space, eps=0),
        "TGV": data + 0.3 * orc.TGV(space),
        "Poisson + TV": orc.PoissonLikelihood(A, counts) + TV,
        "constrained TV": TV + orc.at_most(data, y.size * 0.03**2 / 2),
        "joint TV": both + 0.3 * orc.TotalVariation(space**2, eps=0),
    }


class Race:
    def __init__(self, objective):
        self.problem = SplitProblem(objective, Box(objective.domain, (0, None)))
        self.start = self.problem.rough_fit(self.problem.layout.full(0))
        self.least = orc.pdhg(objective, tol=1e-5).history["objective"][-1]
        self.perfect = sum(term.least_value for term in self.problem.terms)

    def count(self, most, distances=None):
        """The iterations needed, and the last distances. Given distances fix the steps."""
        solver, gap = (
            PrimalDual(self.problem, self.start, self.start),
            Gap(self.problem, self.start),
        )
        if distances is not None:
            solver.distances.primal, solver.distances.dual = distances
            solver.set_steps(*solver.distances.steps())
            solver.epoch_end = 0
        in_a_row = 0
        for count in range(1, most):
            error = abs(gap(solver.step())[0] - self.least) / (self.least - self.perfect)
            in_a_row = in_a_row + 1 if max(error, gap.unmet[0]) < GOAL else 0
            if in_a_row == 3:  # a constrained objective may cross its minimum by chance
                return count, (solver.distances.primal, solver.distances.dual)
        return most, None

    def best_fixed(self, most, primal, dual):
        first, counts = np.concatenate([primal, dual]), {}
        moves = [*np.eye(len(first), dtype=int)[1:], np.arange(len(first)) >= len(primal)]
        best = (0,) * len(first)
        while True:
            around = [tuple(best + k * move) for move in moves for k in (0, 1, -1, 2, -2)]
            for point in around:
                if point not in counts:
                    distances = np.split(first * 2.0 ** np.array(point), [len(primal)])
                    counts[point] = self.count(min([most, *counts.values()]), distances)[0]
            if counts[best] == min(counts.values()):
                return counts[best], len(counts)
            best = min(counts, key=counts.get)


def run():
    for name, objective in problems().items():
        race = Race(objective)
        ours, distances = race.count(5000)
        fixed, tried = race.best_fixed(3 * ours, *distances)
        print(
            f"  {name}: {ours} iterations; the best of {tried} fixed steps needs {fixed}; "
            f"ratio {ours / fixed:.2f}",
            flush=True,
        )
