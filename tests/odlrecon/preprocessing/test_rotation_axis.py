import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import turn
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
