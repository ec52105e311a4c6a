import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile

import odlrecon as orc
from tests.benchmarks.bench_reading import outcome
from tests.helpers import distance, turn
from tests.random_scans import ellipse, projections, random_scan
from tests.sinograms import FAN, sinogram

pytestmark = pytest.mark.usefixtures("scratch")


def saved(y):
    np.save("scan.npy", orc.simulate.transmission(y, 1e5, seed=0))
    return "scan.npy"


@pytest.mark.slow
def test_random_scans_are_read_right_with_no_flags(scratch):
    scans = list(map(random_scan, range(2000, 2040)))
    outcomes = [outcome(scan, scratch)[0] for scan in scans]
    assert sum(each.startswith("right") or each == "asked" for each in outcomes) >= 38
    assert "wrong" not in outcomes


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize(
    ("kind", "degrees"), [("parallel", 180), ("parallel", 360), ("flat", -360)]
)
def test_the_arc_is_found(kind, degrees, repeats):
    angles = np.deg2rad(np.linspace(0, degrees, 50, endpoint=repeats))
    y = sinogram(kind, np.sort(angles), offset=3.3)[:: np.sign(degrees)]
    scan = orc.load(saved(y), **({} if kind == "parallel" else FAN))
    np.testing.assert_allclose(scan.geometry.angles, np.sort(angles), atol=1e-9)
    assert "found" in scan.notes["angles"]


@pytest.mark.parametrize(("true", "given"), [(180, 360), (360, 180), (360, 90)])
def test_a_wrong_arc_is_named(true, given):
    with pytest.warns(
        orc.ReconstructionWarning, match=f"contradict an arc of {given}°.*--arc={true}"
    ):
        orc.load(saved(sinogram(angles=turn(60, true))), arc=np.deg2rad(given), center=47.5)


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [60, 120, 150, 220, 270])
def test_another_arc_is_asked_for_and_then_accepted(degrees):
    path = saved(sinogram(angles=turn(60, degrees)))
    with pytest.raises(orc.InputError, match="--arc"):
        orc.load(path)
    assert "given" in orc.load(path, arc=np.deg2rad(degrees)).notes["angles"]


@pytest.mark.parametrize("transposed", [False, True])
def test_a_round_object_at_the_centre_decides_nothing(transposed):
    y = np.tile(0.04 * np.sqrt(np.maximum(30**2 - (np.arange(96) - 44.2) ** 2, 0)), (70, 1))
    path = saved(y.T if transposed else y)
    with pytest.raises(orc.InputError, match="round object at the centre"):
        orc.load(path)
    scan = orc.load(path, arc=np.pi)
    assert scan.data.shape == y.shape
    assert scan.geometry.det_partition.mid_pt[0] == pytest.approx(3.3, abs=0.1)


def test_angles_in_another_order_are_doubted():
    angles = np.random.default_rng(0).permutation(turn(60))
    with pytest.warns(orc.ReconstructionWarning, match="their order"):
        orc.load(saved(sinogram()), angles=angles, center=47.5)


@pytest.mark.parametrize("log_follows", ["the counter", "the names"])
def test_a_folder_is_put_in_the_order_of_its_log(log_follows):
    degrees = np.arange(40) * 111.2461 % 180
    y = sinogram(angles=np.deg2rad(np.sort(degrees)))
    Path("scan").mkdir()
    for frame, view in zip(np.argsort(degrees), y, strict=True):
        tifffile.imwrite(f"scan/a_{degrees[frame]:.3f}_{frame:03d}.tif", np.tile(view, (2, 1)))
    np.savetxt("scan/angles.txt", degrees if log_follows == "the counter" else np.sort(degrees))
    assert distance(orc.load("scan", rows=0).data, y) < 1e-6


