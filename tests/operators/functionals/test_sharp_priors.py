import cvxpy as cp
import numpy as np
import odl
import pytest

import odlrecon as orc
from odlrecon.operators.functionals.potentials import Straightened, is_convex
from tests.helpers import distance

SPACE = orc.image_space((7, 6), 0.3, dtype="float64")
X, W = np.random.default_rng(0).random((2, 7, 6))


def roots(x, eps):
    squares = sum(np.diff(x, axis=n, prepend=x.take([0], n)) ** 2 for n in range(x.ndim))
    return np.sqrt(squares + eps)


class OwnLog(orc.Log):
    """A subclass does not run in the compiled kernel."""


@pytest.mark.parametrize(
    ("potential", "formula"),
    [
        (None, lambda r: r),
        (orc.Log(0.2), lambda r: 0.2 * np.log(1 + r / 0.2)),
        (OwnLog(0.2), lambda r: 0.2 * np.log(1 + r / 0.2)),
        (orc.Lp(0.6, 0.03), lambda r: (r**2 + 0.03) ** 0.3),
    ],
)
@pytest.mark.parametrize("eps", [1e-20, 0.01])
def test_the_value_is_the_plain_sum(potential, formula, eps):
    TV = orc.TotalVariation(SPACE, eps=eps, weights=W, potential=potential)
    assert TV(X) == pytest.approx(np.sum(W * formula(roots(X, eps))))


@pytest.mark.parametrize(
    "potential", [orc.Log(0.2), orc.Lp(0.6, 0.03), Straightened(orc.Log(0.2), 0.1, 1)]
)
def test_derivatives_match_differences(potential):
    t = np.array([-3, -0.5, -0.05, 0.02, 0.4, 2])
    for f, slope in (
        (potential.value, potential.derivative),
        (potential.derivative, potential.second_derivative),
    ):
        np.testing.assert_allclose((f(t + 1e-6) - f(t - 1e-6)) / 2e-6, slope(t), atol=1e-6)
    assert not is_convex(potential)


def test_weighted_denoising_agrees_with_cvxpy():
    weights = W * (W > 0.2)
    z = cp.Variable(X.shape)
    along = [
        cp.vstack([np.zeros((1, 6)), cp.diff(z)]),
        cp.hstack([np.zeros((7, 1)), cp.diff(z, axis=1)]),
    ]
    lengths = cp.norm(cp.vstack([cp.vec(each, order="C") for each in along]), axis=0)
    cp.Problem(cp.Minimize(cp.sum_squares(z - X) / 2 + 0.2 * weights.ravel() @ lengths)).solve()
    objective = orc.LeastSquares(odl.IdentityOperator(SPACE), X)
    objective += 0.2 * orc.TotalVariation(SPACE, eps=0, weights=weights)
    assert distance(orc.pdhg(objective, tol=1e-7), z.value) < 1e-3


def test_separate_channels_share_the_weights():
    TV = orc.TotalVariation(SPACE**2, eps=0, weights=W, coupling="separate")
    assert TV([X, 2 * X]) == pytest.approx(3 * np.sum(W * roots(X, 0)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: W * orc.TotalVariation(SPACE), "weights="),
        (lambda: orc.TotalVariation(SPACE, weights=-W), "not be negative"),
        (lambda: orc.TotalVariation(SPACE, weights=W[0]), r"shape \(7, 6\)"),
        (lambda: orc.TotalVariation(SPACE, potential=abs), "must be a Potential"),
        (lambda: orc.Lp(3, 0.1), "at most 2"),
        (lambda: orc.NonLocalTV(X, window=4), "must be odd"),
        (lambda: orc.NonLocalTV(X, window=3, neighbours=9), "too few pixels"),
        (lambda: orc.TotalVariation(SPACE, eps=0, potential=orc.Log(1)), "eps must be above"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(orc.InputError, match=message):
        make()


def test_non_local_tv_is_the_sum_over_the_most_similar_pixels():
    guide, x = np.random.default_rng(1).random((2, 15))
    total = 0
    for j in range(15):
        others = np.array([k for k in range(15) if 0 < abs(k - j) <= 3])
        distances = ((guide[j] - guide[others]) / 0.4) ** 2 + 0.02 * np.abs(others - j)
        best = np.argsort(distances)[:2]
        weights = np.exp(-distances[best]) / np.exp(-distances[best]).sum()
        total += np.sqrt(weights @ (x[j] - x[others[best]]) ** 2)
    found = orc.NonLocalTV(guide, neighbours=2, window=7, patch=1, h=0.4, eps=0)(x)
    assert found == pytest.approx(total, rel=1e-5)
