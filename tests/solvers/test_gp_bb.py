import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import (
    dense,
    distance,
    random,
)


@pytest.mark.parametrize(("kappa", "kinds"), [(0.6, {"long", "short"}), (1, {"short"})])
def test_the_steps_are_those_of_algorithm_i(problem, kappa, kinds):
    A, y = problem
    matrix, iterates, taken = dense(A), [], set()
    x0 = random(A.domain, 0, 0.2, 0.6)
    orc.gp_bb(orc.LeastSquares(A, y), x0, kappa=kappa, n_iter=12, callback=iterates.append)

    def projected_gradient(x):
        gradient = matrix.T @ (matrix @ x - y.ravel())
        return np.where((x <= 0) & (gradient > 0), 0, gradient)

    old, x = x0.ravel(), iterates[0].data.ravel()  # the paper leaves the first step open
    for found in iterates[1:]:
        s, d = x - old, projected_gradient(x) - projected_gradient(old)
        steps = {"long": s @ s / (s @ d), "short": s @ d / (d @ d)}
        kind = "short" if steps["short"] < kappa * steps["long"] else "long"
        old, x = x, np.maximum(x - steps[kind] * projected_gradient(x), 0)
        assert distance(found.data.ravel(), x) < 1e-9
        taken.add(kind)
    assert taken == kinds
    assert x.min() == 0


def test_long_steps_may_rise_but_not_above_the_recent_values(problem):
    f = orc.LeastSquares(*problem)
    x0 = random(f.domain, 0, 0.2, 0.6)
    values = orc.gp_bb(f, x0, kappa=0, n_iter=40).history["objective"]
    assert np.diff(values).max() > 0
    assert values.max() <= f(x0)
