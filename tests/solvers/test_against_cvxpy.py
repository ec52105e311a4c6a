"""The splitting solvers, with no tuning, beside an interior-point solver of the same problem.

The CVXPY versions are written from the formulas, with dense matrices.
"""

from functools import cache, partial

import cvxpy as cp
import numpy as np
import odl
import pytest
import scipy.special

import odlrecon as orc
from tests.helpers import blobs, dense, turn
from tests.operators.catalogue import soft_threshold

SHAPE = (12, 10)


class Case:
    """A small scan at two energies. ``scale`` multiplies the image and the data."""

    def __init__(self, pixel=1.0, scale=1.0, dtype="float64"):
        self.space = orc.image_space(SHAPE, pixel, dtype=dtype)
        self.A = orc.Projector(self.space, orc.parallel_beam(turn(9, 180, 5), 17, pixel))
        rng = np.random.default_rng(0)
        truth = 50 * scale * blobs(pixel / 7).image(self.space) * pixel / 7
        clean = self.A @ truth
        self.sigma = 0.03 * clean.max()
        self.y, self.y2 = (c * clean + rng.normal(0, self.sigma, clean.shape) for c in (1, 0.6))
        self.unit = clean.max() / 80
        self.counts = self.unit * rng.poisson(clean / self.unit)
        self.weight = 2 * self.sigma * pixel
        self.pixel, self.scale = pixel, scale
        self.M = dense(self.A).astype(float)
        self.data, self.TV = orc.LeastSquares(self.A, self.y), orc.TotalVariation(self.space, eps=0)

    def misfit(self, x, y=None):
        return cp.sum_squares(self.M @ flattened(x) - (self.y if y is None else y).ravel()) / 2

    def poisson(self, x):
        """Zero for a perfect fit."""
        hit = self.M.any(axis=1)
        return cp.sum(cp.kl_div(self.counts.ravel()[hit], self.M[hit] @ flattened(x)))


def flattened(x):
    return cp.vec(x, order="C")


def padded(x, rows=0, columns=0):
    """With zeros before its first row or column."""
    x = cp.vstack([np.zeros((rows, x.shape[1])), x]) if rows else x
    return cp.hstack([np.zeros((x.shape[0], columns)), x]) if columns else x


def slopes(x):
    return [padded(cp.diff(x, axis=0), rows=1), padded(cp.diff(x, axis=1), columns=1)]


def lengths(components):
    return cp.sum(cp.norm(cp.vstack([flattened(c) for c in components]), axis=0))


def tv(x):
    return lengths(slopes(x))


def tgv(x, ratio=2):
    u, v = cp.Variable((SHAPE[0] - 1, SHAPE[1])), cp.Variable((SHAPE[0], SHAPE[1] - 1))
    dx, dy = slopes(x)
    mixed = (cp.diff(u, axis=1) + cp.diff(v, axis=0)) / 2
    second = [padded(cp.diff(u, axis=0), rows=2), padded(cp.diff(v, axis=1), columns=2)]
    second += 2 * [padded(mixed, 1, 1)]
    return lengths([dx - padded(u, rows=1), dy - padded(v, columns=1)]) + ratio * lengths(second)


def haar(x):
    """One level of the orthonormal Haar transform, without the averages."""
    a, b, c, d = (x[i::2, j::2] for i in (0, 1) for j in (0, 1))
    return sum(cp.sum(cp.abs(z)) for z in (a - b + c - d, a + b - c - d, a - b - c + d)) / 2


def relative_difference(x, gamma=2):
    pairs = [(x[1:], x[:-1], 1), (x[:, 1:], x[:, :-1], 1)]
    pairs += [(x[1:, 1:], x[:-1, :-1], 2**0.5), (x[1:, :-1], x[:-1, 1:], 2**0.5)]
    total, cones = 0, []
    for a, b, length in pairs:
        # m² / (s + gamma m) grows with m, so its least value for m ≥ |d| is the penalty.
        d, s = flattened(a - b), flattened(a + b)
        t, m = cp.Variable(d.size), cp.Variable(d.size)
        below = s + gamma * m
        cones += [m >= cp.abs(d), cp.SOC(t + below, cp.vstack([2 * m, t - below]), axis=0)]
        total += cp.sum(t) / length
    return total, cones


