import warnings

import numpy as np
import pytest

import odlrecon as orc
from odlrecon.files.readers import read
from odlrecon.files.settings import Settings
from odlrecon.files.survey import Survey
from tests.helpers import distance, turn
from tests.random_scans import ellipse
from tests.sinograms import sinogram

pytestmark = pytest.mark.usefixtures("scratch")


def load(array, **options):
    np.save("scan.npy", array)
    return orc.load("scan.npy", arc=2 * np.pi, **options)


def counts(y, photons=1e4):
    return np.random.default_rng(0).poisson(photons * np.exp(-y)).astype(np.uint16)


def test_exactly_the_zingers_are_set_aside():
    readings, hit = counts(sinogram()), np.zeros((60, 96), bool)
    hit[0, 40] = hit[59, 0] = hit[12, 50:53] = hit[30:32, 44:46] = hit[41, 90] = True
    with pytest.warns(orc.ReconstructionWarning, match="10 of 5760.*zingers"):
        scan = load(np.where(hit, 30000, readings), flat=1e4)
    np.testing.assert_array_equal(scan.weights == 0, hit)
    assert distance(scan.data, load(readings, flat=1e4).data) < 0.003
    assert scan.weights.max() == 1


def test_a_zinger_that_stays_darker_than_air():
    readings = counts(2 * sinogram())
    readings[20, 48] *= 2
    with pytest.warns(orc.ReconstructionWarning, match="1 of"):
        assert load(readings, flat=1e4).weights[20, 48] == 0


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("value", [8, 65535, -9999, 1e30])
def test_a_wild_line_integral_decides_nothing(value, transposed):
    y = sinogram(offset=3)
    wild = y.copy()
    wild[25, 40] = value
    np.save("scan.npy", wild.T if transposed else wild)
    with pytest.warns(orc.ReconstructionWarning, match="1 of"):
        scan = orc.load("scan.npy")
    assert distance(scan.data, y) < 1e-3
    np.testing.assert_allclose(scan.geometry.angles, turn(60))
    assert scan.geometry.det_partition.mid_pt[0] == pytest.approx(3, abs=0.1)


def test_a_hot_pixel_in_emission_counts():
    clean = np.random.default_rng(0).poisson(30 * sinogram())
    hot = clean.copy()
    hot[7, 3] = 500
    with pytest.warns(orc.ReconstructionWarning, match="1 of"):
        np.testing.assert_array_equal(load(hot, emission=True).data, clean)


@pytest.mark.parametrize(
    "detail",
    [(30, (9, 5), (0.7, 0.7)), (3, (0, 3), (25, 0.4)), (-1, (0, 3), (28, 0.8))],
    ids=["bead", "sheet", "crack"],
)
def test_sharp_details_of_the_object_are_kept(detail):
    angles, u = turn(36)[:, None], (np.arange(96 * 8) - 383.5) / 8
    y = ellipse(angles, u, (0, 0), (30, 30), 0) + detail[0] * ellipse(angles, u, *detail[1:], 0)
    assert load(0.02 * y.reshape(36, 96, 8).mean(axis=2), center=47.5).weights.all()


@pytest.mark.parametrize("photons", [20, 300])
def test_heavy_noise_is_kept(photons):
    y = orc.simulate.transmission(
        sinogram(angles=turn(300))[..., None] * np.ones(6), photons, seed=0
    )
    assert load(y, center=47.5).weights.all()


def test_saturated_air_still_reads_zero():
    y = sinogram()
    scan = load(np.minimum(270 * np.exp(-y), 255).round().astype(np.uint8))
    assert scan.weights.all()
    assert not scan.data[y == 0].any()


@pytest.mark.parametrize("fault", ["zinger", "shutter", "object", "dark"])
def test_one_spoilt_frame_among_ten_is_left_out(fault):
    rng = np.random.default_rng(1)
    flat, dark = rng.poisson(1e4, (10, 96)), rng.poisson(100, (10, 96))
    readings = counts(sinogram())
    right = load(readings, flat=flat, dark=dark).data
    flat[4] = {"shutter": 100, "object": readings[0]}.get(fault, flat[4])
    flat[4, 50] += 20000 * (fault == "zinger")
    dark[2, 50] += 9000 * (fault == "dark")
    with pytest.warns(orc.ReconstructionWarning, match="flat or dark frames are spoilt"):
        assert np.abs(load(readings, flat=flat, dark=dark).data - right).max() < 0.006


def test_flats_of_a_drifting_beam_are_all_used():
    profile = 1e4 * (0.3 + np.hanning(96))
    flat = np.random.default_rng(0).poisson(profile * np.repeat([1, 0.9], [7, 3])[:, None])
    scan = load(flat.mean(axis=0) * np.exp(-sinogram()), flat=flat)
    assert distance(scan.data, sinogram()) < 1e-5


def test_a_part_of_a_dirty_scan_has_the_values_of_the_whole():
    readings = counts(sinogram()[..., None] * np.linspace(1, 0.5, 5))
    rng = np.random.default_rng(1)
    readings[tuple(rng.integers(n, size=40) for n in readings.shape)] = 40000
    readings[[9, 30, 31, 32]] = 0
    np.save("scan.npy", readings)
    settings = Settings({"arc": 2 * np.pi, "flat": 1e4})
    with warnings.catch_warnings(action="ignore"):
        survey = Survey(read("scan.npy", settings), settings)
        whole, part_of = survey.scan(), survey.reader(slice(1, 3))
        parts = [part_of(slice(first, first + 5)) for first in range(0, 60, 5)]
    for name in ("data", "weights"):
        joined = np.concatenate([getattr(part, name) for part in parts])
        np.testing.assert_array_equal(joined, getattr(whole, name)[..., 1:3])


def test_a_wide_flash_and_a_flickering_cell_are_brighter_than_any_air():
    readings, hit = counts(sinogram()), np.zeros((60, 96), bool)
    hit[10, 40:47] = hit[::2, 60] = True
    with pytest.warns(orc.ReconstructionWarning, match="37 of"):
        scan = load(np.where(hit, 40000, readings), flat=1e4)
    np.testing.assert_array_equal(scan.weights == 0, hit)


def test_two_flats_that_disagree_are_named():
    readings = counts(sinogram())
    with pytest.warns(orc.ReconstructionWarning) as caught:
        load(readings, flat=[np.full(96, 1e4), readings[0]])
    assert "no majority" in str(caught[0].message)
