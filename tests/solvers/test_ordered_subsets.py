import numpy as np
import odl
import pytest

import odlrecon as orc
from odlrecon.operators.tomography.view_subsets import interleaved
from tests.helpers import (
    Counting,
    beam,
    blobs,
    dense,
    distance,
    hessian_of,
    random,
    small_projector,
    turn,
)


@pytest.fixture(scope="module")
def dense_problem():
    A = small_projector(views=97)
    y, w = A(random(A.domain)).data + random(A.range, 1), random(A.range, 2)
    penalty, matrix = 4 * orc.Roughness(A.domain), dense(A)
    system = matrix.T @ (w.reshape(-1, 1) * matrix) + 3 * dense(
        penalty.gradient.derivative(A.domain.zero())
    )
    return (
        A,
        y,
        w,
        penalty,
        np.linalg.solve(system, matrix.T @ (w * y).ravel()).reshape(A.domain.shape),
    )


@pytest.mark.parametrize(
    "options",
    [{"n_subsets": 1}, {}, {"n_subsets": 97}, {"n_subsets": 8, "refresh": 4}, {"momentum": False}],
)
def test_reaches_the_dense_solution(dense_problem, options):
    A, y, w, penalty, expected = dense_problem
    result = orc.ordered_subsets(
        orc.LeastSquares(A, y, w) + penalty, n_iter=2000, tol=1e-9, **options
    )
    assert result.stop_reason == "converged"
    assert distance(result, expected) < 1e-6


@pytest.mark.filterwarnings("ignore:In ODL, f")
def test_finds_the_data_in_any_nesting(dense_problem):
    A, y, w, penalty, _ = dense_problem
    data, identity = orc.LeastSquares(A, y, w), odl.IdentityOperator(A.domain)
    root = odl.MultiplyOperator(A.range.element(np.sqrt(w / 2 / A.range.weighting.const)))
    expected = orc.ordered_subsets(data + penalty, n_iter=5, n_subsets=4)
    for objective in [
        0.5 * (penalty + data) + 3.0,
        sum([0.25 * data, penalty, 0.75 * data]),
        (data + penalty) @ identity,
        orc.LeastSquares(odl.IdentityOperator(A.range), y, w) @ A + penalty,
        orc.LeastSquares(A, 2 * y, w / 4) * 2 + penalty,
        orc.LeastSquares(A, y - A(A.domain.one()).data, w).translated(A.domain.one()) + penalty,
        odl.functionals.L2NormSquared(A.range) @ root @ (A - A.range.element(y)) + penalty,
    ]:
        assert distance(orc.ordered_subsets(objective, n_iter=5, n_subsets=4), expected) < 1e-9


def test_any_operator_and_bounds():
    rng = np.random.default_rng(0)
    A = Counting(odl.MatrixOperator(rng.normal(size=(40, 8))))
    f = orc.LeastSquares(A, rng.normal(size=40)) + odl.functionals.L2NormSquared(A.domain)
    assert (
        distance(
            orc.ordered_subsets(f, n_iter=300, n_subsets=4, bounds=(0, 0.1)),
            orc.lbfgs(f, bounds=(0, 0.1)),
        )
        < 1e-4
    )
    with pytest.raises(orc.InputError, match="needs a LeastSquares"):
        orc.ordered_subsets(orc.TotalVariation(A.domain))


def test_odls_ray_transform_is_split_by_views():
    pytest.importorskip("astra")
    space, geometry = orc.image_space((48, 48), 1.7), beam("flat", turn(60))
    A, truth = (
        odl.applications.tomo.RayTransform(space, geometry, impl="astra_cpu"),
        blobs().image(space),
    )
    result = orc.ordered_subsets(orc.LeastSquares(A, A(space.element(truth))))
    assert result.parameters["n_subsets"] == 6
    assert distance(result, truth) < 0.03


