import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import beam, blobs, distance, random, turn

PLANE = orc.image_space((24, 20), (1.5, 2))
CONE = {"source_origin": 120, "source_detector": 240}


@pytest.mark.parametrize("views", [turn(60), turn(9, 180), turn(30, 70)])
@pytest.mark.parametrize("kind", ["parallel", "flat", "curved"])
@pytest.mark.parametrize("photons", [1e6, 1e3])
def test_the_grid_holds_the_object_and_is_left_alone_if_it_did(kind, views, photons):
    A = orc.Projector(PLANE, beam(kind, views))
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, blobs()), photons, seed=0)
    B = orc.enclosing(A, y)
    assert np.all(B.domain.min_pt <= [-27, -32]) and np.all(B.domain.max_pt >= [33, 28])
    assert np.all(B.domain.max_pt - B.domain.min_pt < 90)
    assert orc.enclosing(B, y) is B
    x = PLANE.element(random(PLANE))  # the old pixels are among the new ones
    assert distance(B(orc.resample(x, B.domain)), A(x)) < 1e-5


def test_a_truncated_disc_is_continued_to_its_radius():
    A = orc.Projector(orc.image_space((32, 32)), beam("parallel", turn(40, 180), 32))
    y = orc.simulate.line_integrals(A, orc.phantoms.disc(32, value=0.02))
    B = orc.enclosing(A, y)
    np.testing.assert_allclose(B.domain.max_pt, 35, atol=3)
    result = orc.lbfgs(orc.LeastSquares(B, y) + 0.02 * orc.TotalVariation(B.domain))
    assert orc.resample(result, orc.image_space((20, 20))).data.mean() == pytest.approx(
        0.02, rel=0.1
    )


@pytest.mark.parametrize("pitch", [0, 12])
def test_every_ray_of_a_cone_stays_within_a_long_object(pitch):
    geometry = orc.cone_beam(turn(30), (24, 6), 8, det_offset=(0, 10), pitch=pitch, **CONE)
    A = orc.Projector(orc.image_space((20, 20, 6), 4), geometry)
    y = orc.simulate.line_integrals(A, blobs())
    B, tall = orc.enclosing(A, y), orc.Projector(orc.image_space((20, 20, 30), 4), geometry)
    assert B.domain.shape[:2] == (20, 20) and B.domain.shape[2] < 15
    assert distance(B(blobs().image(B.domain)), tall(blobs().image(tall.domain))) < 1e-4


def test_masks_and_gains_come_along():
    A = orc.Projector(orc.image_space((8, 6), 4, dtype="float64"), beam("flat", turn(12), 24, 4))
    gains, mask = (
        A.range.element(random(A.range)),
        A.domain.element(np.round(random(A.domain) - 0.2)),
    )
    composed = gains @ A @ mask
    B = orc.enclosing(composed, gains.data * orc.simulate.line_integrals(A, blobs()))
    x = A.domain.element(random(A.domain, 1))
    assert B.domain.size > 4 * A.domain.size
    assert distance(B(orc.resample(x, B.domain)), composed(x)) < 1e-9
    assert orc.check_adjoint(B)


def test_rays_of_no_weight_are_no_evidence():
    A = orc.Projector(orc.image_space((48, 48), 1.5), beam("parallel", turn(30), 120))
    y, weights = orc.simulate.line_integrals(A, blobs()), np.ones(A.range.shape)
    y[:, 4:12], weights[:, 4:12] = 2, 0
    assert orc.enclosing(A, y, weights=weights) is A
    assert orc.enclosing(A, y) is not A


def test_resampling_keeps_a_ramp_and_the_total():
    coarse, fine = orc.image_space((6, 4), (2, 3)), orc.image_space((18, 8), (2 / 3, 1.5))
    ramp = lambda space: space.element(lambda x: 2 * x[0] - x[1] + 20)  # noqa: E731
    np.testing.assert_allclose(orc.resample(ramp(fine), coarse).data, ramp(coarse).data, rtol=1e-5)
    inner = np.s_[1:-1, 1:-1]
    found = orc.resample(ramp(coarse), ramp(fine)).data
    np.testing.assert_allclose(found[inner], ramp(fine).data[inner], rtol=1e-5)
    wide = orc.resample(ramp(fine), orc.image_space((5, 5), 3.7))
    assert wide.data.sum() * 3.7**2 == pytest.approx(20 * 12 * 12, rel=1e-5)
    with pytest.raises(orc.InputError, match="does not know its grid"):
        orc.resample(np.ones((6, 4)), fine)


@pytest.mark.parametrize("share", [0.05, 0.2, 0.5])
def test_noise_in_a_few_scattered_rays_is_not_matter(share):
    A = orc.Projector(orc.image_space((40, 40), 2), beam("parallel", turn(60, 180), 60, 2))
    exact = orc.simulate.line_integrals(A, blobs())
    for seed in range(8):
        weights = np.random.default_rng(seed).random(exact.shape) < share
        assert (
            orc.enclosing(A, orc.simulate.transmission(exact, 2e3, seed=seed), weights=weights) is A
        )


def test_a_drifting_or_tilted_level_in_air_is_not_matter():
    A = orc.Projector(orc.image_space((40, 40), 2), beam("parallel", turn(60, 180), 70, 2))
    y = orc.simulate.line_integrals(A, blobs())
    drift, tilt = np.random.default_rng(0).normal(0, 0.02, (60, 1)), np.linspace(-0.03, 0.03, 70)
    assert orc.enclosing(A, y + drift * y.max()) is A
    assert orc.enclosing(A, y + tilt * y.max()) is A
