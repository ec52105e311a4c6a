"""Objects that exceed the grid."""

import json

import numpy as np
import odl
import pytest

import odlrecon as orc
from tests.helpers import beam, blobs, distance, turn

DISC = orc.phantoms.disc
ZOOM = orc.Projector(orc.image_space((16, 16), 2), beam("parallel", turn(40, 180), 44, 2))
ZOOM_Y = orc.simulate.line_integrals(ZOOM, blobs())
METHODS = {"tv": orc.tv, "pwls": lambda A, y, **k: orc.pwls(A, y, None, **k), "pocs": orc.pocs_tv}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "phantom",
    [
        DISC(32, value=0.02),
        DISC(32, value=0.02, center=(5, -3)),
        orc.phantoms.ellipse((36, 22), value=0.02),
    ],
)
def test_an_object_twice_as_wide_as_the_detector(method, phantom):
    A = orc.Projector(orc.image_space((32, 32)), beam("flat", turn(60), 32))
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, phantom), 1e6, seed=0)
    result = METHODS[method](A, y)
    np.testing.assert_allclose(result.image[DISC(15).image(A.domain) == 1], 0.02, rtol=0.1)
    assert min(result.parameters["enclosing_shape"]) > 44


def test_a_deep_zoom_keeps_the_far_parts_coarse():
    space = odl.uniform_discr([10, 20], [26, 36], (32, 32), dtype="float32")
    A = orc.Projector(space, beam("parallel", turn(300, 180), 420, 0.5))
    head = orc.phantoms.shepp_logan(200, value=0.05)
    result = orc.tv(A, orc.simulate.line_integrals(A, head))
    assert result.parameters["enclosing_shape"][1] > 360
    assert distance(result, head.image(space)) < 0.03


def test_a_phantom_that_was_cut_off_at_the_grid_is_left_so():
    geometry = orc.cone_beam(turn(24), (24, 10), 8, source_origin=120, source_detector=240)
    A = orc.Projector(orc.image_space((20, 20, 10), 4), geometry)
    y = A(blobs().image(A.domain))
    result = orc.pwls(A, y, None)
    assert result.parameters["enclosing_shape"] is None
    np.testing.assert_array_equal(result, orc.pwls(A, y, None, enclose=False))


def test_so_is_a_noisy_one_that_fills_the_grid_and_the_detector():
    A = orc.Projector(orc.image_space((48, 48)), beam("parallel", turn(60, 180), 48))
    y = orc.simulate.transmission(A(0.02 * A.domain.one()), 1e4, seed=0)
    assert orc.pwls(A, y, None).parameters["enclosing_shape"] is None


def test_starts_bounds_and_callbacks_are_on_the_users_grid():
    upper, seen = np.full((16, 16), np.inf), []
    upper[3, 4] = 0.01
    result = orc.tv(
        ZOOM, ZOOM_Y, x0=np.full((16, 16), 0.02), bounds=(0, upper), callback=seen.append
    )
    assert result.image[3, 4] == pytest.approx(0.01) and result.space == ZOOM.domain
    assert len(seen) == result.n_iter and seen[-1].space == ZOOM.domain


def test_a_negative_object_needs_only_open_bounds():
    assert distance(orc.tv(ZOOM, -ZOOM_Y, bounds=None), -blobs().image(ZOOM.domain)) < 0.03


def test_the_noise_map_is_that_of_repeated_scans():
    def reconstruct(y, x0):
        return orc.pwls(ZOOM, y, None, 60, x0=x0, solver=orc.lbfgs, variant="projected", tol=1e-5)

    scans = [orc.simulate.transmission(ZOOM_Y, 1e4, seed=seed) for seed in range(13)]
    spread = np.std([reconstruct(y, None).image for y in scans[1:]], axis=0, ddof=1)
    maps = orc.noise_maps(reconstruct, scans[0], 1e4, n=12, seed=0)
    assert maps.std.mean() == pytest.approx(spread.mean(), rel=0.15)


