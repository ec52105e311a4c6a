import imageio.v3 as iio
import numpy as np
import pytest
import tifffile

import odlrecon as orc
from tests.helpers import turn
from tests.sinograms import FAN, sinogram

pytestmark = pytest.mark.usefixtures("scratch")


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("name", ["scan.npy", "scan.TIF", "scan.png"])
@pytest.mark.parametrize("views", [{"arc": 2 * np.pi}, {"angles": turn(60)}])
def test_bare_sinograms(name, transposed, views):
    y = np.round(30000 * sinogram("flat")).astype(np.uint16)
    write = {"npy": np.save, "TIF": tifffile.imwrite, "png": iio.imwrite}[name[-3:]]
    write(name, y.T if transposed else y)
    np.testing.assert_array_equal(orc.load(name, **views, **FAN).data, y)


def test_names_that_only_contain_a_role_have_none():
    others = {"numAngles": 60, "refImage": np.ones((96, 96)), "dTheta": 6.0}
    np.savez("scan.npz", sino=sinogram(), anglesRad=turn(60), **others)
    np.testing.assert_allclose(orc.load("scan.npz").data, sinogram(), atol=1e-6)
