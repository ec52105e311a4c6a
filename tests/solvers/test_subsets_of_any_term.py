"""Variance-reduced subsets for data terms that are not least squares."""

import numpy as np
import pytest
import scipy.optimize

import odlrecon as orc
from odlrecon.operators.algebra.expressions import evaluate
from tests.helpers import Counting, blobs, dense, distance, hessian_of, random, turn
from tests.solvers.references import counting_passes, scipy_minimiser

SPACE = orc.image_space((24, 24), 3.4, dtype="float64")
A = orc.Projector(SPACE, orc.parallel_beam(turn(60, 180), 30, 3.4))
TRUTH = 10 * blobs().image(SPACE)
COUNTS = np.random.default_rng(0).poisson(A @ TRUTH + 1)
PRIOR = 3 * orc.RelativeDifference(SPACE, eps=0.002)
OBJECTIVE = orc.PoissonLikelihood(A, COUNTS, 1) + PRIOR


class OwnPoisson(orc.DataTerm):
    def value(self, p, y):
        return p - y * np.log(p)

    def derivative(self, p, y):
        return 1 - y / p


class Robust(orc.DataTerm):
    def value(self, p, y):
        return np.hypot(p - y, 0.05)

    def derivative(self, p, y):
        return (p - y) / np.hypot(p - y, 0.05)


@pytest.fixture(scope="module")
def best():
    """From the likelihood's formula, a dense matrix and SciPy."""
    M, y = dense(A), COUNTS.ravel()

    def f(x):
        mean, (value, gradient) = M @ x + 1, evaluate(PRIOR, x.reshape(SPACE.shape))
        return np.sum(mean - y * np.log(mean)) + value, M.T @ (1 - y / mean) + gradient.ravel()

    options = {"jac": True, "bounds": scipy.optimize.Bounds(0), "tol": 1e-14}
    return scipy.optimize.minimize(f, TRUTH.ravel(), method="L-BFGS-B", **options).x.reshape(24, 24)


@pytest.mark.parametrize(
    "options", [{}, {"n_subsets": 6}, {"n_subsets": 60}, {"refresh": 3}, {"x0": 50 * random(SPACE)}]
)
def test_counts_reach_their_minimiser(best, options):
    result = orc.ordered_subsets(OBJECTIVE, n_iter=200, tol=1e-4, **options)
    assert result.stop_reason == "converged"
    assert distance(result, best) < 1e-3
    assert np.all(np.diff(result.history["objective"]) < 0)
    assert result.history["objective"][-1] == pytest.approx(OBJECTIVE(result))


def test_twenty_passes_come_far_closer_than_those_of_em(best):
    with counting_passes(A) as passes:
        result = orc.ordered_subsets(OBJECTIVE, n_iter=5)
    assert passes() <= 20
    assert distance(result, best) < 0.2 * distance(orc.mlem(OBJECTIVE, n_iter=20), best)


@pytest.mark.parametrize("option", [{"n_subsets": 4}, {"momentum": False}, {"refresh": 4}])
def test_an_option_changes_the_epochs(option):
    plain, changed = (orc.ordered_subsets(OBJECTIVE, n_iter=1, **each) for each in ({}, option))
    assert distance(changed, plain) > 1e-3
    assert changed.parameters.items() >= option.items()


@pytest.mark.parametrize("gain", [1e-4, 1e4])
def test_the_unit_of_the_image_changes_nothing(gain):
    prior = 3 * gain * orc.RelativeDifference(SPACE, eps=0.002 / gain)
    scaled = orc.ordered_subsets(prior + orc.PoissonLikelihood(gain * A, COUNTS, 1), n_iter=2)
    assert distance(gain * scaled.image, orc.ordered_subsets(OBJECTIVE, n_iter=2)) < 1e-6


