"""What `pdhg`, `admm` and `fista` do with awkward objectives."""

import numpy as np
import odl
import pytest

import odlrecon as orc
from tests.helpers import distance, random, small_projector
from tests.operators.catalogue import soft_threshold

SPACE = orc.image_space((16, 16), 2, dtype="float64")
IDENTITY, TV = odl.IdentityOperator(SPACE), orc.TotalVariation(SPACE, eps=0)
NOISE = random(SPACE, 0, -1, 1)
DATA = orc.LeastSquares(IDENTITY, 1 + NOISE)
pytestmark = pytest.mark.parametrize("solve", [orc.pdhg, orc.admm, orc.fista])


def test_a_large_background_does_not_stop_it_early(solve):
    plain, raised = (
        solve(orc.LeastSquares(IDENTITY, NOISE + level) + 0.2 * TV, bounds=None).image - level
        for level in (0, 1e6)
    )
    assert distance(raised, plain) < 0.02


def test_a_minimum_of_zero_is_reached(solve):
    A = small_projector()
    result = solve(
        orc.LeastSquares(A, A @ np.ones(A.domain.shape)) + orc.TotalVariation(A.domain, eps=0)
    )
    assert result.stop_reason == "converged"
    assert distance(result, A.domain.one()) < 1e-3


def test_a_corner_behind_a_nonlinear_operator_is_refused(solve):
    with pytest.raises(orc.InputError, match="only linear operators"):
        solve(DATA + orc.L1Norm(SPACE) @ odl.PowerOperator(SPACE, 2))


@pytest.mark.parametrize("factor", [0, 0.25, 10])
def test_a_wrong_proximal_is_noticed(solve, factor):
    def l1(factor):
        return 0.05 * orc.functional(
            SPACE, lambda x: abs(x).sum(), proximal=lambda x, t: soft_threshold(x, factor * t)
        )

    assert distance(solve(DATA + l1(1)), np.maximum(NOISE + 0.95, 0)) < 0.01
    with pytest.warns(orc.ReconstructionWarning, match="does not go with its value"):
        solve(DATA + l1(factor), np.ones(SPACE.shape), n_iter=50)
