import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import random, small_projector

A = small_projector()
Y = A @ random(A.domain)
DATA, TV = orc.LeastSquares(A, Y), orc.TotalVariation(A.domain, eps=0.01)


@pytest.mark.parametrize(
    "solve", [orc.lbfgs, orc.gp_bb, orc.pdhg, orc.admm, orc.fista, orc.mlem, orc.ordered_subsets]
)
def test_each_term_is_recorded_with_its_weight(solve):
    data = orc.PoissonLikelihood(A, Y) if solve is orc.mlem else DATA
    shifted = TV.translated(A.domain.element(random(A.domain, 3)))
    result = solve(data + 2 * (TV + 0.1 * shifted), n_iter=300)
    terms = {type(data).__name__: data, "TotalVariation": 2 * TV, "TotalVariation 2": 0.2 * shifted}
    for name, term in terms.items():
        assert result.history[name][-1] == pytest.approx(term(result), rel=1e-3)
    total = sum(result.history[name] for name in terms)
    np.testing.assert_allclose(total, result.history["objective"])


@pytest.mark.parametrize(
    ("metrics", "message"),
    [([np.max], "dict of functions"), ({"time": np.max}, "another name"), ({"x": abs}, "one real")],
)
def test_bad_metrics_are_refused(metrics, message):
    with pytest.raises(orc.InputError, match=message):
        orc.lbfgs(DATA, metrics=metrics)


@pytest.mark.parametrize("solve", [orc.pdhg, orc.admm, orc.fista])
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
@pytest.mark.parametrize("kind", ["least squares", "Poisson"])
def test_the_gap_bounds_the_error_of_the_objective(solve, tol, kind):
    data = DATA if kind == "least squares" else orc.PoissonLikelihood(1e3 * A, 1e3 * Y)
    objective = data + 5 * TV
    least = objective(orc.lbfgs(objective, tol=1e-12))
    perfect = data(random(A.domain))
    history = solve(objective, tol=tol).history
    assert (history["objective"][-1] - least) / (least - perfect) < history["gap"][-1] < tol