def test_bounds_hold_and_an_operator_may_hide_its_views(best):
    upper = np.where(np.arange(24) < 12, 0.5 * best.max(), 0) * np.ones((24, 1))
    found = orc.ordered_subsets(OBJECTIVE, bounds=(0, upper))
    assert np.all(found.image <= upper)
    assert distance(found, orc.lbfgs(OBJECTIVE, found, bounds=(0, upper))) < 0.01
    hidden = orc.PoissonLikelihood(Counting(A), COUNTS, 1) + PRIOR
    assert distance(orc.ordered_subsets(hidden, n_iter=60), best) < 0.01


@pytest.mark.parametrize("term", [orc.PoissonLikelihood, OwnPoisson])
def test_spect_with_no_background_and_a_corner_at_zero(emission_scan, term):
    B, counts = emission_scan
    prior = 0.5 * orc.RelativeDifference(B.domain)
    f = orc.PoissonLikelihood(B, counts) + prior
    expected = scipy_minimiser(f, orc.mlem(f, n_iter=10).image, n_rounds=2)
    assert distance(orc.ordered_subsets(term(B, counts) + prior), expected) < 0.005


def test_a_users_robust_term_needs_few_passes():
    y = A @ TRUTH + random(A.range, 1, -0.1, 0.1) + 20 * (random(A.range, 2, 0, 1) < 0.03)
    f = Robust(A, y) + 100 * orc.Roughness(SPACE)
    with counting_passes(A) as passes:
        result = orc.ordered_subsets(f, n_iter=8)
    assert passes() < 45
    assert distance(result, orc.lbfgs(f, result)) < 0.005


def test_only_a_wall_at_zero_is_a_barrier():
    seen = orc.simulate.emission(A @ TRUTH, total=1e4, seed=0)
    assert OwnPoisson(A, seen).has_barrier
    assert not Robust(A, seen).has_barrier
    assert not orc.TransmissionLikelihood(A, 1e4 * np.exp(-0.2 * (A @ TRUTH)), 1e4).has_barrier


@pytest.mark.parametrize("guide", [None, random(orc.image_space((5, 4)), 3)])
def test_the_curvature_of_the_relative_difference_is_near_its_hessian(guide):
    space = orc.image_space((5, 4), dtype="float64")
    prior, x = orc.RelativeDifference(space, eps=0.1, guide=guide), random(space, 0, 0.5, 3)
    root = prior.curvature_near(x).ravel() ** -0.5
    assert 0.4 < np.linalg.eigvalsh(root[:, None] * hessian_of(prior, x) * root).max() < 1.1


def test_lbfgs_and_reconstruct_take_the_same_epochs(best):
    epochs = orc.ordered_subsets(OBJECTIVE, n_iter=2)
    assert distance(orc.lbfgs(OBJECTIVE, subsets=True, n_iter=2), epochs) < 1e-9
    data, prior = orc.PoissonLikelihood(A, COUNTS, 1), orc.RelativeDifference(SPACE, eps=0.002)
    for options in ({}, {"n_subsets": 12}):
        result = orc.reconstruct(data, prior, 3, enclose=False, **options)
        assert (result.parameters["solver"], result.stop_reason) == ("ordered_subsets", "converged")
        assert distance(result, best) < 1e-3
    assert orc.reconstruct(data, prior, 3, n_inner=2, n_iter=1).parameters["solver"] == "mlem"


def test_a_nonlinear_model_of_counts_is_refused():
    bent = A @ orc.pointwise(SPACE, np.exp, np.exp)
    with pytest.raises(orc.InputError, match="needs a linear A"):
        orc.ordered_subsets(orc.PoissonLikelihood(bent, COUNTS))


def test_mlem_warns_only_of_a_cycle_under_a_penalty(best):
    with pytest.warns(orc.ReconstructionWarning, match="Use ordered_subsets"):
        cycle = orc.mlem(OBJECTIVE, n_subsets=12, tol=1e-3)
    assert cycle.stop_reason == "stalled"
    assert distance(cycle, best) > 0.01
    orc.mlem(OBJECTIVE, n_subsets=6, n_iter=2)
    orc.mlem(orc.PoissonLikelihood(A, COUNTS, 1), n_subsets=12, n_iter=100)