@pytest.mark.parametrize("rows", [1, 2, 6])
def test_activity_beyond_the_last_slice_is_blurred_into_it(rows):
    geometry, blur = orc.parallel_beam(turn(24), (24, rows), 4), orc.Collimator(2, 0.03, 80)

    def camera(slices):
        space = orc.image_space((20, 20, slices), 4)
        return orc.SPECTProjector(
            space, geometry, attenuation=DISC(30, value=0.015).image(space), collimator=blur
        )

    long = camera(20)
    counts = long(DISC(30, value=5).image(long.domain))
    if rows > 2:
        with pytest.warns(orc.ReconstructionWarning, match="outside the image grid"):
            orc.mlem(orc.PoissonLikelihood(camera(rows), counts))
    image = orc.em_tv(camera(rows), counts, prefilter=None).image
    np.testing.assert_allclose(image[6:14, 6:14].mean(axis=(0, 1)), 5, rtol=0.05)


@pytest.mark.parametrize("method", ["tv", "pwls", "pocs-tv", "mlem", "em-tv"])
def test_the_command_zooms(command, method):
    np.save("scan.npy", 100 * ZOOM_Y if "em" in method else ZOOM_Y)
    scan = "scan.npy --arc 180 --det-spacing 2 --center 21.5"
    words = f"reconstruct {scan} -m {method} --size 16 --pixel-size 2".split()
    truth = blobs().image(ZOOM.domain).mean() * (100 if "em" in method else 1)
    status, _, errors = command(*words, "-o", "out.npy")
    assert (status, errors) == (0, "")
    assert np.load("out.npy").mean() == pytest.approx(truth, rel=0.03)
    with open("out.npy.json", encoding="utf-8") as record:
        assert min(json.load(record)["parameters"]["enclosing_shape"]) > 30
    assert command(*words, "-o", "bare.npy", "--no-enclose")[0] == 0
    assert np.load("bare.npy").mean() > 1.3 * truth


def test_the_command_reconstructs_a_slab_of_a_long_object(command):
    geometry = orc.cone_beam(turn(30), (40, 24), 4, source_origin=120, source_detector=240)
    A = orc.Projector(orc.image_space((40, 40, 24), 2), geometry)
    np.save("scan.npy", orc.simulate.line_integrals(A, DISC(30, value=0.02)))
    scanner = "--arc 360 --det-spacing 4 --source-origin 120 --source-detector 240 --center 19.5"
    assert (
        command(
            "reconstruct",
            "scan.npy",
            *scanner.split(),
            "--rows",
            "18:22",
            "-m",
            "pwls",
            "-o",
            "out.npy",
        )[0]
        == 0
    )
    np.testing.assert_allclose(
        np.load("out.npy")[12:28, 12:28].mean(axis=(0, 1)), [0.02] * 4, rtol=0.03
    )


@pytest.mark.slow
def test_the_dendrite_has_no_bright_rim(data_folder, tmp_path):
    from scipy.io import loadmat

    stored = loadmat(data_folder / "dendrite/RealDataDend.mat")
    np.save(tmp_path / "scan.npy", stored["sinoRD"].T)
    with pytest.warns(orc.ReconstructionWarning, match="truncated"):
        scan = orc.load(tmp_path / "scan.npy", angles=stored["anglesRad"], center=627.5)
    A = scan.projector(210)
    radius = np.hypot(*A.domain.meshgrid)

    def rim_over_sample(image):
        rings = [image[(radius >= r) & (radius < r + 6)].mean() for r in range(560, 880, 6)]
        return max(rings) / image[radius < 400].mean()

    assert rim_over_sample(orc.tv(A, scan.data).image) < 0.3
    assert rim_over_sample(orc.tv(A, scan.data, enclose=False).image) > 1


