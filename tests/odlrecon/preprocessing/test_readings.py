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
    with pytest.warns(orc.ReconstructionWarning, match="read as intensities"):
        assert distance(orc.load("scan.npy", arc=2 * np.pi).data, sinogram()) < 1e-5


def test_intensities_take_their_air_level_from_the_borders():
    np.save("scan.npy", 4000 * np.exp(-sinogram()))
    assert distance(orc.load("scan.npy", arc=2 * np.pi, intensity=True).data, sinogram()) < 1e-5
