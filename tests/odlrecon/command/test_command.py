import json
import subprocess
import sys
from functools import partial

import imageio.v3 as iio
import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import beam, blobs, distance, turn

FAN = ["--arc", 360, "--det-spacing", 1.5, "--source-origin", 150, "--source-detector", 225]
SPACE = orc.image_space((48, 48), 2)


@pytest.fixture
def y(scratch):
    A = orc.Projector(SPACE, beam("flat", turn(90), offset=2.5))
    data = orc.simulate.line_integrals(A, blobs())
    np.save("scan.npy", data)
    return data


def test_demo(command):
    status, out, _ = command("demo")
    assert (status, out.count("relative error")) == (0, 2)
    assert iio.imread("demo.png").std() > 30


@pytest.mark.parametrize(
    "flags", [[], ["-m", "tv", "--every", 3], ["-m", "tv", "--weight", 0.02, "--center", 45]]
)
def test_reconstruct(command, y, flags):
    assert command("reconstruct", "scan.npy", "-o", "out.npy", "--size", 48, *FAN, *flags)[::2] == (
        0,
        "",
    )
    assert distance(np.load("out.npy"), blobs().image(SPACE)) < 0.07


def test_angles_come_from_a_file_or_a_list(command, y):
    np.savetxt("angles.txt", np.arange(90) * 4)
    for angles in ("angles.txt", ",".join(map(str, range(0, 360, 4)))):
        status, out, _ = command("info", "scan.npy", "--angles", angles, *FAN[2:])
        assert status == 0
        assert "90 from 0° to 356°" in out


def test_info_says_what_is_missing(command, y):
    status, out, _ = command("info", "scan.npy")
    assert status == 0
    assert "90 × 96" in out
    assert "--arc" in out


def test_a_nan_gets_one_line(command, y):
    y[4, 50] = np.nan
    np.save("scan.npy", y)
    status, _, err = command(
        "reconstruct", "scan.npy", "-o", "out.npy", "-m", "tv", "--size", 32, *FAN
    )
    assert (status, err.count("\n")) == (0, 1)
    assert "1 of 8640 rays" in err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent.npy", "-o", "a.png"], "does not exist"),
        (["scan.npy", "-o", "a.png"], "--arc"),
        (["scan.npy", "-o", "a.png", *FAN[:6]], "--source-detector"),
        (["scan.npy", "-o", "a.png", "--angles", "0,1,2"], "3 angles for 90 views"),
        (["scan.npy", "-o", "a.png", *FAN, "--size", 10**7], "GB"),
        (["scan.npy", "-o", "a.png", *FAN, "--weight", 1], "no effect on fbp"),
        (["scan.npy", "-o", "a.png", "--center", "left"], "--center"),
        (["scan.npy", "-o", "scan.npy", *FAN], "already exists"),
        (["scan.npy", "-o", "scan.npy", "--force", *FAN], "never replaced"),
        (["line.npy", "-o", "a.png", *FAN], "shape (5,)"),
        (["text.h5", "-o", "a.png"], "cannot be read"),
    ],
)
def test_errors_are_one_line(command, y, scratch, words, message):
    np.save("line.npy", np.ones(5))
    (scratch / "text.h5").write_text("not a scan")
    status, _, err = command("reconstruct", *words)
    assert (status, err.count("\n")) == (2, 1)
    assert message in err
    assert not (scratch / "a.png").exists()


def test_runs_as_a_module(scratch):
    run = subprocess.run(
        [sys.executable, "-m", "odlrecon", "info", "x.h5"], capture_output=True, text=True
    )
    assert (run.returncode, run.stderr.count("\n")) == (2, 1)


def test_the_parameters_and_version_are_recorded(command, y, scratch):
    command("reconstruct", "scan.npy", "-o", "out.nii.gz", "--size", 32, "-m", "tv", *FAN)
    record = json.loads((scratch / "out.nii.gz.json").read_text(encoding="utf-8"))
    assert (record["odlrecon"], record["method"], record["spacing"]) == (
        orc.__version__,
        "tv",
        [3, 3],
    )
    assert record["parameters"]["weight"] > 0
    assert "column 45" in record["scan"]["axis"]


def test_a_bad_output_is_refused_before_the_scan_is_read(command):
    assert "folder absent does not exist" in command("reconstruct", "x.h5", "-o", "absent/a.png")[2]


def test_ctrl_c_saves_the_last_iterate(command, y, scratch, monkeypatch):
    def interrupt(x):
        raise KeyboardInterrupt

    monkeypatch.setattr(orc, "tv", partial(orc.tv, callback=interrupt))
    assert (
        command("reconstruct", "scan.npy", "-o", "out.npy", "--size", 48, "-m", "tv", *FAN)[0]
        == 130
    )
    assert distance(np.load("out-interrupted.npy"), blobs().image(SPACE)) < 0.1
    assert not (scratch / "out.npy").exists()


@pytest.mark.parametrize(
    "flags",
    [
        ["-m", "fbp"],
        ["-m", "tv"],
        ["-m", "pwls", "--design", "a-reg", "--fwhm", 5],
        ["-m", "pwls", "--design", "directional", "--fwhm", 5],
        ["-m", "pocs-tv", "--n-iter", 5],
    ],
)
def test_noise_map(command, y, flags):
    np.save("scan.npy", orc.simulate.transmission(y, 1e4, seed=0))
    words = [
        "reconstruct",
        "scan.npy",
        "-o",
        "out.npy",
        "--size",
        48,
        *FAN,
        *flags,
        "--noise-map",
        "std.npy",
    ]
    assert command(*words, "--photons", 1e4, "--samples", 8)[::2] == (0, "")
    given = np.load("std.npy")[20:28, 20:28].mean()
    assert 1e-5 < given < 1e-3
    if not flags:
        assert command(*words, "--samples", 8, "--force")[::2] == (0, "")
        assert np.load("std.npy")[20:28, 20:28].mean() == pytest.approx(given, rel=0.15)
    assert command(*words, "--photons", 1e4, "--samples", 1, "--force")[0] == 0


@pytest.mark.parametrize("n_iter", [5, 1000])
@pytest.mark.slow
def test_the_noise_map_of_tv_matches_repeated_scans_converged_or_not(command, y, n_iter):
    scans = [orc.simulate.transmission(y, 1e3, seed=seed) for seed in range(24)]
    np.save("scan.npy", scans[0])
    flags = ["-m", "tv", "--weight", 0.3, "--n-iter", n_iter, "--size", 24, "--center", 45]
    words = ["reconstruct", "scan.npy", "-o", "out.npy", *FAN, *flags, "--force"]
    assert command(*words, "--noise-map", "std.npy", "--photons", 1e3)[::2] == (0, "")
    images = []
    for scan in scans:
        np.save("scan.npy", scan)
        command(*words)
        images.append(np.load("out.npy"))
    assert np.load("std.npy").mean() == pytest.approx(np.std(images, 0, ddof=1).mean(), rel=0.12)
