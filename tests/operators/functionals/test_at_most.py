import numpy as np
import odl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odlrecon as orc
from tests.helpers import distance, random

SPACE = orc.image_space((5, 4), dtype="float64")
SQUARES = orc.LeastSquares(odl.IdentityOperator(SPACE), np.ones(SPACE.shape))


@given(st.floats(0.01, 10))
def test_the_proximal_projects_onto_the_ball(radius):
    x, ball = 3 * random(SPACE), orc.at_most(SQUARES, radius**2 / 2)
    expected = 1 + (x - 1) * min(1, radius / np.linalg.norm(x - 1))
    assert distance(ball.proximal(0.3)(x), expected) < 1e-3
    assert ball(expected) == 0
    assert ball(1 + (x - 1) * 1.01 * radius / np.linalg.norm(x - 1)) == np.inf


def test_an_impossible_level_is_refused():
    with pytest.raises(orc.InputError, match="Raise the level"):
        orc.at_most(SQUARES, -1)


@pytest.mark.parametrize("solve", [orc.pdhg, orc.admm])
def test_a_constraint_that_the_bounds_rule_out_is_named(solve):
    objective = orc.L1Norm(SPACE) + orc.at_most(SQUARES, 0.1)
    with pytest.warns(orc.ReconstructionWarning) as caught:
        result = solve(objective, bounds=(0, 0.5), n_iter=100)
    assert any("misses the constraint" in str(w.message) for w in caught)
    assert result.stop_reason != "converged"
