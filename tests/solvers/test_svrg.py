from functools import partial

import numpy as np
import odl
import pytest

import odlrecon as orc
from odlrecon.solvers.parts.noise_stop import remaining_change
from odlrecon.studies.limited_angle import paper_projector
from tests.helpers import beam, blobs, dense, distance, hessian_of, random, turn


@pytest.mark.parametrize("kind", ["parallel", "flat"])
def test_the_epochs_head_for_the_dense_minimiser(kind):
    space = orc.image_space((20, 20), 4, dtype="float64")
    A = orc.Projector(space, beam(kind, turn(401), 30, 4))
    y, weights = A @ blobs().image(space) + 0.05 * random(A.range), random(A.range, 1, 0.2, 1)
    weights[::7] = 0
    penalty = 30 * orc.Roughness(space)
    weighted = dense(A).T * weights.ravel()
    normal = weighted @ dense(A) + hessian_of(penalty, space.zero())
    expected = np.linalg.solve(normal, weighted @ y.ravel()).reshape(space.shape)
    objective = penalty + 0.25 * orc.LeastSquares(2 * A, 2 * y, weights)
    result = orc.lbfgs(objective, subsets=True, n_iter=5, tol=0, bounds=None)
    assert distance(result, expected) < 2e-3
    assert distance(orc.lbfgs(objective, n_iter=5, bounds=None), expected) > 2e-2
    assert distance(orc.lbfgs(objective, subsets=True, tol=1e-9, bounds=None), expected) < 1e-6
    assert np.all(np.diff(result.history["objective"]) <= 0)
    assert result.history["objective"][-1] == pytest.approx(objective(result))


@pytest.fixture(scope="module")
def large_scan():
    space = orc.image_space((160, 160), 0.5)
    A = orc.Projector(space, orc.parallel_beam(turn(130, 180), 170, 0.5))
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, blobs()), 1e4, seed=0)
    return A, y, blobs().image(space)


@pytest.mark.parametrize("method", ["tv", "piccs", "pwls"])
def test_a_method_stops_early_with_an_image_as_good_as_the_minimiser(large_scan, method):
    A, y, truth = large_scan
    third = {"tv": (), "pwls": (np.exp(-y),)}.get(method, (truth + 1e-3 * random(A.domain),))
    quick = getattr(orc, method)(A, y, *third)
    solver = partial(orc.lbfgs, variant="projected", subsets=False, tol=1e-5)
    exact = getattr(orc, method)(A, y, *third, solver=solver)
    assert quick.stop_reason == "converged"
    assert quick.n_iter < 0.2 * exact.n_iter
    assert distance(quick, truth) < 1.04 * distance(exact, truth)


@pytest.mark.slow
@pytest.mark.parametrize(("first", "arc"), [(0, 90), (-20, 90), (0, 120)])
def test_a_restart_of_the_momentum_is_not_taken_for_the_end_on_a_short_arc(first, arc):
    A = paper_projector(first, arc=arc)
    head = orc.phantoms.head().moved(rotation=0.05)
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, head), 1e5, seed=0)
    quick = orc.tv(A, y)
    exact = orc.tv(A, y, quick.parameters["weight"], tol=1e-5, subsets=False)
    truth = head.image(A.domain)
    assert quick.n_iter < 0.2 * exact.n_iter
    assert distance(quick, truth) < 1.02 * distance(exact, truth)


def test_the_options_for_stopping_do_not_choose_the_algorithm(large_scan):
    A, y, _ = large_scan
    assert orc.tv(A, y, tol=1e-4).history["change"][-5:].max() < 1e-4
    for method in (orc.tv, partial(orc.pwls, weights=None)):
        whole, short = method(A, y), method(A, y, n_iter=1, tol=1e-3)
        assert short.n_iter == 1 and short.parameters["n_subsets"] > 1
        assert short.history["objective"][0] == whole.history["objective"][0]
    assert orc.pwls(A, y, None, n_iter=2, n_subsets=4).parameters["solver"] == "ordered_subsets"


def test_stopping_at_the_noise_needs_data():
    with pytest.raises(orc.InputError, match="Use tol"):
        orc.lbfgs(orc.Roughness(orc.image_space((4,))), [1, 2, 0, 0], stop_at_noise=True)


def test_the_noise_map_of_a_default_solve_is_that_of_a_tight_one(large_scan):
    A, y, truth = large_scan

    def std(**options):
        def reconstruct(y, x0):
            return orc.tv(A, y, 0.1, eps=4e-9, x0=x0, enclose=False, **options)

        return orc.noise_maps(reconstruct, y, 1e4, n=2, seed=0).std[truth > 0].mean()

    assert std() == pytest.approx(std(tol=1e-5), rel=0.05)


@pytest.mark.slow
def test_a_warm_start_on_fine_cells_reaches_its_solution():
    space = orc.image_space((96, 96), 0.8)
    A = orc.Projector(space, orc.parallel_beam(turn(350, 180), 401, 0.2))
    weights = random(A.range, 1, 0.5, 1)
    penalty = 20 * orc.Roughness(space)

    def std(**options):
        def reconstruct(y, x0):
            objective = orc.LeastSquares(0.5 * A, 0.5 * y, weights) + penalty
            return orc.lbfgs(objective, x0, bounds=None, variant="projected", **options)

        return orc.noise_maps(reconstruct, A @ blobs().image(space), 1e4, n=1, seed=0).std

    assert distance(std(stop_at_noise=True), std(subsets=False, tol=1e-5)) < 0.03


def test_merged_cells_have_nearly_the_same_hessian():
    space = orc.image_space((24, 24), 4)
    A = orc.Projector(space, beam("flat", turn(40), 203, 1))
    data = orc.LeastSquares(2 * A, A.range.zero(), random(A.range, 1, 0.5, 1))
    rough, x = data._rough_copy(), random(space, 0, -1, 1)
    assert rough.data.size < 0.51 * data.data.size
    assert distance(rough._hessian(x)(x), data._hessian(x)(x)) < 0.12


@pytest.mark.parametrize("ratio", [0.5, 0.9, 1.1])
def test_theremaining_change_is_the_rest_of_a_geometric_series(ratio):
    rest = ratio**3 / (1 - ratio) if ratio < 1 else np.inf
    assert remaining_change([1, ratio, ratio**2]) == pytest.approx(rest)


def test_subsets_are_refused_where_there_are_no_views():
    identity = odl.IdentityOperator(orc.image_space((3,)))
    with pytest.raises(orc.InputError, match="Leave subsets out"):
        orc.lbfgs(orc.LeastSquares(identity, [2, 1, 5]), subsets=True)
