import numpy as np
import pytest

import odlrecon as orc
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
