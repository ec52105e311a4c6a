import h5py
import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import distance, turn
from tests.sinograms import sinogram

pytestmark = pytest.mark.usefixtures("scratch")


def write_exchange(counts, flat, dark, name="scan.h5"):
    with h5py.File(name, "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts, np.arange(60) * 6.0
        file["exchange/data_white"], file["exchange/data_dark"] = [flat, flat], [dark]


@pytest.fixture
def frames():
    """Counts (view, row, column), a flat and a dark, and the line integrals behind them."""
    y = sinogram()[:, None] * np.array([1, 0.5, 0.8])[:, None]
    flat, dark = np.random.default_rng(0).uniform(900, 1100, (3, 96)), np.full((3, 96), 50.0)
    return dark + (flat - dark) * np.exp(-y), flat, dark, y.swapaxes(1, 2)


def test_dxchange(frames):
    write_exchange(*frames[:3])
    scan = orc.load("scan.h5")
    assert distance(scan.data, frames[3]) < 1e-5
    np.testing.assert_allclose(scan.geometry.angles, turn(60))
    assert distance(orc.load("scan.h5", rows=1, every=7).data, frames[3][::7, :, 1]) < 1e-5
    assert scan.projector().domain.shape == (96, 96, 3)
    assert scan.projector(48).domain.cell_sides.tolist() == [2, 2, 1]


def test_unusable_rays_get_zero_weight_and_are_counted(frames):
    counts, flat, dark, y = frames
    counts[3, 0, 10:14] = [0, -5, np.nan, np.inf]
    counts[:, 1, 40], flat[2, 50] = 0, 20
    write_exchange(counts, flat, dark)
    with pytest.warns(orc.ReconstructionWarning, match="124 of"):
        scan = orc.load("scan.h5")
    assert np.sum(scan.weights == 0) == 124
    assert not scan.weights[:, 40, 1].any()
    assert distance(scan.data, y) < 2e-3
