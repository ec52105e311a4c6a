import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import turn


@pytest.mark.parametrize("potential", [orc.Quadratic(), orc.Hyperbola(2e-4)])
def test_twenty_passes_come_within_2_hu(potential):
    A = orc.Projector(
        orc.image_space((96, 96), 4.2),
        orc.fan_beam(turn(156, 228), 222, 4.1, source_origin=541, source_detector=949, curved=True),
    )
    y = orc.simulate.transmission(
        orc.simulate.line_integrals(A, orc.phantoms.thorax()), 1e6, seed=0
    )
    results = [
        orc.pwls(A, y, np.exp(-y), potential=potential, **options)
        for options in ({}, {"solver": orc.lbfgs})
    ]
    assert results[0].n_iter == 20
    assert orc.metrics.rmse(*results) < 2 * 0.02 / 1000
