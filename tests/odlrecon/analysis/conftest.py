import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import dense, small_projector
from tests.odlrecon.analysis.noise_case import PHOTONS


@pytest.fixture(scope="module")
def pwls():
    A = small_projector()
    y = orc.simulate.transmission(A(0.04 * np.ones(A.domain.shape)), PHOTONS, seed=0)
    w, penalty = np.exp(-y / 2), 6 * orc.Roughness(A.domain)

    def reconstruct(y, x0):
        return orc.lbfgs(orc.LeastSquares(A, y, w) + penalty, x0, variant="projected", tol=1e-5)

    matrix, counts = dense(A), PHOTONS * np.exp(-y)
    gain = np.linalg.solve(
        matrix.T @ (w.reshape(-1, 1) * matrix)
        + 3 * dense(penalty.gradient.derivative(A.domain.zero())),
        matrix.T * w.ravel(),
    )
    return (
        reconstruct,
        y,
        orc.LeastSquares(A, y, w) + penalty,
        gain * ((counts + 900) / counts**2).ravel() @ gain.T,
    )
