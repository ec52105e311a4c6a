import numpy as np
import pytest
from scipy.signal import lfilter

from odlrecon.analysis.sampling.mixing import mixing_of


def noise(draws, pixels):
    return np.random.default_rng(0).normal(size=(4, draws, pixels))


def test_independent_draws_pass_however_many_pixels_there_are():
    assert mixing_of(noise(50, 20_000)).is_mixed


@pytest.mark.parametrize("fault", ["offset", "drift"])
def test_one_bad_pixel_among_many_is_found(fault):
    chains = noise(50, 1000)
    chains[..., 7] += np.arange(4)[:, None] if fault == "offset" else np.linspace(0, 5, 50)
    mixing = mixing_of(chains)
    assert not mixing.is_mixed
    assert mixing.r_hat.argmax() == 7


def test_the_effective_sample_size_is_that_of_an_autoregression():
    ess = mixing_of(lfilter([1], [1, -0.8], noise(1000, 200), axis=1)).ess
    assert 1 / np.mean(1 / ess) == pytest.approx(4000 * 0.2 / 1.8, rel=0.1)
