import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import (
    KINDS,
    beam,
    distance,
    gaussian,
    gaussian_integrals,
    rays_by_odl,
    turn,
)


@pytest.mark.parametrize("kind", KINDS)
def test_closed_form_and_projected_phantoms_agree(kind):
    head = (orc.phantoms.shepp_logan(70) + orc.phantoms.box((9, 2), center=(5, 9))).moved(
        shift=(4, -3), rotation=0.4
    )
    A = orc.Projector(orc.image_space((40, 40), 2), beam(kind, turn(11)))
    fine = head.image(orc.image_space((400, 400), 0.2))
    exact = orc.simulate.line_integrals(A, head, oversample=16)
    assert distance(orc.simulate.line_integrals(A, fine), exact) < 0.005


def test_an_image_is_projected_on_a_finer_grid():
    A = orc.Projector(orc.image_space((40, 40), 2), beam("flat", turn(11)))
    x, exact = (
        gaussian(A.domain, (5, 3), 6),
        gaussian_integrals(*rays_by_odl(A.geometry), (5, 3), 6),
    )
    assert distance(orc.simulate.line_integrals(A, x), exact) < 0.5 * distance(A(x), exact)


def test_the_head_is_upright():
    head = orc.phantoms.shepp_logan(100).image(orc.image_space((100, 100)))
    assert (head[50, 67], head[50, 32]) == pytest.approx((0.3, 0.2))


def test_counts_are_poisson_and_seeded():
    y = np.full(100_000, 2.0)
    counts = orc.simulate.counts(y, 500, electronic_noise=5, seed=1)
    assert (counts.mean(), counts.var()) == pytest.approx((67.67, 92.67), rel=0.02)
    np.testing.assert_array_equal(*(orc.simulate.transmission(y, 9, seed=2) for _ in range(2)))
    with pytest.warns(orc.ReconstructionWarning, match="no photon gets through"):
        assert np.isfinite(orc.simulate.transmission(y * 50, 9, seed=2)).all()
    with pytest.raises(orc.InputError, match="photons"):
        orc.simulate.counts(y, 0)


def test_a_camera_keeps_its_attenuation():
    space, disc = orc.image_space((32, 32), 8), orc.phantoms.disc(100)
    geometry = orc.parallel_beam(turn(5), 33, 4)
    A = orc.SPECTProjector(space, geometry, attenuation=0.0154 * disc.image(space))
    central = orc.simulate.line_integrals(A, disc)[:, 16]
    np.testing.assert_allclose(central, (1 - np.exp(-0.0154 * 200)) / 0.0154, rtol=0.03)
