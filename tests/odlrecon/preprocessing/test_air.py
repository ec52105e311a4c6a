import shutil
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

import odlrecon as orc
from tests.helpers import distance, turn
from tests.sinograms import sinogram

pytestmark = pytest.mark.usefixtures("scratch")
DRIFT = np.linspace(0.8, 1.1, 60)[:, None]


@pytest.mark.parametrize("beam", [0.8, DRIFT], ids=["weaker", "drifting"])
@pytest.mark.parametrize("offset", [0, 30], ids=["centred", "one border in air"])
def test_the_beam_may_differ_from_the_flats(beam, offset):
    y = sinogram(offset=offset)
    np.save("scan.npy", np.random.default_rng(0).poisson(beam * 1e6 * np.exp(-y)))
    assert distance(orc.load("scan.npy", flat=1e6).data, y) < 5e-3
    with warnings.catch_warnings(action="ignore"):
        assert distance(orc.load("scan.npy", flat=1e6, correct_air=False).data, y) > 0.05


def test_truncated_views_keep_their_level():
    y = sinogram()[:, 28:68]
    np.save("scan.npy", y)
    with pytest.warns(orc.ReconstructionWarning, match="truncated"):
        assert distance(orc.load("scan.npy", arc=2 * np.pi).data, y) < 1e-6


@pytest.mark.parametrize(
    ("y", "air"),
    [(sinogram(offset=30), 4e4), (sinogram(offset=-30), 1), (0.01 * sinogram(), 1)],
    ids=["offset counts", "offset transmissions", "close to 1"],
)
def test_readings_are_recognised_and_line_integrals_are_not(y, air):
    np.save("scan.npy", air * np.exp(-y))
    assert distance(orc.load("scan.npy", arc=2 * np.pi).data, y) < 1e-3
    np.save("scan.npy", y + 0.2 * y.max())
    assert distance(orc.load("scan.npy", arc=2 * np.pi).data, y) < 1e-3


@pytest.mark.parametrize("photons", [300, 1e4, 1e6])
def test_the_photon_count_comes_from_the_noise(photons):
    np.save("scan.npy", orc.simulate.transmission(sinogram(angles=turn(200)), photons, seed=0))
    assert orc.load("scan.npy", arc=2 * np.pi).photons == pytest.approx(photons, rel=0.2)


@pytest.mark.parametrize("name", ["f.npy", "f.npz", "f.tif", "f.mat", "f.h5", "f.csv", "folder"])
def test_flats_and_darks_from_files(name):
    flat = np.random.default_rng(0).uniform(900, 1100, 96).round()
    np.save("scan.npy", 50 + (flat - 50) * np.exp(-sinogram()))
    np.save("dark.npy", np.full(96, 50))
    frames = flat + np.array([[-7], [0], [7]])
    np.save("f.npy", frames)
    np.savez("f.npz", white=frames, other=frames + 9)
    tifffile.imwrite("f.tif", frames, photometric="minisblack")
    scipy.io.savemat("f.mat", {"test": frames})
    np.savetxt("f.csv", frames, delimiter=",")
    with h5py.File("f.h5", "w") as file:
        file["exchange/data_white"] = frames
    Path("folder").mkdir()
    shutil.copy("f.tif", "folder")
    assert distance(orc.load("scan.npy", flat=name, dark="dark.npy").data, sinogram()) < 1e-5


def test_counts_that_never_see_air_are_doubted():
    np.save("scan.npy", 1e4 * np.exp(-sinogram()[:, 28:68]))
    with pytest.warns(orc.ReconstructionWarning) as caught:
        orc.load("scan.npy", arc=2 * np.pi, intensity=True)
    assert any("--flat" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("flat", ["4000", "row.csv", "column.txt"])
def test_a_flat_may_be_a_number_or_one_line(command, flat):
    np.save("scan.npy", 4000 * np.exp(-sinogram()))
    np.savetxt("row.csv", np.full((1, 96), 4000), delimiter=",")
    np.savetxt("column.txt", np.full(96, 4000))
    assert command("reconstruct", "scan.npy", "--flat", flat, "-o", "out.npy")[::2] == (0, "")
    assert np.load("out.npy")[40:56, 40:56].mean() == pytest.approx(0.02, rel=0.02)
