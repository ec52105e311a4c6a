import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import beam, blobs, dense, hessian_of, turn

SPACE = orc.image_space((28, 28), 2.8, dtype="float64")
A = orc.Projector(SPACE, beam("flat", turn(40, 220), 56, 2))
W = 1e3 * np.exp(-(A @ blobs().image(SPACE)))
BODY = blobs().image(SPACE) > 0


def mismatch(beta, kappa, region):
    matrix = dense(A)
    fisher = matrix.T @ (W.reshape(-1, 1) * matrix)
    penalty = hessian_of(beta * orc.Roughness(SPACE, kappa=kappa), SPACE.zero())
    peaks = np.diag(np.linalg.solve(fisher + penalty, fisher))[region.ravel()]
    return np.mean(np.abs(peaks / np.median(peaks) - 1))


@pytest.fixture(scope="module")
def beta():
    return orc.beta_for_fwhm(A, W, 5, kappa=orc.r_reg(A, W), refine=False)


@pytest.mark.parametrize("design", [orc.a_reg, orc.r_reg])
def test_the_exact_peaks_become_more_equal(design, beta):
    first = design(A, W)
    refined = orc.refine_kappa(A, W, beta, first, region=BODY)
    assert mismatch(beta, refined, BODY) < 0.6 * mismatch(beta, first, BODY)


def test_more_probes_do_better_and_only_the_region_is_measured(beta):
    first = orc.r_reg(A, W)
    left = BODY & (SPACE.meshgrid[0] < 0)
    few, many = (orc.refine_kappa(A, W, beta, first, region=left, n_probes=n) for n in (1, 12))
    assert mismatch(beta, many, left) < mismatch(beta, few, left)
    assert mismatch(beta, many, BODY & ~left) > 1.5 * mismatch(beta, many, left)


def test_an_empty_region_is_refused():
    with pytest.raises(ValueError, match="region must hold"):
        orc.refine_kappa(A, W, 1.0, 1, region=np.zeros(SPACE.shape, bool))
