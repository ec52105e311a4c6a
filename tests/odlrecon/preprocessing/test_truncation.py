import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import blobs
from tests.sinograms import sinogram

pytestmark = pytest.mark.usefixtures("scratch")


def test_truncated_views_are_warned_of_and_padded():
    np.save("scan.npy", sinogram()[:, 24:-24])
    with pytest.warns(orc.ReconstructionWarning, match="truncated"):
        scan = orc.load("scan.npy", arc=2 * np.pi)
    A = scan.projector()
    with pytest.warns(orc.ReconstructionWarning, match="truncated"):
        padded = orc.fbp(A, scan.data)
    field, truth = orc.phantoms.disc(22).image(A.domain) == 1, blobs().image(A.domain)
    errors = [
        orc.metrics.rmse(x, truth, mask=field)
        for x in (padded, orc.FilteredBackProjection(A)(scan.data))
    ]
    assert errors[0] < 0.5 * errors[1]
