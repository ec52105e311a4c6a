import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import random


def test_a_users_mistakes_are_named_and_harmless():
    space = orc.image_space((6, 5), 0.5)
    x = random(space)
    with pytest.raises(orc.InputError, match="Sum it"):
        orc.functional(space, np.square, np.square)(x)
    with pytest.raises(orc.InputError, match=r"gradient returns has shape \(5, 5\)"):
        orc.functional(space, np.sum, lambda x: np.diff(x, axis=0)).gradient(x)
    with pytest.raises(AssertionError, match=r"factor: 0\.5"):
        orc.check_gradient(orc.functional(space, lambda x: np.sum(x**2), lambda x: x))
    orc.linear_operator(space, space, lambda x: x.__imul__(2), lambda y: 2 * y)(x)
    np.testing.assert_array_equal(x, random(space))
