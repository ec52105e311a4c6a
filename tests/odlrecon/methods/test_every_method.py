import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import beam, turn

METHODS = {
    "fbp": orc.fbp,
    "tv": orc.tv,
    "pocs_tv": orc.pocs_tv,
    "mlem": lambda A, y: orc.mlem(orc.PoissonLikelihood(A, y), n_iter=15),
    "em_tv": orc.em_tv,
    "pwls": lambda A, y: orc.pwls(A, y, np.exp(-y)),
    "spir": lambda A, y: orc.spir(A, y, orc.fbp(A, 0.8 * y)),
    "piccs": lambda A, y: orc.piccs(A, y, orc.fbp(A, 0.8 * y)),
}


@pytest.mark.parametrize("pixel", [0.1, 1, 3])
@pytest.mark.parametrize("name", METHODS)
def test_a_disc_comes_back_flat_and_true(name, pixel):
    A = orc.Projector(orc.image_space((64, 64), pixel), beam("flat", turn(90), 80, unit=pixel))
    centre = (3 * pixel, -2 * pixel)
    y = orc.simulate.line_integrals(A, orc.phantoms.disc(22 * pixel, value=0.02, center=centre))
    inside = orc.phantoms.disc(17 * pixel, center=centre).image(A.domain) == 1
    values = METHODS[name](A, y).image[inside] / 0.02
    assert abs(values.mean() - 1) < 0.01
    assert np.std(values) < 0.01
