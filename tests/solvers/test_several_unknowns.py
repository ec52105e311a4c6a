"""Products of spaces and complex spaces, in the solvers and in what surrounds them."""

import pickle
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import odl
import pytest
import scipy.optimize

import odlrecon as orc
from tests.helpers import blobs, dense, distance, random, small_projector

A = small_projector()
OFFSETS = odl.rn(24)
SPREAD = orc.as_operator(np.kron(np.eye(24), np.ones((26, 1))), OFFSETS, A.range)
IMAGE, PER_VIEW = orc.unknowns(A.domain, OFFSETS)
MODEL = A @ IMAGE + SPREAD @ PER_VIEW
Y = MODEL @ (random(A.domain, 0, -0.3, 1), random(OFFSETS, 1, -2, 2)) + random(A.range, 2, -1, 1)

SOLVERS = [
    partial(orc.lbfgs, tol=1e-9),
    partial(orc.lbfgs, variant="projected", tol=1e-9),
    partial(orc.gp_bb, tol=1e-9, n_iter=3000),
    *(partial(solve, tol=1e-7) for solve in (orc.pdhg, orc.admm, orc.fista)),
]
solvers = pytest.mark.parametrize("solve", SOLVERS, ids=lambda solve: solve.func.__name__)


@solvers
def test_each_unknown_keeps_its_own_bounds(solve):
    lower = np.r_[np.zeros(A.domain.size), np.full(24, -np.inf)]
    upper = np.r_[np.full(A.domain.size, np.inf), np.ones(24)]
    expected = scipy.optimize.lsq_linear(dense(MODEL), Y.ravel(), (lower, upper), method="bvls").x
    start = (np.ones(A.domain.shape), np.zeros(24))
    result = solve(orc.LeastSquares(MODEL, Y), start, bounds=[(0, None), (None, 1)])
    assert [part.shape for part in result.image] == [A.domain.shape, (24,)]
    assert distance(result, expected) < 2e-3
    assert distance(pickle.loads(pickle.dumps(result)), result) == 0


@solvers
def test_independent_unknowns_come_out_as_they_do_alone(solve):
    TV = orc.TotalVariation(A.domain, eps=0.01)
    parts = [orc.LeastSquares(A, Y) + TV, orc.LeastSquares(A, Y[::-1]) + 5 * TV]
    low, high = orc.unknowns(A.domain, A.domain)
    result = solve(parts[0] @ low + parts[1] @ high)
    assert result.image.shape == (2, *A.domain.shape)
    assert distance(result, [orc.lbfgs(part) for part in parts]) < 2e-3


@solvers
@pytest.mark.parametrize("is_complex", [False, True])
def test_complex_data(solve, is_complex):
    space = orc.image_space((4, 3), 0.7, dtype="float64")
    matrix = np.random.default_rng(0).normal(size=(30, 12, 2)) @ [1, 1j]
    y = np.random.default_rng(1).normal(size=(30, 2)) @ [1, 1j]
    if is_complex:
        space, expected = space.complex_space, np.linalg.lstsq(matrix, y)[0]
    else:
        expected = scipy.optimize.nnls(np.r_[matrix.real, matrix.imag], np.r_[y.real, y.imag])[0]
    assert distance(solve(orc.LeastSquares(orc.as_operator(matrix, space), y)), expected) < 2e-3


def test_a_complex_image_from_a_third_of_its_spectrum():
    space = orc.image_space((32, 32), 2.5)
    truth = blobs().image(space) * np.exp(0.7j)
    F = odl.trafos.FourierTransform(space.complex_space)
    sampled = np.hypot(*F.range.meshgrid) * np.random.default_rng(0).random((32, 32)) < 0.3
    data = orc.LeastSquares(sampled * F, sampled * (F @ truth))
    result = orc.pdhg(data + 1e-3 * orc.TotalVariation(F.domain, eps=0))
    assert sampled.mean() < 0.4
    assert distance(result, truth) < 0.25 * distance(F.inverse @ (sampled * (F @ truth)), truth)


def test_show_draws_each_unknown_that_is_an_image():
    pair = orc.Result(image=random(A.domain**2), space=A.domain**2)
    mixed = orc.Result(image=random(MODEL.domain), space=MODEL.domain)
    for result, count in [(pair, 2), (mixed, 1)]:
        drawn = [picture for axes in orc.show(result).axes for picture in axes.images]
        assert len(drawn) == count
        for picture, image in zip(drawn, result.image, strict=False):
            assert picture.get_array().sum() == pytest.approx(image.sum())
    plt.close("all")


@pytest.mark.parametrize("solve", [orc.pdhg, orc.admm])
@pytest.mark.parametrize("factor", [1e-3, 1e3])
@pytest.mark.parametrize("x0", [None, np.zeros((2, *A.domain.shape))])
def test_the_unknowns_may_have_very_different_units(solve, factor, x0):
    TV, (first, second) = orc.TotalVariation(A.domain, eps=0), orc.unknowns(A.domain, A.domain)
    plain, scaled = (orc.LeastSquares(A, c * Y) + c * TV for c in (1, factor))
    images = solve(plain @ first + scaled @ second, x0).image
    assert distance(images[0] + images[1], (1 + factor) * solve(plain).image) < 0.01


def test_slips_are_named():
    with pytest.raises(odl.OpTypeError, match="Compose the second with its unknown"):
        orc.LeastSquares(MODEL, Y) + orc.TotalVariation(A.domain)
    for method in (orc.tv, orc.pwls):
        with pytest.raises(orc.InputError, match="compose the objective"):
            method(MODEL, Y, None if method is orc.pwls else 1)
