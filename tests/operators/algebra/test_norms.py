import numpy as np
import odl
import pytest

import odlrecon as orc
from tests.helpers import Counting, flat, random, small_projector

A = small_projector(views=5)
DATA = orc.LeastSquares(A, random(A.range), random(A.range, 1))
SQUARES, G = odl.functionals.L2NormSquared(A.domain), odl.Gradient(A.domain)
STEEPEST_AT_ZERO = {
    "least squares": DATA,
    "a sum": 3 * DATA + 0.5 * orc.Roughness(A.domain, orc.Hyperbola(0.1)),
    "a scaled input": DATA @ odl.ScalingOperator(A.domain, 3),
    "a translation": DATA.translated(A.domain.one()) + SQUARES,
    "TV": orc.TotalVariation(A.domain, eps=0.01),
    "wavelets": orc.WaveletSparsity(A.domain, eps=0.01),
    "ODL's norm of our operator": odl.functionals.L2NormSquared(A.range) @ A,
    "our norm of ODL's operator": orc.GroupL1Norm(G.range, eps=0.04) @ G,
}


@pytest.mark.parametrize("name", STEEPEST_AT_ZERO)
def test_grad_lipschitz_is_the_largest_eigenvalue_of_the_hessian(name):
    f = STEEPEST_AT_ZERO[name]
    units = 1e-6 * np.eye(A.domain.size).reshape(-1, *A.domain.shape)
    columns = [flat(f.gradient(A.domain.element(u)) - f.gradient(A.domain.zero())) for u in units]
    largest = np.linalg.norm(columns, 2) / 1e-6
    assert largest <= f.grad_lipschitz <= 1.02 * largest


def test_there_is_no_constant_for_a_corner():
    for f in (orc.TotalVariation(A.domain, eps=0), orc.L1Norm(A.domain), orc.TGV(A.domain)):
        assert np.isnan((DATA + f).grad_lipschitz)


def test_building_a_sum_does_not_project():
    counted = Counting(A)
    f = 2 * orc.LeastSquares(counted, A.range.one()) + SQUARES
    assert counted.calls == 0
    assert f.grad_lipschitz > 0
