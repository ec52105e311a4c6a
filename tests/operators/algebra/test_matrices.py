import numpy as np
import odl
import pytest
import scipy.sparse
import scipy.sparse.linalg

import odlrecon as orc
from tests.helpers import dense, distance, random, small_projector


def test_scipys_solver_reaches_the_dense_solution():
    A = small_projector()
    y = random(A.range).ravel()
    found = scipy.sparse.linalg.lsqr(orc.as_scipy(A), y, damp=1, atol=1e-12, btol=1e-12)[0]
    M = dense(A)
    assert distance(found, np.linalg.solve(M.T @ M + np.eye(M.shape[1]), M.T @ y)) < 1e-8


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        np.matrix,
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        scipy.sparse.linalg.aslinearoperator,
    ],
)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_matrix_stands_in_for_the_projector(form):
    A = small_projector()
    y, TV = A @ random(A.domain), orc.TotalVariation(A.domain, eps=0.01)
    op = orc.as_operator(form(dense(A)), A.domain, A.range)
    ours, theirs = (orc.lbfgs(orc.LeastSquares(L, y) + TV) for L in (A, op))
    assert distance(theirs, ours) < 1e-4


def test_a_matrix_that_does_not_fit_is_refused():
    A = small_projector()
    for matrix, message in [
        (dense(A).T, "Transpose it"),
        (np.ones(5), "two axes"),
        (1j * dense(A), "complex space"),
        (np.nan * dense(A), "NaN"),
    ]:
        with pytest.raises(orc.InputError, match=message):
            orc.as_operator(matrix, A.domain, A.range)
    with pytest.raises(orc.InputError, match="as_operator"):
        orc.LeastSquares(dense(A), A.range.one())


@pytest.mark.parametrize("kind", [odl.trafos.FourierTransform, odl.trafos.DiscreteFourierTransform])
@pytest.mark.parametrize("options", [{}, {"axes": (0,)}, {"sign": "+", "halfcomplex": False}])
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("shape", [(6, 5), (5, 8)])
@pytest.mark.filterwarnings("ignore:Casting complex")
def test_odls_fourier_transforms_get_their_true_transpose(kind, options, dtype, shape):
    F = kind(odl.uniform_discr([-1, 0], [2, 3], shape, dtype=dtype), **options)
    x, y = random(F.domain, 0, -1, 1), random(F.range, 1, -1, 1)
    assert np.vdot(F @ x, y).real == pytest.approx(np.vdot(x, F.T @ y).real)
    y = F @ random(F.domain, 2, -1, 1)
    assert np.vdot(F.inverse @ y, x).real == pytest.approx(np.vdot(y, F.inverse.T @ x).real)
