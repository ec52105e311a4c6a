import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import odlrecon as orc
from tests.benchmarks.bench_penalties import on_a_ramp

SPACE = orc.image_space((12, 9), (1, 2), dtype="float64")
ROWS, COLUMNS = np.indices(SPACE.shape)


@settings(max_examples=6)
@given(st.floats(-3, 3), st.floats(-3, 3))
def test_a_plane_costs_nothing(a, b):
    assert orc.TGV(SPACE)(1 + a * ROWS + b * COLUMNS) < 1e-3


def test_a_step_costs_as_much_as_in_tv():
    assert orc.TGV(SPACE)(3.0 * (ROWS > 5)) == pytest.approx(3 * 9, rel=1e-3)


@pytest.mark.parametrize("ratio", [0.5, 1.5])
def test_a_kink_costs_the_ratio(ratio):
    assert orc.TGV(SPACE, ratio=ratio)(np.maximum(ROWS, 5)) == pytest.approx(9 * ratio, rel=1e-3)


@pytest.mark.slow
def test_it_beats_tv_on_a_ramp():
    of_tv, of_tgv = on_a_ramp(32, seed=0)
    assert of_tgv < 0.9 * of_tv
