import numpy as np
import pytest
import scipy.sparse.linalg

import odlrecon as orc
from tests.helpers import dense, distance, random


@pytest.mark.parametrize("n_iter", [1, 6])
def test_cgls_takes_the_steps_of_lsqr(problem, n_iter):
    A, y = problem
    w = random(A.range, 4)
    root = np.sqrt(w).reshape(-1, 1)
    expected = scipy.sparse.linalg.lsqr(root * dense(A), root[:, 0] * y.ravel(), iter_lim=n_iter)[0]
    assert distance(orc.cgls(A, y, weights=w, n_iter=n_iter), expected) < 1e-8


def test_cgls_solves_a_complex_problem():
    matrix = np.random.default_rng(0).normal(size=(9, 4, 2)) @ [1, 1j]
    y = np.arange(9) * (1 - 2j)
    result = orc.cgls(orc.as_operator(matrix), y)
    assert distance(result, np.linalg.lstsq(matrix, y)[0]) < 1e-10
    assert result.stop_reason == "converged"


def test_sirt_follows_its_formula(problem):
    A, y = problem
    M, x = dense(A), np.zeros(A.domain.size)
    rows = np.divide(1, M.sum(1), out=np.zeros(len(M)), where=M.any(1))
    for _ in range(7):
        x = np.maximum(x + M.T @ (rows * (y.ravel() - M @ x)) / M.sum(0), 0)
    assert distance(orc.sirt(A, y, n_iter=7), x) < 1e-10


def test_sirt_refuses_negative_entries(problem):
    A, y = problem
    with pytest.raises(orc.InputError, match="Use cgls"):
        orc.sirt(A @ orc.Differences(A.domain).T, y)