# Each gives our objective, and CVXPY's objective and constraints for the images x and x2.


def exact_tv(c, x, x2):
    return c.data + c.weight * c.TV, c.misfit(x) + c.weight * tv(x), []


def wavelets(c, x, x2):
    penalty = orc.WaveletSparsity(c.space, "haar", levels=1, eps=0)
    return c.data + c.weight * penalty, c.misfit(x) + c.weight * haar(x), []


def generalized_tv(c, x, x2):
    return c.data + c.weight * orc.TGV(c.space), c.misfit(x) + c.weight * tgv(x), []


def poisson_tv(c, x, x2):
    fit, weight = orc.PoissonLikelihood(c.A, c.counts), 0.1 * c.pixel
    perfect = np.sum(c.counts - scipy.special.xlogy(c.counts, c.counts))
    return fit + weight * c.TV - perfect, c.poisson(x) + weight * tv(x), []


def constrained_tv(c, x, x2):
    level = c.y.size * c.sigma**2 / 2
    residual = cp.norm(c.M @ flattened(x) - c.y.ravel())
    return c.TV + orc.at_most(c.data, level), tv(x), [residual <= np.sqrt(2 * level)]


def joint_tv(c, x, x2, coupling="joint"):
    low, high = orc.unknowns(c.space, c.space)
    penalty = orc.TotalVariation(c.space**2, eps=0, coupling=coupling)
    ours = c.data @ low + orc.LeastSquares(c.A, c.y2) @ high + c.weight * penalty
    (a, b), (p, q) = slopes(x), slopes(x2)
    theirs = {
        "joint": lengths([a, b, p, q]),
        "separate": tv(x) + tv(x2),
        # The two singular values of a 2 × 2 matrix add up to the larger of these lengths.
        "nuclear": cp.sum(
            cp.maximum(
                *(
                    cp.norm(cp.vstack([flattened(a + s * q), flattened(b - s * p)]), axis=0)
                    for s in (1, -1)
                )
            )
        ),
    }[coupling]
    return ours, c.misfit(x) + c.misfit(x2, c.y2) + c.weight * theirs, []


def nuclear_tv(c, x, x2):
    return joint_tv(c, x, x2, "nuclear")


def separate_tv(c, x, x2):
    return joint_tv(c, x, x2, "separate")


def robust_fit(c, x, x2):
    ours = orc.L1Norm(c.A.range) @ (c.A - c.y) + c.pixel * c.TV
    return ours, cp.norm1(c.M @ flattened(x) - c.y.ravel()) + c.pixel * tv(x), []


def anisotropic_tv(c, x, x2):
    D = orc.Differences(c.space)
    theirs = sum(cp.sum(cp.abs(slope)) for slope in slopes(x))
    return c.data + c.weight * orc.L1Norm(D.range) @ D, c.misfit(x) + c.weight * theirs, []


def tv_along_one_axis(c, x, x2):
    ours = c.data + c.weight * orc.TotalVariation(c.space, eps=0, axes=1)
    return ours, c.misfit(x) + c.weight * cp.sum(cp.abs(slopes(x)[1])), []


def tv_budget(c, x, x2):
    level = 20 * c.scale
    return c.data + orc.at_most(c.TV, level), c.misfit(x), [tv(x) <= level]


def counts_with_relative_difference(c, x, x2):
    fit, (penalty, cones) = orc.PoissonLikelihood(c.A, c.counts), relative_difference(x)
    perfect = np.sum(c.counts - scipy.special.xlogy(c.counts, c.counts))
    ours = fit + 0.2 * orc.RelativeDifference(c.space) - perfect
    return ours, c.poisson(x) + 0.2 * penalty, cones


def transmission_tv(c, x, x2):
    counts = np.random.default_rng(0).poisson(200 * np.exp(-0.3 * c.y)).astype(float)
    z = 0.3 * c.M @ flattened(x)
    perfect = np.sum(counts - scipy.special.xlogy(counts, counts))
    theirs = cp.sum(200 * cp.exp(-z) + cp.multiply(counts.ravel(), z - np.log(200))) - perfect
    ours = orc.TransmissionLikelihood(0.3 * c.A, counts, 200) + 3 * c.TV - perfect
    return ours, theirs + 3 * tv(x), []