@pytest.mark.parametrize("sign", [1, -1])
def test_a_helix_whose_angles_wrap(sign):
    np.save("scan.npy", np.ones((48, 1, 6)) * np.hanning(32)[:, None])
    angles = sign * turn(48, 720)
    scan = orc.load("scan.npy", angles=angles % (2 * np.pi), pitch=10, **FAN)
    np.testing.assert_allclose(scan.geometry.angles, np.sort(angles), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("repeats", [False, True])
def test_scattered_discs_on_a_sparse_half_turn(seed, repeats):
    rng = np.random.default_rng(seed)
    angles, u = np.linspace(0, np.pi, 30, endpoint=repeats), np.arange(128) - 60.2
    discs = [(rng.uniform(-24, 24, 2), 2 * [rng.uniform(3, 19)]) for _ in range(6)]
    np.save("scan.npy", sum(0.01 * ellipse(angles[:, None], u, *disc, 0) for disc in discs))
    geometry = orc.load("scan.npy").geometry
    np.testing.assert_allclose(geometry.angles, angles)
    assert geometry.det_partition.mid_pt[0] == pytest.approx(3.3, abs=0.1)


def test_a_fan_beam_with_no_distances_is_not_taken_for_a_half_turn():
    theta, gamma = turn(120)[:, None], np.arctan((np.arange(128) - 63.5) / 150)
    discs = [((0, 0), (45, 45)), ((19, 13), (10, 10)), ((-19, 6), (6, 6))]
    np.save(
        "scan.npy", sum(0.01 * ellipse(theta - gamma, 150 * np.sin(gamma), *d, 0) for d in discs)
    )
    with pytest.raises(orc.InputError, match="fan beam"):
        orc.load("scan.npy")


def fan_views(degrees, views=90):
    angles = turn(views, degrees)[:, None]
    gamma = np.arctan(1.5 * (np.arange(96) - 47.5) / 225)
    discs = [((0, 9), (22, 22)), ((9, 12), (4, 4)), ((-6, 20), (5, 5))]
    return sum(0.02 * ellipse(angles - gamma, 150 * np.sin(gamma), *disc, 0) for disc in discs)


@pytest.mark.parametrize("degrees", [190, 216])
def test_a_short_scan_is_not_taken_for_a_half_turn_and_its_arc_is_named(degrees):
    path = saved(fan_views(degrees))
    with pytest.raises(orc.InputError, match="--arc") as error:
        orc.load(path, **FAN)
    assert int(re.search(r"about (\d+)°", str(error.value))[1]) == pytest.approx(degrees, abs=2)
    orc.load(path, arc=np.deg2rad(degrees), **FAN)


def test_the_advice_for_a_wrong_arc_works():
    path = saved(fan_views(216))
    with pytest.warns(orc.ReconstructionWarning, match="contradict an arc of 180°") as caught:
        orc.load(path, arc=np.pi, center=47.5, **FAN)
    advice = int(re.search(r"--arc=(\d+)", str(caught[0].message))[1])
    assert advice == pytest.approx(216, abs=2)
    orc.load(path, arc=np.deg2rad(advice), center=47.5, **FAN)


@pytest.mark.parametrize("arc", [None, 2 * np.pi])
def test_a_wide_cone_whose_details_lie_off_its_plane(arc):
    scan = SimpleNamespace(angles=turn(60), columns=48, rows=48, axis=23.5, source=60, beam="cone")
    balls = [(1, (0, 0, 0), 15), (2, (5, 3, 7), 3), (2, (-6, 2, -8), 3)]
    scan.shapes = [(value, centre, (radius,) * 3, 0) for value, centre, radius in balls]
    lengths = {"det_spacing": 2, "source_origin": 60, "source_detector": 120}
    loaded = orc.load(saved(projections(scan, np.zeros(60))), arc=arc, **lengths)
    np.testing.assert_allclose(loaded.geometry.angles, scan.angles)


def test_a_dense_bead_in_a_round_sample_shows_the_arc():
    u, angles = np.arange(64) - 31.5, turn(80)[:, None]
    y = 0.02 * ellipse(angles, u, (0, 0), (14, 14), 0) + 0.2 * ellipse(angles, u, (5, 4), (1, 1), 0)
    np.testing.assert_allclose(orc.load(saved(y)).geometry.angles, angles.ravel())
