import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odlrecon as orc
from tests.helpers import distance, random


@given(
    shape=st.lists(st.integers(1, 6), min_size=1, max_size=4), eps=st.sampled_from([0, 1e-8, 0.3])
)
def test_total_variation_is_equation_2_8(shape, eps):
    space = orc.image_space(shape, 0.37, dtype="float64")
    x = random(space)
    squares = sum(np.diff(x, axis=a, prepend=x.take([0], a)) ** 2 for a in range(x.ndim))
    assert orc.TotalVariation(space, eps=eps)(x) == pytest.approx(np.sqrt(squares + eps).sum())


@pytest.mark.parametrize("factor", [1e-12, 1000])
def test_default_total_variation_scales_with_the_image(factor):
    f = orc.TotalVariation(orc.image_space((12, 9)))
    x = orc.phantoms.disc(3).image(f.domain)
    assert f(factor * x) == pytest.approx(factor * f(x), rel=1e-5, abs=0)
    assert distance(f.gradient(factor * x), f.gradient(x)) < 1e-5
    assert f(f.domain.one()) == f.gradient(f.domain.one()).norm() == 0


def test_total_variation_proximal_of_a_step():
    """Each plateau moves by the step size over its length."""
    f = orc.TotalVariation(orc.image_space((10,), 0.5, dtype="float64"), eps=0)
    found = f.proximal(0.2)([0] * 4 + [1] * 6).data
    np.testing.assert_allclose(found, [0.4 / 4] * 4 + [1 - 0.4 / 6] * 6, atol=1e-3)
