import warnings

import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import blobs, distance, turn
from tests.random_scans import ellipse
from tests.sinograms import SPACE, sinogram

pytestmark = pytest.mark.usefixtures("scratch")
Y = sinogram(offset=3)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("blank", ["unwritten", "no beam", "no object"])
def test_a_run_of_blank_views_is_dropped_and_the_others_keep_their_angles(blank, transposed):
    means = 1e5 * np.exp(-Y)
    means[48:] = {"unwritten": 0, "no beam": 30, "no object": 1e5}[blank]
    counts = np.random.default_rng(0).poisson(means)
    np.save("scan.npy", counts.T if transposed else counts)
    with pytest.warns(orc.ReconstructionWarning, match="blank.*48, 49.*12 of 60"):
        scan = orc.load("scan.npy", flat=1e5)
    np.testing.assert_allclose(scan.geometry.angles, turn(60)[:48])
    assert distance(scan.data, Y[:48]) < 0.02
    assert scan.geometry.det_partition.mid_pt[0] == pytest.approx(3, abs=0.1)


def test_a_lone_blank_view_is_filled_in_and_has_no_weight():
    np.save("scan.npy", Y * (np.arange(60) != 20)[:, None])
    with pytest.warns(orc.ReconstructionWarning, match="blank.*1 of 60"):
        scan = orc.load("scan.npy", arc=2 * np.pi)
    assert np.flatnonzero(~scan.weights.all(axis=1)).tolist() == [20]
    np.testing.assert_allclose(scan.data[20], (Y[19] + Y[21]) / 2, atol=1e-6)


def test_an_object_that_leaves_the_beam_makes_no_blank_views():
    y = 0.05 * ellipse(turn(120)[:, None], np.arange(64) - 8.0, (30, 0), (8, 8), 0)
    assert not y.any(axis=1).all()
    np.save("scan.npy", y)
    assert orc.load("scan.npy", arc=2 * np.pi, center=8, axes="vc").weights.all()


@pytest.mark.parametrize("method", [orc.fbp, orc.tv])
def test_a_method_leaves_out_views_that_were_never_written(method):
    A = orc.Projector(SPACE, orc.parallel_beam(turn(60), 96, 1, det_offset=3))
    with pytest.warns(orc.ReconstructionWarning, match="blank.*12 of 60"):
        result = method(A, Y * (np.arange(60) < 48)[:, None])
    truth = blobs().image(SPACE)
    assert distance(result, truth) < 1.05 * distance(method(A.subset(slice(48)), Y[:48]), truth)


@pytest.mark.parametrize("views", [[0], [89], [7, 8, 30, 55, 70]])
def test_displaced_views_do_not_move_the_axis(views):
    y = sinogram(angles=turn(90, 180), offset=3)
    y[views] = np.roll(y[views], 7, axis=1)
    np.save("scan.npy", y)
    with pytest.warns(orc.ReconstructionWarning, match=f"displaced.*{str(views)[1:-1]} "):
        scan = orc.load("scan.npy", arc=np.pi)
    assert scan.geometry.det_partition.mid_pt[0] == pytest.approx(3, abs=0.1)


def test_views_in_golden_angle_order_are_not_displaced():
    angles = np.arange(80) * np.deg2rad(111.2461) % np.pi
    np.save("scan.npy", sinogram(angles=np.sort(angles))[np.argsort(np.argsort(angles))])
    assert orc.load("scan.npy", angles=angles).weights.all()


def test_a_plate_that_is_seen_edge_on_is_not_displaced():
    angles, u = turn(180)[:, None], np.arange(128) - 63.5
    np.save("scan.npy", 0.04 * ellipse(angles, u, (0, 5), (45, 1.6), 0))
    assert orc.load("scan.npy", arc=2 * np.pi).weights.all()


def test_views_of_twenty_counts_are_not_blank():
    for seed in range(4):
        np.save("scan.npy", np.random.default_rng(seed).poisson(20 * Y / Y.sum(axis=1).mean()))
        assert orc.load("scan.npy", arc=2 * np.pi, emission=True).weights.shape == Y.shape


def test_cleaning_can_be_turned_off():
    y = Y.copy()
    y[20:24], y[40, 30] = 0, 50
    np.save("scan.npy", y)
    with warnings.catch_warnings(action="ignore"):
        scan = orc.load("scan.npy", arc=2 * np.pi, center=44.5, clean=False, axes="vc")
    assert scan.weights.all()
    assert distance(scan.data, y) < 1e-6
