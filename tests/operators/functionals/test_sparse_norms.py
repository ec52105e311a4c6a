import numpy as np
import odl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import odlrecon as orc
from tests.helpers import distance, random

SPACE = orc.image_space((4, 3), (0.5, 3), dtype="float64")
fields = arrays(float, (3, 4, 3), elements=st.floats(-5, 5).map(lambda v: round(v, 3)))


@given(fields)
def test_values_are_plain_sums(x):
    assert orc.L1Norm(SPACE**3)(x) == pytest.approx(np.abs(x).sum())
    assert orc.L1Norm(SPACE**3, eps=2)(x) == pytest.approx(np.sqrt(x**2 + 2).sum())
    assert orc.GroupL1Norm(SPACE**3)(x) == pytest.approx(np.linalg.norm(x, axis=0).sum())
    assert orc.GroupL1Norm(SPACE**3, eps=2)(x) == pytest.approx(np.sqrt((x**2).sum(0) + 2).sum())
    assert orc.L1Norm(SPACE.complex_space)(x[0] + 1j * x[1]) == pytest.approx(
        np.hypot(*x[:2]).sum()
    )


@given(fields, st.floats(0.01, 5))
def test_proximals_are_soft_thresholds(x, sigma):
    step = sigma / SPACE.cell_volume
    found = orc.L1Norm(SPACE**3).proximal(sigma)(x)
    np.testing.assert_allclose(found, np.sign(x) * np.maximum(abs(x) - step, 0), atol=1e-12)
    length = np.linalg.norm(x, axis=0)
    found = orc.GroupL1Norm(SPACE**3).proximal(sigma)(x)
    np.testing.assert_allclose(found, x * (1 - step / np.maximum(length, step)), atol=1e-12)


@pytest.mark.parametrize(
    "f",
    [
        orc.L1Norm(SPACE, eps=0.3),
        orc.GroupL1Norm(SPACE**2, eps=0.3),
        orc.LeastSquares(odl.IdentityOperator(SPACE), random(SPACE, 2), random(SPACE, 3)),
        orc.PoissonLikelihood(odl.IdentityOperator(SPACE), 3 * random(SPACE, 2), 0.2),
        orc.TransmissionLikelihood(odl.IdentityOperator(SPACE), 3 * random(SPACE, 2), 9),
    ],
    ids=repr,
)
def test_the_conjugate_meets_fenchels_equality(f):
    x = f.domain.element(random(f.domain))
    p = f.gradient(x)
    assert f(x) + f.convex_conj(p) == pytest.approx(x.inner(p))
    assert distance(f.convex_conj.proximal(0.7)(p + 0.7 * x), p) < 1e-6


def test_group_l1_of_differences_is_tv():
    D, x = orc.Differences(SPACE), random(SPACE)
    np.testing.assert_array_equal((D @ x)[1], np.diff(x, axis=1, prepend=x[:, :1]))
    assert (orc.GroupL1Norm(D.range) @ D)(x) == pytest.approx(orc.TotalVariation(SPACE, eps=0)(x))
