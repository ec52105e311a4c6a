import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import beam, turn


def test_parker_weights_count_each_line_once():
    A = orc.Projector(
        orc.image_space((8, 8)), beam("curved", turn(440, 220), 41, 150 * np.deg2rad(0.5))
    )
    weights = orc.parker_weights(A)
    for view in range(0, 440, 7):
        for cell in range(41):
            opposites = [
                v for v in view + 360 - 2 * (cell - 20) + np.array([0, -720]) if 0 <= v < 440
            ]
            assert weights[view, cell] + weights[opposites, 40 - cell].sum() == pytest.approx(
                1, abs=1e-5
            )
