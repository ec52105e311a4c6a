"""ODL's own solvers on our pieces."""

import numpy as np
import odl

import odlrecon as orc
from tests.helpers import dense, distance


def test_odls_cgls_runs_on_our_projector(problem):
    A, y = problem
    x = A.domain.zero()
    odl.solvers.conjugate_gradient_normal(A, x, A.range.element(y), niter=200)
    assert distance(x.data.ravel(), np.linalg.lstsq(dense(A), y.ravel())[0]) < 1e-6


def test_odls_pdhg_runs_on_our_functionals(problem, objective):
    A, y = problem
    x, step = A.domain.zero(), 0.95 / float(A.norm(estimate=True))
    data = orc.LeastSquares(odl.IdentityOperator(A.range), y)
    odl.solvers.pdhg(x, objective.right, data, A, niter=200, tau=step, sigma=step)
    assert distance(x, orc.lbfgs(objective, bounds=None)) < 3e-3
