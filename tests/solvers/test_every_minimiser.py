"""What `gp_bb` and both variants of `lbfgs` must all do."""

import numpy as np
import odl
import pytest
import scipy.optimize

import odlrecon as orc
from tests.helpers import (
    Counting,
    dense,
    distance,
    random,
    small_projector,
)


@pytest.mark.parametrize("bounds", [(0, None), None, (0.1, 0.6), "images"])
def test_reaches_the_dense_solution(solve, problem, bounds):
    A, y = problem
    if bounds == "images":
        bounds = (random(A.domain, 3, -0.2, 0.2), np.where(random(A.domain) > 1, np.inf, 0.3))
    limits = [
        np.broadcast_to(far if limit is None else limit, A.domain.shape).ravel()
        for limit, far in zip(bounds or (None, None), (-np.inf, np.inf), strict=True)
    ]
    expected = scipy.optimize.lsq_linear(dense(A), y.ravel(), limits, method="bvls").x
    result = solve(orc.LeastSquares(A, y), bounds=bounds, tol=1e-10, n_iter=3000)
    assert distance(result.image.ravel(), expected) < 1e-5
    assert result.stop_reason in ("converged", "stalled")


def test_runs_on_odls_own_pieces(solve):
    space = odl.uniform_discr([0, 0], [1, 2], (8, 9), nodes_on_bdry=True)
    target, gradient = space.element(random(space)), odl.Gradient(space)
    f = odl.functionals.L2NormSquared(space).translated(target)
    assert distance(solve(f), target) < 1e-5
    space = odl.uniform_discr([0, 0], [1, 2], (8, 9))
    gradient = odl.Gradient(space)
    f = odl.functionals.L2NormSquared(space).translated(space.element(target.data))
    f += 0.02 * odl.functionals.Huber(gradient.range, 0.5) @ gradient
    assert f.gradient(space.element(solve(f).image)).norm() < 1e-4 * f.gradient(space.zero()).norm()


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_do_not_matter(solve, factor):
    A = small_projector(dtype="float32")
    y, TV = A(random(A.domain)).data, orc.TotalVariation(A.domain)
    plain, scaled = (solve(orc.LeastSquares(A, c * y) + c * TV) for c in (1.0, factor))
    assert distance(scaled.image / factor, plain) < 2e-3


def test_projects_about_once_per_iteration(solve, problem):
    A = Counting(problem[0])
    f = odl.functionals.L2NormSquared(A.range).translated(problem[1]) @ A
    assert solve(f, n_iter=40, tol=0).n_iter == 40
    assert A.calls <= 46


def test_says_what_is_missing(solve, objective, problem):
    space = objective.domain
    for arguments, options, message in [
        (
            (objective + odl.functionals.IndicatorNonnegativity(space),),
            {},
            "Indicator.*no gradient",
        ),
        ((problem[0],), {}, "must be an ODL functional"),
        ((objective, np.ones(3)), {}, "x0 has shape"),
        ((objective,), {"bounds": (1, 0)}, "lower <= upper"),
        ((objective,), {"bounds": 0}, "pair"),
        ((objective,), {"n_iter": 0}, "n_iter"),
        ((objective,), {"progress": "yes"}, "progress"),
    ]:
        with pytest.raises(orc.InputError, match=message):
            solve(*arguments, **options)


def test_a_start_that_the_bounds_hold_in_every_pixel_has_converged(solve):
    space = orc.image_space((3,), dtype="float64")
    f = orc.LeastSquares(odl.IdentityOperator(space), [-5, -5, 9])
    with pytest.warns(orc.ReconstructionWarning, match="start unchanged"):
        result = solve(f, [0, 1, 3], bounds=([0, 1, 2], [7, 5, 3]))
    assert (result.stop_reason, result.n_iter) == ("converged", 0)


@pytest.mark.parametrize("upper", [2, 0.5])
def test_rosenbrocks_valley(solve, upper):
    f = orc.functional(odl.rn(2), scipy.optimize.rosen, scipy.optimize.rosen_der)
    result = solve(f, [-1.2, 1], bounds=(None, [upper, 2]), tol=1e-12)
    np.testing.assert_allclose(result.image, [min(upper, 1), min(upper, 1) ** 2], atol=1e-5)
    if result.parameters["solver"] == "lbfgs":
        assert np.diff(result.history["objective"]).max() < 1e-14
        assert result.n_iter < 100
