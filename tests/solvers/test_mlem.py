import numpy as np
import odl
import pytest

import odlrecon as orc
from tests.helpers import (
    Counting,
    dense,
    distance,
    random,
    small_projector,
    turn,
)


def test_never_lowers_the_likelihood_and_keeps_the_counts(emission_scan):
    A, counts = emission_scan
    f, iterates, counting = orc.PoissonLikelihood(A, counts), [], Counting(A)
    result = orc.mlem(f, n_iter=40, callback=iterates.append)
    assert np.all(np.diff(result.history["objective"]) < 0)
    np.testing.assert_allclose(result.history["objective"], [f(x) for x in iterates])
    np.testing.assert_allclose([A(x).data.sum() for x in iterates], counts.sum(), rtol=1e-6)
    orc.mlem(orc.PoissonLikelihood(counting, counts), n_iter=10)
    assert counting.calls == 11


def test_agrees_with_odl_and_with_the_step(emission_scan):
    A, counts = emission_scan
    x = A.domain.one()
    odl.solvers.mlem(A, x, A.range.element(counts), niter=10)
    assert distance(orc.mlem(orc.PoissonLikelihood(A, counts), n_iter=10), x) < 1e-6
    assert distance((orc.EMStep(A, counts) ** 10)(A.domain.one()), x) < 1e-6
    theirs = odl.functionals.KullbackLeibler(A.range, prior=A.range.element(counts)) @ A
    assert distance(orc.mlem(theirs, n_iter=10), x) < 1e-6


def test_subsets_and_background_are_the_dense_update(emission_scan):
    A, counts = emission_scan
    rows, x = dense(A).reshape(31, 36, -1), np.ones(A.domain.size)
    for views in (slice(0, None, 2), slice(1, None, 2)):
        B = rows[views].reshape(-1, x.size)
        x = x * (B.T @ (counts[views].ravel() / (B @ x + 2))) / B.sum(axis=0)
    for op in (A, Counting(A)):
        found = orc.mlem(
            orc.PoissonLikelihood(op, counts, 2), A.domain.one(), n_iter=1, n_subsets=2
        )
        assert distance(found.image.ravel(), x) < 1e-6


@pytest.mark.parametrize("weight", [1, 30, 1000])
@pytest.mark.parametrize("smooth", [True, False])
def test_a_penalty_of_any_strength_keeps_it_monotone_and_positive(emission_scan, weight, smooth):
    A, counts = emission_scan
    f = 2 * (
        orc.PoissonLikelihood(A, counts)
        + weight * orc.TotalVariation(A.domain, eps=0.01 if smooth else None)
    )
    result = orc.mlem(f, n_iter=150)
    assert result.image.min() > 0
    assert np.all(np.diff(result.history["objective"]) <= 1e-8)
    if smooth:
        assert distance(result, orc.lbfgs(f, result)) < 0.02
        with pytest.warns(orc.ReconstructionWarning, match="a cycle and not the minimiser"):
            assert distance(orc.mlem(f, n_iter=40, n_subsets=4), result) < 0.08


def test_voxels_that_no_ray_meets_stay_bounded():
    A = orc.Projector(orc.image_space((40, 40)), orc.parallel_beam(turn(6, 60), 16, 1))
    image = orc.mlem(
        orc.PoissonLikelihood(A, A(orc.phantoms.disc(7).image(A.domain))), n_iter=50, n_subsets=3
    ).image
    assert image.min() == 0
    assert image.max() < 2


def test_bad_input_is_named(emission_scan):
    A, counts = emission_scan
    with pytest.raises(orc.InputError, match="negative"):
        orc.em_tv(A, counts - 1)
    with pytest.raises(orc.InputError, match="needs a PoissonLikelihood"):
        orc.mlem(orc.LeastSquares(A, counts))
    with pytest.raises(orc.InputError, match="x0 must be positive"):
        orc.mlem(orc.PoissonLikelihood(A, counts), A.domain.zero())
    with pytest.raises(orc.InputError, match="only 31 views"):
        orc.mlem(orc.PoissonLikelihood(A, counts), n_subsets=32)


def test_a_penalized_m_step_is_the_root_of_its_quadratic():
    A = small_projector()
    matrix, counts, x = dense(A), random(A.range, 1, 10, 30), random(A.domain)
    bowl = orc.functional(A.domain, lambda x: 20 * np.sum(x**2), lambda x: 40 * x)
    found = orc.mlem(orc.PoissonLikelihood(A, counts, 1) + bowl, x, n_iter=1, n_inner=40)
    s, e = matrix.sum(axis=0), x.ravel() * (matrix.T @ (counts.ravel() / (matrix @ x.ravel() + 1)))
    assert distance(found.image.ravel(), (np.sqrt(s**2 + 4 * 40 * e) - s) / (2 * 40)) < 1e-6


@pytest.mark.parametrize("weight", [30, 300, 3000])
def test_a_flat_start_is_left_only_downhill(weight):
    A = orc.SPECTProjector(orc.image_space((24, 24), 8), orc.parallel_beam(turn(20), 24, 8))
    counts = orc.simulate.emission(A(orc.phantoms.disc(60).image(A.domain)), total=1e5, seed=0)
    likelihood, start = orc.PoissonLikelihood(A, counts), orc.EMStep(A, counts).start
    f = likelihood + weight * orc.TotalVariation(A.domain)
    rounded = likelihood + weight * orc.TotalVariation(A.domain, eps=1e-6)
    possible = f(start) - f(orc.lbfgs(rounded, start))
    assert f(start) - f(orc.mlem(f, n_iter=60)) >= max(0.7 * possible, 0)
