import itertools

import numpy as np
import pytest

import odlrecon as orc
from tests.benchmarks.bench_reading import outcome
from tests.helpers import distance
from tests.sinograms import sinogram

pytestmark = pytest.mark.usefixtures("scratch")
NAMES = np.array(["view", "column", "row"])


@pytest.mark.slow
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize(
    "heights", [[1], np.ones(20), np.linspace(1, 0.2, 70)], ids=["1", "20", "70"]
)
def test_any_order_of_counts_is_found_or_can_be_given(order, heights):
    y = np.squeeze(stack := sinogram()[..., None] * heights)
    counts = (5000 * np.exp(-stack)).transpose(order)
    flat = np.full_like(counts, 5000).take(0, order.index(0))
    np.savez("scan.npz", counts=counts, blank=flat)
    assert distance(orc.load("scan.npz").data, y) < 1e-5
    scan = orc.load("scan.npz", axes=",".join(NAMES[list(order)]))
    assert (scan.data.shape, "given" in scan.notes["axes"]) == (y.shape, True)


def test_the_given_order_wins_over_the_data():
    np.save("scan.npy", sinogram())
    with pytest.warns(orc.ReconstructionWarning):
        assert orc.load("scan.npy", axes=["column", "view"], arc=3).data.shape == (96, 60)


def test_an_order_that_stays_in_doubt_is_not_passed_in_silence(scratch):
    assert outcome(233, scratch) != "wrong"  # few views, truncated, and several rows
