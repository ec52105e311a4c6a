import warnings

import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import distance, turn
from tests.sinograms import FAN, sinogram

pytestmark = pytest.mark.usefixtures("scratch")


@pytest.mark.parametrize("offset", [0, 0.3, -7.6])
@pytest.mark.parametrize(
    ("kind", "views", "degrees"),
    [
        ("parallel", 180, 180),
        ("parallel", 15, 180),
        ("parallel", 45, 360),
        ("flat", 61, 360),
        ("flat", 100, 215),
        ("curved", 20, 360),
    ],
)
def test_the_axis_is_found(kind, views, degrees, offset):
    angles = turn(views, degrees, start=20)
    np.save("scan.npy", orc.simulate.transmission(sinogram(kind, angles, offset), 1e4, seed=0))
    options = {} if kind == "parallel" else {**FAN, "curved": kind == "curved"}
    detector = orc.load("scan.npy", angles=angles, **options).geometry.det_partition
    assert detector.mid_pt[0] / detector.cell_sides[0] == pytest.approx(offset, abs=0.25)


def test_the_axis_of_an_offset_detector_is_found_and_widens_the_field():
    np.save("scan.npy", sinogram("flat", offset=30))
    scan = orc.load("scan.npy", arc=2 * np.pi, **FAN)
    assert scan.geometry.det_partition.mid_pt[0] == pytest.approx(45, abs=0.3)
    assert scan.projector().domain.shape == (156, 156)


@pytest.mark.parametrize("views", [20, 45, 72])
@pytest.mark.parametrize("fault", ["air reads 0.05", "truncated"])
def test_the_axis_of_a_sparse_half_turn(views, fault):
    y = sinogram(angles=turn(views, 180), offset=4.3) + 0.05
    np.save("scan.npy", y[:, 22:70] if fault == "truncated" else y)
    with warnings.catch_warnings(action="ignore"):
        scan = orc.load("scan.npy", arc=np.pi)
    expected = 4.3 - 2 * (fault == "truncated")
    assert scan.geometry.det_partition.mid_pt[0] == pytest.approx(expected, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [180, 360])
@pytest.mark.parametrize("tilt", [0, 0.05, -0.03])
def test_a_tilted_axis_is_found_and_undone(degrees, tilt):
    def balls(tilt):
        t = turn(40, degrees)[:, None, None]
        u, v = np.arange(64)[:, None] - 31.5, np.arange(50) - 24.5
        u, v = u * np.cos(tilt) - v * np.sin(tilt), v * np.cos(tilt) + u * np.sin(tilt)
        centres = [(9, 4, -16), (-6, 8, -6), (3, -10, 5), (-8, -5, 15)]
        moving = (
            np.exp(-((u - x * np.cos(t) - y * np.sin(t)) ** 2 + (v - z) ** 2) / 30)
            for x, y, z in centres
        )
        return sum(moving) + np.exp(-((u / 18) ** 4))

    np.save("scan.npy", balls(tilt))
    arc = np.deg2rad(degrees)
    scan = orc.load("scan.npy", arc=arc)
    assert ("tilt" in scan.notes) == (tilt != 0)
    assert distance(scan.data, balls(0)) < 0.01
    assert distance(orc.load("scan.npy", arc=arc, tilt=tilt).data, balls(0)) < 0.01
    assert distance(orc.load("scan.npy", arc=arc, tilt=0).data, balls(tilt)) < 1e-6
