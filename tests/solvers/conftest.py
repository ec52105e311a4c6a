from functools import partial

import pytest

import odlrecon as orc
from tests.helpers import random, small_projector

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
