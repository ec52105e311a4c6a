import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import distance
from tests.sinograms import sinogram

pytestmark = pytest.mark.usefixtures("scratch")


@pytest.mark.parametrize("transposed", [False, True])
def test_intensities_are_recognised(transposed):
    counts = 4000 * np.exp(-sinogram())
    np.save("scan.npy", counts.T if transposed else counts)
    scan = orc.load("scan.npy", arc=2 * np.pi)
    assert distance(scan.data, sinogram()) < 1e-5
    assert "found" in scan.notes["values"]


def test_bright_borders_that_are_not_level_are_doubted():
    u = np.arange(96) - 47.5
    pipe = np.sqrt(70**2 - u**2) - np.sqrt(50**2 - u**2)  # wider than the detector
    np.save("scan.npy", np.tile(0.02 * pipe, (60, 1)))
    with pytest.warns(orc.ReconstructionWarning) as caught:
        orc.load("scan.npy", arc=2 * np.pi, center=47.5)
    assert any("--no-intensity" in str(warning.message) for warning in caught)


def test_a_small_object_outside_the_middle_row_shows_that_these_are_readings():
    y = sinogram()[..., None] * (np.arange(16) < 3)
    np.save("scan.npy", 4000 * np.exp(-y))
    assert distance(orc.load("scan.npy", arc=2 * np.pi).data, y) < 1e-5


def test_intensities_take_their_air_level_from_the_borders():
    np.save("scan.npy", 4000 * np.exp(-sinogram()))
    assert distance(orc.load("scan.npy", arc=2 * np.pi, intensity=True).data, sinogram()) < 1e-5
