import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import beam, distance, random, turn

SPACE = orc.image_space((61, 81, 41), (2, 1.5, 2.5))
ANGLES = turn(8, start=10)
GEOMETRY = orc.parallel_beam(ANGLES, (101, 41), (2, 2.5))
TOWARDS = np.column_stack([-np.sin(ANGLES), np.cos(ANGLES)])
PLACE = np.array([20, -15])


@pytest.fixture(scope="module")
def point():
    x = np.zeros(SPACE.shape)
    x[40, 30, 20] = 1
    return x


def test_a_point_loses_counts_along_its_path_to_the_camera(point):
    mu = orc.phantoms.disc(55, value=0.015).image(SPACE)
    seen, plain = (
        orc.SPECTProjector(SPACE, GEOMETRY, attenuation=a)(point).data for a in (mu, None)
    )
    ahead = TOWARDS @ PLACE
    path = np.sqrt(55**2 - PLACE @ PLACE + ahead**2) - ahead
    np.testing.assert_allclose(
        seen.sum(axis=(1, 2)) / plain.sum(axis=(1, 2)), np.exp(-0.015 * path), rtol=0.01
    )


def test_only_views_through_an_absorber_lose_counts(point):
    geometry = orc.parallel_beam(turn(4), (101, 41), (2, 2.5))
    mu = orc.phantoms.box((8, 6), value=0.05, center=(20, 30)).image(SPACE)
    totals = orc.SPECTProjector(SPACE, geometry, attenuation=mu)(point).data.sum(axis=(1, 2))
    np.testing.assert_allclose(totals / totals[2], [np.exp(-0.6), 1, 1, 1], rtol=0.02)


@pytest.mark.parametrize(
    "collimator", [orc.Collimator(1.5, 0.03, 120), orc.Collimator(0, 0.02, 60 + 20 * np.arange(8))]
)
def test_the_blur_grows_with_depth(point, collimator):
    def variances(A):
        data = A(point).data
        for profile, step in ((data.sum(axis=2), 2), (data.sum(axis=1), 2.5)):
            u, mass = step * np.arange(profile.shape[1]), profile.sum(axis=1, dtype=float)
            yield profile @ u**2 / mass - (profile @ u / mass) ** 2

    A, plain = (
        orc.SPECTProjector(SPACE, GEOMETRY, collimator=collimator),
        orc.Projector(SPACE, GEOMETRY),
    )
    expected = collimator.sigma0 + collimator.slope * (collimator.radius - TOWARDS @ PLACE)
    for blurred, sharp in zip(variances(A), variances(plain), strict=True):
        np.testing.assert_allclose(np.sqrt(blurred - sharp), expected, rtol=0.01)
    assert A(point).data.sum() == pytest.approx(plain(point).data.sum(), rel=1e-5)
    assert distance(A.subset([2, 5])(point), A(point).data[[2, 5]]) < 1e-6


def test_with_no_loss_and_no_blur_it_is_the_projector():
    x, plain = random(SPACE), orc.Projector(SPACE, GEOMETRY)
    A = orc.SPECTProjector(SPACE, GEOMETRY, attenuation=0 * x, collimator=orc.Collimator(0, 0, 100))
    assert distance(A(x), plain(x)) < 1e-5


def test_bad_models_are_refused():
    mu = orc.phantoms.disc(55, value=0.015).image(SPACE)
    for options, message in [
        ({"attenuation": mu[1:]}, "another grid"),
        ({"attenuation": orc.image_space(SPACE.shape, 4).element(mu)}, "another grid"),
        ({"attenuation": orc.to_hu(mu, 0.015)}, "HU"),
        ({"attenuation": orc.to_hu(mu, 0.015) + 1000}, "HU"),
        ({"collimator": orc.Collimator(1, 0.02, [100, 110])}, "2 radii for 8 views"),
        ({"collimator": orc.Collimator(1, 16, 100)}, "units"),
    ]:
        with pytest.raises(orc.InputError, match=message):
            orc.SPECTProjector(SPACE, GEOMETRY, **options)
    with pytest.warns(orc.ReconstructionWarning, match="1/cm"):
        orc.SPECTProjector(SPACE, GEOMETRY, attenuation=10 * mu)
    with pytest.raises(orc.InputError, match="parallel"):
        orc.SPECTProjector(orc.image_space((8, 8)), beam("flat", ANGLES))


@pytest.mark.parametrize("energy", [70, 140, 364])
def test_a_point_is_as_wide_as_the_data_sheet_says(energy):
    space = orc.image_space((1, 1, 61), 1.0, dtype="float64")
    blur = orc.Collimator.from_holes(2.5, 40, 120, energy=energy, intrinsic_fwhm=4)
    A = orc.SPECTProjector(space, orc.parallel_beam([0.0], (61, 61), 1.0), collimator=blur)
    frame = (A @ np.eye(61)[None, 30:31])[0]
    length = 40 - 2 / orc.materials.attenuation("lead", energy)
    fwhm = np.hypot(2.5 * (length + 120) / length, 4)
    for profile in (frame.sum(0), frame.sum(1)):
        sigma = np.sqrt(np.average((np.arange(61) - 30) ** 2, weights=profile))
        assert 2.355 * sigma == pytest.approx(fwhm, rel=0.01)


def test_a_camera_inside_the_body_is_warned_of():
    space, geometry = orc.image_space((64, 64), 7), orc.parallel_beam(ANGLES, 64, 7)
    x, y = space.meshgrid
    body = np.hypot(x / 150, y / 90) < 1
    couch = (abs(x) < 220) & (abs(y + 98) < 10)
    mu = 0.015 * (body | couch) + np.random.default_rng(0).normal(0, 0.002, space.shape)
    contour = np.hypot(*(TOWARDS * [150, 90]).T)

    def build(radius):
        orc.SPECTProjector(space, geometry, attenuation=mu, collimator=orc.Collimator(1, 0, radius))

    build(contour)
    for radius in (contour / 10, 110):
        with pytest.warns(orc.ReconstructionWarning, match="inside the body"):
            build(radius)
