import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odlrecon as orc
from tests.helpers import random

SPACE = orc.image_space((5, 4), dtype="float64")


@given(st.floats(0, 4), st.floats(0, 1), st.integers(0, 99))
def test_the_value_follows_the_formula(gamma, eps, seed):
    x, expected = random(SPACE, seed), 0
    for j, k in itertools.combinations(np.ndindex(x.shape), 2):
        if (length := math.dist(j, k)) < 1.5:
            d = x[j] - x[k]
            expected += d**2 / (x[j] + x[k] + gamma * abs(d) + eps) / length
    assert orc.RelativeDifference(SPACE, gamma=gamma, eps=eps)(x) == pytest.approx(expected)


def test_empty_pixels_are_no_trouble():
    f = orc.RelativeDifference(SPACE)
    assert f(SPACE.zero()) == 0
    assert np.isfinite(f.gradient(np.eye(5, 4))).all()


def test_the_guide_frees_its_edges():
    step = 1.0 + (np.indices(SPACE.shape)[0] > 2)
    plain = orc.RelativeDifference(SPACE)
    assert orc.RelativeDifference(SPACE, guide=-step)(step) == 0
    every_neighbour = orc.RelativeDifference(SPACE, guide=-step, n_similar=8)
    assert every_neighbour(step) == pytest.approx(plain(step))
    assert orc.RelativeDifference(SPACE, guide=-step)(np.indices(SPACE.shape)[1]) > 1
