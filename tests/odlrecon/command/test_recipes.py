import numpy as np
import pytest
import tifffile

import odlrecon as orc
from odlrecon.studies.limited_angle import paper_projector
from tests.emission_files import write_interfile
from tests.helpers import distance, turn


def test_the_command_starts_pocs_tv_from_the_mirror(command):
    A = paper_projector(0, 3)
    truth = orc.phantoms.shepp_logan(200).image(A.domain)
    np.save("scan.npy", A(truth).data)
    flags = [
        "scan.npy",
        "-m",
        "pocs-tv",
        "--arc",
        150,
        "--det-spacing",
        216 / 85,
        "--source-origin",
        400,
        "--source-detector",
        800,
        "--size",
        85,
        "--pixel-size",
        200 / 85,
    ]
    for start in ("zero", "fbp", "symmetric"):
        assert command("reconstruct", *flags, "--start", start, "-o", f"{start}.npy")[0] == 0
    assert distance(np.load("symmetric.npy"), truth) < 0.8 * distance(np.load("zero.npy"), truth)


@pytest.mark.parametrize("method", ["spir", "piccs"])
def test_the_command_takes_a_prior(rods, command, method):
    _, y, prior, truth = rods
    np.save("scan.npy", y)
    orc.save("prior.tif", prior)
    flags = [
        "scan.npy",
        "-m",
        method,
        "--arc",
        360,
        "--det-spacing",
        1.552,
        "--source-origin",
        1000,
        "--source-detector",
        1500,
    ]
    assert command("reconstruct", *flags, "-o", "out.npy", "--prior", "prior.tif")[0] == 0
    assert distance(np.load("out.npy"), truth) < 0.03
    assert "needs --prior" in command("reconstruct", *flags, "-o", "b.npy")[2]
    assert (
        "another grid"
        in command("reconstruct", *flags, "-o", "b.npy", "--prior", "prior.tif", "--size", 64)[2]
    )


def test_the_command_takes_the_whole_model(command):
    scan = orc.load(write_interfile())
    mu = np.full((32, 32, 3), 0.005)
    for name, values in [("mu", mu), ("hu", mu - 1000), ("small", mu[1:])]:
        np.save(f"{name}.npy", values)
    flags = [
        "reconstruct",
        "scan.hs",
        "--subsets",
        2,
        "--n-iter",
        3,
        "--collimator",
        "1,0.02",
        "-o",
        "out.npy",
        "--force",
    ]
    assert (
        command(*flags, "-m", "em-tv", "--prefilter", "geometric", "--attenuation", "mu.npy")[0]
        == 0
    )
    A = scan.projector(attenuation=mu, collimator=orc.Collimator(1, 0.02, 150))
    assert (
        distance(
            np.load("out.npy"),
            orc.em_tv(A, scan.data, prefilter="geometric", n_subsets=2, n_iter=3),
        )
        < 1e-5
    )
    assert "HU" in command(*flags, "--attenuation", "hu.npy")[2]
    assert "another grid" in command(*flags, "--attenuation", "small.npy")[2]
    np.save("negative.npy", scan.data - 1)
    assert (
        "negative"
        in command("reconstruct", "negative.npy", "--arc", 360, "-m", "mlem", "-o", "a.npy")[2]
    )


def test_the_simset_cylinder_shows_cold_rods_from_60_views(command, data_folder):
    from scipy import ndimage

    assert (
        command(
            "reconstruct",
            data_folder / "spect-simset/input.hs",
            "--every",
            2,
            "--subsets",
            4,
            "-o",
            "out.npy",
        )[0]
        == 0
    )
    plane = ndimage.gaussian_filter(np.load("out.npy")[..., 24:40].mean(axis=2), 0.7)
    cylinder = ndimage.binary_erosion(
        ndimage.binary_fill_holes(plane > 0.4 * plane.max()), iterations=3
    )
    assert ndimage.label(cylinder & (plane < 0.7 * ndimage.median_filter(plane, 21)))[1] >= 4


def test_a_cone_beam_from_tiffs(command):
    geometry = orc.cone_beam(
        turn(72), (48, 24), 3, source_origin=200, source_detector=300, det_offset=2
    )
    ball = orc.phantoms.ellipse((30, 25, 14), value=0.02, center=(5, 0, 4))
    B = orc.Projector(orc.image_space((48, 48, 24), 2), geometry)
    tifffile.imwrite(
        "scan.tif", 1000 * np.exp(-orc.simulate.line_integrals(B, ball).swapaxes(1, 2))
    )
    flags = [
        "reconstruct",
        "scan.tif",
        "--intensity",
        "--arc",
        360,
        "--det-spacing",
        3,
        "--source-origin",
        200,
        "--source-detector",
        300,
    ]
    for name, more in [
        ("fdk", []),
        ("pwls", ["-m", "pwls", "--design", "r-reg", "--fwhm", 2.6]),
        ("rows", ["--rows", "10:22"]),
    ]:
        assert command(*flags, *more, "-o", f"{name}.nii")[0] == 0
        image = orc.load_image(f"{name}.nii")
        assert distance(image, ball.image(image.space)) < 0.13
    assert image.space.partition.mid_pt[2] == pytest.approx(8)


@pytest.mark.parametrize(
    ("text", "low", "high"),
    [("none", -0.02, 0.02), ("-0.01,0.015", -0.01, 0.015), (",0.01", -0.02, 0.01)],
)
def test_bounds(command, text, low, high):
    A = orc.Projector(orc.image_space((32, 32)), orc.parallel_beam(turn(40, 180), 32, 1))
    disc = orc.phantoms.disc
    pair = disc(6, value=0.02, center=(7, 0)) + disc(6, value=-0.02, center=(-7, 0))
    np.save("scan.npy", orc.simulate.line_integrals(A, pair))
    words = [
        "reconstruct",
        "scan.npy",
        "--arc",
        "180",
        "--center",
        "15.5",
        "--no-transposed",
        "-m",
        "tv",
        "-o",
        "out.npy",
    ]
    assert command(*words, "--bounds", text)[0] == 0
    np.testing.assert_allclose(np.load("out.npy")[[9, 23], 16], [low, high], rtol=0.06)
    assert "invalid bounds" in command(*words, "--force", "--bounds", "0,1,2")[2]
