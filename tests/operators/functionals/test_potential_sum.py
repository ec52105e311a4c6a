import numpy as np
import odl
import pytest

import odlrecon as orc
from tests.helpers import random


def test_a_potential_sums_over_a_gradient():
    space = orc.image_space((6, 5), 0.5, dtype="float64")
    gradient, x = odl.Gradient(space, pad_mode="symmetric"), random(space)
    f = orc.PotentialSum(gradient.range, orc.Quadratic()) @ gradient
    assert f(x) == pytest.approx(sum(np.sum((np.diff(x, axis=a) / 0.5) ** 2) / 2 for a in (0, 1)))
    assert orc.check_gradient(f)
