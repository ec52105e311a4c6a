from functools import partial

import numpy as np
import odl
import pytest
import scipy.optimize

import odlrecon as orc
from tests.helpers import Counting, dense, distance, random, small_projector

SOLVERS = {
    "gp_bb": orc.gp_bb,
    "lbfgs": orc.lbfgs,
    "projected lbfgs": partial(orc.lbfgs, variant="projected"),
}


@pytest.fixture(params=SOLVERS)
def solve(request):
    return SOLVERS[request.param]


@pytest.fixture(scope="module")
def problem():
    A = small_projector()
    noise = random(A.range, 1, -0.5, 0.5)
    return A, A(random(A.domain, 0, -0.3, 1)).data + noise


@pytest.fixture(scope="module")
def objective(problem):
    return orc.LeastSquares(*problem) + 0.5 * orc.TotalVariation(problem[0].domain, eps=1e-3)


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


def test_history_and_odl_callbacks(solve, objective):
    store, x0 = odl.solvers.CallbackStore(), random(objective.domain)
    result = solve(
        objective, x0, n_iter=7, callback=store & odl.solvers.CallbackApply(lambda x: x.set_zero())
    )
    assert (result.n_iter, result.stop_reason) == (7, "iteration limit")
    np.testing.assert_allclose(result.history["objective"], [objective(x) for x in store.results])
    np.testing.assert_array_equal(store.results[-1].data, np.asarray(result))
    np.testing.assert_array_equal(x0, random(objective.domain))
    assert objective(result) == pytest.approx(result.history["objective"][-1])
    assert "iteration limit after 7" in repr(result)


def test_a_callback_can_stop_it_and_ctrl_c_keeps_the_iterate(solve, objective):
    def raising(error):
        seen = []
        return lambda x: seen.append(x) if len(seen) < 2 else (_ for _ in ()).throw(error)

    def stop(x):
        raise StopIteration

    assert solve(objective, callback=stop).stop_reason == "callback"
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(objective, callback=raising(KeyboardInterrupt))
    assert caught.value.result.stop_reason == "interrupted"
    np.testing.assert_array_equal(caught.value.result, solve(objective, n_iter=3))


def test_never_returns_its_start_in_silence(solve, problem):
    with pytest.warns(orc.ReconstructionWarning, match="start unchanged"):
        solve(orc.LeastSquares(problem[0], -np.abs(problem[1])))


def test_raises_on_non_finite_values(solve, problem):
    class Failing(Counting):
        def _call(self, x):
            return super()._call(x) * (1.0 if self.calls < 4 else float("nan"))

    with pytest.raises(FloatingPointError, match="not finite"):
        solve(orc.LeastSquares(Failing(problem[0]), problem[1]))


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


def test_progress_is_shown_only_to_a_watcher(objective, capsys):
    orc.gp_bb(objective, n_iter=3)
    assert capsys.readouterr() == ("", "")
    orc.gp_bb(objective, n_iter=3, progress=True)
    assert "gp_bb" in capsys.readouterr().err


def test_odls_cgls_runs_on_our_projector(problem):
    A, y = problem
    x = A.domain.zero()
    odl.solvers.conjugate_gradient_normal(A, x, A.range.element(y), niter=200)
    assert distance(x.data.ravel(), np.linalg.lstsq(dense(A), y.ravel())[0]) < 1e-6


def test_odls_pdhg_runs_on_our_functionals(problem, objective):
    A, y = problem
    x, step = A.domain.zero(), 0.95 / float(A.norm(estimate=True))
    data = orc.LeastSquares(odl.IdentityOperator(A.range), y)
    odl.solvers.pdhg(x, objective.right, data, A, niter=200, tau=step, sigma=step)
    assert distance(x, orc.lbfgs(objective, bounds=None)) < 3e-3