def test_arms_that_lie_wholly_beyond_the_field():
    A = orc.Projector(orc.image_space((40, 40), 2), beam("flat", turn(60), 40, 2))
    body = orc.phantoms.ellipse((28, 20), value=0.02)
    body += DISC(7, value=0.02, center=(44, 0)) + DISC(7, value=0.02, center=(-44, 0))
    image = orc.tv(A, orc.simulate.line_integrals(A, body)).image
    assert image.max() < 1.2 * 0.02
    assert image[12:28, 14:26].mean() == pytest.approx(0.02, rel=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_a_truncated_object_at_a_few_counts(seed):
    A = orc.SPECTProjector(orc.image_space((48, 48)), beam("parallel", turn(90), 48))
    counts = orc.simulate.emission(orc.simulate.line_integrals(A, DISC(48, value=0.25)), seed=seed)
    assert orc.em_tv(A, counts).image[10:38, 10:38].mean() == pytest.approx(0.25, rel=0.15)


def test_an_object_that_pokes_out_by_one_voxel():
    geometry = orc.cone_beam(turn(30), (32, 20), 2, source_origin=120, source_detector=240)
    A = orc.Projector(orc.image_space((24, 24, 12)), geometry)
    tall = orc.Projector(orc.image_space((24, 24, 14)), geometry)
    image = orc.tv(A, tall(DISC(10).image(tall.domain)).data).image
    np.testing.assert_allclose(image[8:16, 8:16].mean(axis=(0, 1)), 1, rtol=0.03)


FIELD = orc.Projector(orc.image_space((40, 40)), beam("parallel", turn(60, 180), 40))
BODY = orc.phantoms.ellipse((29, 25), value=0.02)


@pytest.mark.parametrize(
    "extra",
    [
        DISC(6, value=0.15, center=(4, -12)),
        orc.phantoms.ellipse((29, 25), value=0.04) + orc.phantoms.ellipse((27, 23.2), value=-0.04),
    ],
    ids=["a dense insert", "a skull"],
)
def test_truncated_views_keep_their_level_with(extra):
    image = orc.tv(FIELD, orc.simulate.line_integrals(FIELD, BODY + extra)).image
    assert image[10:30, 20:32].mean() == pytest.approx(0.02, rel=0.04)


@pytest.mark.slow
def test_a_flat_truncated_body_keeps_its_level_in_every_slice():
    """The hole flattens the shadows, so the first guess of the body's width is far too large."""
    cone = orc.cone_beam(turn(84), (41, 41), 1.35, source_origin=214, source_detector=415)
    fine = orc.Projector(orc.image_space((76, 76, 36), 0.6), cone)
    A = orc.Projector(orc.image_space((30, 30, 30), 0.9), cone)

    def body(space):
        x, y, z = space.meshgrid
        image = 1.0 * ((x**2 + y**2) / 21.4**2 + (z / 9.4) ** 2 < 1)
        for value, a, b in [(0.37, 0, -10.8), (-0.24, 9.3, 5.1), (-1, -9.2, 5.3)]:
            image += value * ((x - a) ** 2 + (y - b) ** 2 + z**2 < 5.4**2)
        return 0.07 * image

    image = orc.tv(A, fine @ body(fine.domain)).image
    np.testing.assert_allclose(image[13:17, 12:16, 9:21].mean(axis=(0, 1)), 0.07, rtol=0.1)


def test_an_uneven_object_that_never_shows_air_is_warned_of():
    lungs = sum((DISC(11, value=-0.017, center=(x, 0)) for x in (-12, 12)), BODY)
    with pytest.warns(orc.ReconstructionWarning, match="level is uncertain"):
        orc.tv(FIELD, orc.simulate.line_integrals(FIELD, lungs))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_small_object_that_leaves_the_detector_in_some_views(sign):
    small = DISC(9, value=0.02 * sign, center=(3, -17))
    y = orc.simulate.line_integrals(FIELD, small)
    assert distance(orc.tv(FIELD, y, bounds=None), small.image(FIELD.domain)) < 0.1
    with pytest.warns(orc.ReconstructionWarning, match="truncated"):
        assert orc.fbp(FIELD, y).parameters["pad"]


def test_minus_the_data_give_minus_the_image():
    y = orc.simulate.line_integrals(FIELD, BODY)
    plus, minus = (orc.tv(FIELD, sign * y, bounds=None).image for sign in (1, -1))
    assert distance(-minus, plus) < 0.01
