import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odlrecon as orc
from tests.helpers import beam, blobs, turn

A = orc.Projector(orc.image_space((64, 64), 1.2), beam("flat", turn(90), 96))
CLEAN = orc.simulate.line_integrals(A, blobs())


@given(st.floats(0.005, 0.3), st.integers(0, 99))
def test_white_noise_is_measured(sigma, seed):
    y = CLEAN + np.random.default_rng(seed).normal(0, sigma, CLEAN.shape)
    assert orc.noise_level(y) == pytest.approx(sigma, rel=0.12)


def test_weights_give_the_noise_of_the_weighted_residual():
    weights = 1e4 * np.exp(-3 * CLEAN)
    y = CLEAN + 2 * np.random.default_rng(0).normal(size=CLEAN.shape) / np.sqrt(weights)
    y[:, 40:44], weights[:, 40:44] = np.nan, 0
    assert orc.noise_level(y, weights=weights) == pytest.approx(2, rel=0.12)


def test_small_arrays_are_not_underrated():
    found = [orc.noise_level(np.random.default_rng(n).normal(size=(30, 36))) for n in range(20)]
    assert np.mean(found) == pytest.approx(1, abs=0.04)


def test_data_without_neighbours_are_refused():
    with pytest.raises(orc.InputError, match="five neighbours"):
        orc.noise_level(CLEAN, weights=np.indices(CLEAN.shape).sum(0) % 2)
