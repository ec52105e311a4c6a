"""What a NumPy user types first, beside the same thing typed with the dense matrix."""

import matplotlib.pyplot as plt
import numpy as np
import odl
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import odlrecon as orc
from tests.helpers import dense, random, small_projector

A = small_projector(views=5)
M = dense(A)
X, Y = random(A.domain), random(A.range, 1)
IDENTITY = odl.IdentityOperator(A.domain)
SPELLINGS = {"A": A, "2 A / 2": 2 * A @ (0.5 * IDENTITY), "a sum": 0.5 * A + 0.5 * A, "T.T": A.T.T}


@pytest.fixture(params=SPELLINGS)
def op(request):
    return SPELLINGS[request.param]


def same(found, expected, shape=None):
    assert type(found) is np.ndarray
    assert found.shape == (shape or expected.shape)
    np.testing.assert_allclose(found.ravel(), expected.ravel(), atol=1e-10)


def test_products(op):
    same(op @ X, M @ X.ravel(), Y.shape)
    same(op @ X.tolist(), M @ X.ravel(), Y.shape)
    same(op @ X.ravel(), M @ X.ravel())
    same(np.dot(op, X.ravel()), M @ X.ravel())
    same(op @ M.T[:, :3], M @ M.T[:, :3])
    same(Y.ravel() @ op, Y.ravel() @ M)
    same(M.T[:3] @ op, M.T[:3] @ M)
    same(op.T @ (op @ X - Y), M.T @ (M @ X.ravel() - Y.ravel()), X.shape)
    same(op.T @ op(X), M.T @ M @ X.ravel(), X.shape)
    same(op.T @ op @ X, M.T @ M @ X.ravel(), X.shape)


def test_attributes(op):
    assert op.shape == M.shape
    assert op.norm() == pytest.approx(np.linalg.norm(M, 2), rel=1e-6)
    np.testing.assert_allclose(dense(np.transpose(op)), M.T, atol=1e-12)


def test_arrays_scale_and_shift(op):
    columns = np.arange(26.0)
    for expression, expected in [
        (Y * op, Y * (A @ X)),
        (columns * op, columns * (A @ X)),
        (op * X, A @ X**2),
        (op / X, A @ X**0),
        (op - Y, A @ X - Y),
        (Y - op, Y - A @ X),
        (Y + op, Y + A @ X),
        (np.float32(2) * op, 2 * (A @ X)),
        (np.array(2.0) * op, 2 * (A @ X)),
    ]:
        assert isinstance(expression, odl.Operator)
        same(expression @ X, expected)


def test_an_expression_keeps_its_own_copy_of_an_array():
    w = Y.copy()
    expression = w * A - w
    w[:] = 0
    same(expression @ X, Y * (A @ X) - Y)


def test_a_call_gives_an_element_that_numpy_can_use(op):
    z, expected = op(X), A @ X
    assert z in A.range
    assert z - z in A.range
    assert np.float64(2) * z in A.range
    for found, wanted in [
        (np.asarray(z), expected),
        (np.exp(-z), np.exp(-expected)),
        (Y - z, Y - expected),
        (z * Y, Y * expected),
        (np.maximum(z, 5), np.maximum(expected, 5)),
        (np.where(z > 5, z, 0), np.where(expected > 5, expected, 0)),
        (abs(z - 5), abs(expected - 5)),
        (z.mean(axis=0), expected.mean(axis=0)),
        (plt.figure().gca().imshow(z).get_array().data, expected),
    ]:
        same(found, wanted)
    plt.close("all")
    total = Y.copy()
    total += z
    z -= Y
    same(total, Y + expected)
    same(z.data, expected - Y)


def test_an_objective_with_odls_pieces_takes_a_result():
    G = odl.Gradient(A.domain)
    f = orc.LeastSquares(A, Y) + odl.functionals.GroupL1Norm(G.range) @ G
    assert f(orc.Result(image=X, space=A.domain)) == f(X) == f(A.domain.element(X))


def test_two_easy_slips_warn_and_keep_odls_meaning():
    f = orc.LeastSquares(A, Y)
    with pytest.warns(orc.ReconstructionWarning, match=r"write 0\.5 \* f"):
        assert (f / 2)(X) == pytest.approx(f(X / 2))
    with pytest.warns(orc.ReconstructionWarning, match=r"write 2 \* f"):
        assert (f * 2)(X) == pytest.approx(f(2 * X))
    with pytest.warns(orc.ReconstructionWarning, match=r"write A\(z\)"):
        assert isinstance(A @ A.T(Y), odl.Operator)
    assert (odl.functionals.L1Norm(A.domain) * 2)(
        X
    ) > 0  # a program of ODL's alone is left in peace


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda f: A @ Y[:2], "shape"),
        (lambda f: X * A, "shape"),
        (lambda f: A - X, "shape"),
        (lambda f: X * f, "Scale it by a number"),
        (lambda f: f - X, "translated"),
        (lambda f: f @ X, "Call it"),
        (lambda f: np.outer(X, A), "as_scipy"),
        (lambda f: np.vstack([A, A]), "BroadcastOperator"),
        (lambda f: np.where(Y > 1, A, 0), "mask"),
        (lambda f: np.linalg.norm(A), "A.norm"),
        (lambda f: (A - Y).norm(), "linear"),
        (lambda f: A / Y, "divide the output"),
    ],
)
def test_what_has_no_meaning_is_refused(slip, message):
    with pytest.raises(orc.InputError, match=message):
        slip(orc.TotalVariation(A.domain))


@given(st.lists(st.sampled_from(["left", "right", "scale", "sum", "transpose"]), max_size=5))
def test_any_chain_of_operations_agrees_with_the_matrix(steps):
    op, matrix = A, M
    for seed, step in enumerate(steps):
        w, v = random(op.range, seed), random(op.domain, seed)
        op, matrix = {
            "left": (w * op, w.reshape(-1, 1) * matrix),
            "right": (op * v, matrix * v.ravel()),
            "scale": (-op / 4, -matrix / 4),
            "sum": (op + op, 2 * matrix),
            "transpose": (op.T, matrix.T),
        }[step]
    x, y = random(op.domain).ravel(), random(op.range).ravel()
    same(op @ x, matrix @ x)
    same(op.T @ y, matrix.T @ y)


def test_a_sparse_matrix_is_composed():
    same(scipy.sparse.diags(Y.ravel()) @ A @ X, Y * (A @ X))
    same(A @ scipy.sparse.csr_array(M.T) @ Y.ravel(), M @ M.T @ Y.ravel(), Y.shape)
