import numpy as np
import odl
import pytest

import odlrecon as orc
from tests.helpers import (
    beam,
    blobs,
    distance,
    turn,
)
from tests.odlrecon.methods import dense_case as case


def scan(unit=1.0, pixels=64, photons=1e4, phantom=None):
    space = orc.image_space((pixels, pixels), 80 / pixels * unit)
    A = orc.Projector(space, beam("flat", turn(36), 110, 0.75, unit=unit))
    y = orc.simulate.line_integrals(A, phantom or blobs(unit), oversample=4)
    return A, orc.simulate.transmission(y, photons, seed=1)


@pytest.mark.parametrize("photons", [1e3, 1e4, 1e6])
@pytest.mark.parametrize("pixels", [56, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("phantom", [blobs(), orc.phantoms.shepp_logan(76, value=0.1)])
@pytest.mark.slow
def test_the_automatic_weight_is_near_the_best(phantom, pixels, photons):
    A, y = scan(pixels=pixels, photons=photons, phantom=phantom)
    truth, result = phantom.image(A.domain), orc.tv(A, y)
    others = [
        orc.tv(A, y, 2**k * result.parameters["weight"]) for k in (-2, -1, -0.5, 0.5, 1, 2, 3)
    ]
    best = min(orc.metrics.rmse(other, truth) for other in others)
    assert orc.metrics.rmse(result, truth) < 1.25 * best


def test_units_and_scale_do_not_change_the_picture():
    A, y = scan()
    expected = orc.tv(A, y)
    assert distance(orc.tv(*scan(unit=0.1)).image / 10, expected) < 2e-3
    assert distance(orc.tv(A, 1000 * y).image / 1000, expected) < 2e-3
    assert distance(orc.tv(A, y, weights=np.full(y.shape, 50.0)), expected) < 2e-3


def test_the_reported_values_reproduce_the_result():
    A, y = scan()
    result = orc.tv(A, y)
    TV = orc.TotalVariation(A.domain, eps=result.parameters["eps"])
    objective = orc.LeastSquares(A, y) + result.parameters["weight"] * TV
    assert result.stop_reason == "converged"
    assert distance(result, orc.gp_bb(objective)) < 2e-3


def test_any_linear_operator_will_do():
    space = orc.image_space((64, 64), 1.25)
    truth = blobs().image(space)
    noisy = truth + np.random.default_rng(0).normal(0, 0.004, space.shape)
    assert orc.metrics.rmse(orc.tv(odl.IdentityOperator(space), noisy), truth) < 0.0015


@pytest.mark.parametrize("weight", ["best", -1, np.nan])
def test_a_bad_weight_is_refused(weight):
    with pytest.raises(orc.InputError, match="weight must"):
        orc.tv(*scan(), weight)


def test_it_minimises_the_weighted_objective():
    result = orc.tv(case.A, case.Y, 30, **case.TIGHT)
    assert distance(result, case.minimiser((30, case.IDENTITY, 0))) < 1e-5
    residual = case.MATRIX @ result.image.ravel() - case.Y.ravel()
    assert result.parameters["fidelity"] ** 2 == pytest.approx(case.WEIGHTS.ravel() @ residual**2)


def test_a_weight_of_zero_leaves_least_squares():
    assert distance(orc.tv(case.A, case.Y, 0, **case.TIGHT), case.minimiser()) < 1e-5


def test_the_scale_of_an_operator_without_fbp_does_not_change_the_picture():
    identity = odl.IdentityOperator(case.SPACE)
    plain, scaled = (orc.tv(c * identity, c * case.PRIOR) for c in (1.0, 64.0))
    assert distance(scaled, plain) < 1e-3