def a_users_proximal_and_gradient(c, x, x2):
    l1 = orc.functional(c.space, lambda z: np.abs(z).sum(), proximal=soft_threshold)
    squares = orc.functional(c.space, lambda z: np.sum(z**2), lambda z: 2 * z)
    return (
        c.data + l1.translated(np.ones(SHAPE)) + squares,
        (c.misfit(x) + cp.sum(cp.abs(x - 1)) + cp.sum_squares(x)),
        [],
    )


def odls_own_pieces(c, x, x2):
    G = odl.Gradient(c.space, method="backward", pad_mode="symmetric")
    ours = c.data + c.weight * odl.functionals.GroupL1Norm(G.range) @ G
    ours += odl.functionals.IndicatorBox(c.space, 0.1, 0.9)
    return ours, c.misfit(x) + c.weight * c.pixel * tv(x), [x >= 0.1, x <= 0.9]


MAIN = [exact_tv, wavelets, generalized_tv, poisson_tv, constrained_tv, joint_tv]
OTHERS = [
    nuclear_tv,
    separate_tv,
    robust_fit,
    anisotropic_tv,
    tv_along_one_axis,
    tv_budget,
    counts_with_relative_difference,
    transmission_tv,
    a_users_proximal_and_gradient,
    odls_own_pieces,
]
WITHOUT_A_SMOOTH_TERM = [constrained_tv, robust_fit]


@cache
def least(problem, pixel):
    """CVXPY's minimum with the data at their plain scale, where it is most exact."""
    x, x2 = (cp.Variable(SHAPE, nonneg=True) for _ in range(2))
    _, objective, constraints = problem(Case(pixel), x, x2)
    return cp.Problem(cp.Minimize(objective), constraints).solve(
        cp.CLARABEL, tol_gap_rel=1e-6, tol_feas=1e-7
    )


def check(problem, solve, pixel=1.0, scale=1.0, dtype="float64"):
    x, x2 = (cp.Variable(SHAPE, nonneg=True) for _ in range(2))
    objective = problem(Case(pixel, scale, dtype), x, x2)[0]
    if solve is orc.fista and problem in WITHOUT_A_SMOOTH_TERM:
        with pytest.raises(orc.InputError, match="Use pdhg or admm"):
            solve(objective)
        return
    result = solve(objective)
    power = 1 if problem in (poisson_tv, constrained_tv) else 2
    assert result.stop_reason == "converged"
    assert objective(result) == pytest.approx(scale**power * least(problem, pixel), rel=1e-3)


solvers = pytest.mark.parametrize("solve", [orc.pdhg, orc.admm, orc.fista])


@pytest.mark.slow
@solvers
@pytest.mark.parametrize(("pixel", "scale"), [(0.1, 1), (3, 1), (0.1, 1000), (3, 1000)])
@pytest.mark.parametrize("problem", MAIN)
def test_the_minimum_is_reached_in_any_units(problem, solve, pixel, scale):
    check(problem, solve, pixel, scale)


@solvers
@pytest.mark.parametrize("problem", MAIN + OTHERS)
@pytest.mark.slow
def test_the_minimum_is_reached_in_single_precision(problem, solve):
    check(problem, solve, dtype="float32")


@pytest.mark.slow
@pytest.mark.parametrize("problem", [p for p in MAIN + OTHERS if p is not constrained_tv])
def test_stochastic_pdhg_reaches_the_minimum(problem):
    check(problem, partial(orc.pdhg, n_subsets=3), dtype="float32")


@pytest.mark.slow
@pytest.mark.parametrize(("pixel", "scale"), [(0.1, 1000), (3, 1)])
@pytest.mark.parametrize("problem", [exact_tv, poisson_tv])
def test_stochastic_pdhg_takes_single_views_in_any_units(problem, pixel, scale):
    check(problem, partial(orc.pdhg, n_subsets=9), pixel, scale)
