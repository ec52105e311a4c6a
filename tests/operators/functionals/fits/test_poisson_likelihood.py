import numpy as np
import pytest
import scipy.stats

import odlrecon as orc


def test_the_likelihood_is_poissons_and_always_finite(emission_scan):
    A, counts = emission_scan
    f, x = orc.PoissonLikelihood(A, counts, 0.7), A.domain.one()
    log_pmf = [scipy.stats.poisson.logpmf(counts, A(z).data + 0.7).sum() for z in (x, 2 * x)]
    assert f(x) - f(2 * x) == pytest.approx(log_pmf[1] - log_pmf[0])
    bare = orc.PoissonLikelihood(A, counts)
    assert np.isfinite([bare(0 * x), bare(-x), bare.gradient(0 * x).norm()]).all()
    assert orc.check_gradient(bare, -x)
