import numpy as np
import pytest
import scipy.io

import odlrecon as orc
from tests.helpers import blobs, distance
from tests.sinograms import SPACE, sinogram

pytestmark = pytest.mark.usefixtures("scratch")


def test_helsinki_struct():
    y = sinogram("flat")
    parameters = {"angles": np.arange(60) * 6.0, "pixelSize": 0.1, "pixelSizePost": 1.5}
    parameters |= {"distanceSourceOrigin": "150", "distanceSourceDetector": 225}
    scipy.io.savemat("scan.mat", {"CtDataFull": {"sinogram": y, "parameters": parameters}})
    scan = orc.load("scan.mat")
    assert distance(scan.projector()(blobs().image(SPACE)), y) < 0.01
    assert orc.load("scan.mat", source_origin=100).geometry.src_radius == 100
