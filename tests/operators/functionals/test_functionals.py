import numpy as np
import odl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odlrecon as orc
from odlrecon.operators.algebra.expressions import evaluate
from tests.helpers import dense, distance, random, small_projector


def test_least_squares_is_the_plain_sum():
    A = small_projector()
    x, y, w = random(A.domain), random(A.range, 1), random(A.range, 2)
    f, residual = orc.LeastSquares(A, y, w), dense(A) @ x.ravel() - y.ravel()
    y[:] = 0  # it holds a copy
    assert f(x) == pytest.approx(0.5 * np.sum(w.ravel() * residual**2))
    assert distance(f.gradient(x).data.ravel() * 3, dense(A).T @ (w.ravel() * residual)) < 1e-12


def test_least_squares_refuses_bad_data():
    A = small_projector()
    y, w = random(A.range), np.ones(A.range.shape)
    for arguments, message in [
        ((y.T,), "Transpose it"),
        ((y, -w), "negative"),
        ((y, w[1:]), "shape"),
    ]:
        with pytest.raises(orc.InputError, match=message):
            orc.LeastSquares(A, *arguments)
    y[2, 3] = np.nan
    with pytest.raises(orc.InputError, match=r"NaN.*\(2, 3\)"):
        orc.LeastSquares(A, y, w)
    w[2, 3] = 0
    assert np.isfinite(orc.LeastSquares(A, y, w)(A.domain.one()))


@given(
    shape=st.lists(st.integers(1, 6), min_size=1, max_size=4), eps=st.sampled_from([0, 1e-8, 0.3])
)
def test_total_variation_is_equation_2_8(shape, eps):
    space = orc.image_space(shape, 0.37, dtype="float64")
    x = random(space)
    squares = sum(np.diff(x, axis=a, prepend=x.take([0], a)) ** 2 for a in range(x.ndim))
    assert orc.TotalVariation(space, eps=eps)(x) == pytest.approx(np.sqrt(squares + eps).sum())


@pytest.mark.parametrize("factor", [1e-12, 1000])
def test_default_total_variation_scales_with_the_image(factor):
    f = orc.TotalVariation(orc.image_space((12, 9)))
    x = orc.phantoms.disc(3).image(f.domain)
    assert f(factor * x) == pytest.approx(factor * f(x), rel=1e-5, abs=0)
    assert distance(f.gradient(factor * x), f.gradient(x)) < 1e-5
    assert f(f.domain.one()) == f.gradient(f.domain.one()).norm() == 0


def test_total_variation_proximal_of_a_step():
    """Each plateau moves by the step size over its length."""
    f = orc.TotalVariation(orc.image_space((10,), 0.5, dtype="float64"), eps=0)
    found = f.proximal(0.2)([0] * 4 + [1] * 6).data
    np.testing.assert_allclose(found, [0.4 / 4] * 4 + [1 - 0.4 / 6] * 6, atol=1e-3)


def test_every_nesting_evaluates_as_odl_does():
    A = small_projector()
    space, y = A.domain, A.range.element(random(A.range))
    TV, identity = orc.TotalVariation(space, eps=0.01), odl.IdentityOperator(space)
    gradient, x = odl.Gradient(space), space.element(random(space))
    for f in [
        sum([orc.LeastSquares(A, y), 2 * (TV + TV * 3)]) - 0.5 * TV / 2,
        0.1 * TV @ (identity - 0.01 * A.adjoint @ A),
        (TV + odl.functionals.L2NormSquared(space)).translated(space.one()) + 4.0,
        odl.functionals.L2NormSquared(A.range) @ (A - y),
        odl.functionals.Huber(gradient.range, 0.1) @ gradient,
        TV @ odl.PowerOperator(space, 2),
    ]:
        value, partials = evaluate(f, x.data)
        assert value == pytest.approx(f(x))
        assert distance(partials / space.cell_volume, f.gradient(x)) < 1e-12


def test_transpose_of_an_operator_into_a_product_space():
    A = small_projector()
    both = odl.BroadcastOperator(A, odl.Gradient(A.domain))
    x = A.domain.element(random(A.domain))
    data, field = both(x)
    squares = np.sum(data.data**2) + sum(np.sum(part.data**2) for part in field)
    assert np.vdot(x.data, orc.transpose(both)(both(x)).data) == pytest.approx(squares)