@pytest.mark.parametrize("momentum", [False, True])
@pytest.mark.parametrize("refresh", [1, 3, 6])
def test_a_pass_is_the_double_surrogate_update(refresh, momentum):
    A = small_projector()
    y, w, x0 = random(A.range, 1, 10, 20), random(A.range, 2), random(A.domain)
    penalty, rows = 30 * orc.Roughness(A.domain), dense(A).reshape(*y.shape, -1)
    found = orc.ordered_subsets(
        orc.LeastSquares(A, y, w) + penalty,
        x0,
        n_iter=1,
        n_subsets=6,
        refresh=refresh,
        momentum=momentum,
        bounds=None,
    )

    H = hessian_of(penalty, A.domain.zero())
    curvature = np.abs(H).sum(axis=1)
    own = [np.tensordot((w * rows.sum(axis=2))[v], rows[v], 2) for v in interleaved(len(y), 6)]
    diagonal = np.maximum(np.sum(own, axis=0), 6 * np.max(own, axis=0) / 1.25) + curvature
    x = ahead = x0.ravel()
    for step, views in enumerate(interleaved(len(y), 6)):
        if step % refresh == 0:
            anchor = ahead
        gradient = 6 * np.tensordot(w[views] * (rows[views] @ ahead - y[views]), rows[views], 2)
        new = ahead - (gradient + H @ anchor + curvature * (ahead - anchor)) / diagonal
        x, ahead = new, new + momentum * step / (step + 3) * (new - x)
    assert distance(found.image.ravel(), x) < 1e-9


def test_the_surrogate_of_an_unknown_round_bowl_is_the_bowl():
    A = small_projector()
    bowl = orc.functional(A.domain, lambda x: 500 * np.sum(x**2), lambda x: 1000 * x)
    objective = orc.LeastSquares(A, random(A.range, 1, 10, 20)) + bowl
    rarely, always = (
        orc.ordered_subsets(objective, random(A.domain), n_iter=1, n_subsets=6, refresh=n)
        for n in (6, 1)
    )
    assert distance(rarely, always) < 0.1


def test_the_history_ends_at_the_objective(dense_problem):
    A, y, w, penalty, expected = dense_problem
    f = orc.LeastSquares(A, y, w) + penalty
    result = orc.ordered_subsets(f, n_iter=200)
    assert result.history["objective"][-1] == pytest.approx(f(expected), rel=1e-4)


@pytest.mark.parametrize(("views", "subsets"), [(7, 1), (45, 4), (400, 16)])
def test_the_default_has_about_ten_views_in_a_subset(views, subsets):
    A = small_projector(views=views)
    result = orc.ordered_subsets(orc.LeastSquares(A, A.range.one()), n_iter=1)
    assert result.parameters["n_subsets"] == subsets


VIEW, COLUMN = np.ogrid[:96, :52]
WEIGHTS = {
    "every other view": VIEW % 2 == 0,
    "one view in eight": VIEW % 8 == 0,
    "seven weak views in eight": np.where(VIEW % 8 == 0, 1, 1e-3),
    "half of the detector, in turns": (VIEW % 2 == 0) ^ (COLUMN < 26),
    "wild views": np.exp(np.random.default_rng(0).normal(0, 2, (96, 1))),
    "wild rays": np.exp(np.random.default_rng(0).normal(0, 2, (96, 52))),
}


@pytest.mark.parametrize("as_mask", [False, True])
@pytest.mark.parametrize("name", WEIGHTS)
def test_it_converges_under_any_weights(name, as_mask):
    A = orc.Projector(orc.image_space((32, 32), 2.4), beam("flat", turn(96), 52, 2))
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, blobs()), 1e5, seed=0)
    w = np.broadcast_to(WEIGHTS[name], y.shape).astype("float32")
    data = orc.LeastSquares(A, y, w)
    if as_mask:
        data = orc.LeastSquares(A.range.element(np.sqrt(w)) @ A, np.sqrt(w) * y)
    f = data + 30 * float(w.mean()) * orc.Roughness(A.domain)
    assert distance(orc.ordered_subsets(f, n_subsets=8, n_iter=30), orc.lbfgs(f)) < 0.02
