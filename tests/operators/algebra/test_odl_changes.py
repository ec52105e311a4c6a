import numpy as np
import odl
import pytest

import odlrecon as orc
from tests.helpers import random, turn


@pytest.mark.parametrize("n", [1, 2, 7, 3000])
def test_a_power_of_any_height(n):
    space = odl.rn(2)
    step = odl.IdentityOperator(space) + space.one()
    assert (step**n)([0, 5]).data.tolist() == [n, 5 + n]


@pytest.mark.parametrize("index", [np.s_[::3], np.s_[2:9, 4:, 1:5]])
def test_a_curved_cone_beam_can_be_sliced(index):
    space = orc.image_space((8, 8, 6))
    whole = orc.cone_beam(turn(21), (20, 8), 2, source_origin=50, source_detector=90, curved=True)
    x = random(space)
    expected = orc.Projector(space, whole)(x).data[index]
    np.testing.assert_allclose(orc.Projector(space, whole[index])(x).data, expected, atol=1e-4)
