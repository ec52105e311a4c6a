"""Other people's scans, when ODLRECON_DATA names them."""

import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import distance

WALNUT = {"arc": 2 * np.pi, "det_spacing": 0.35, "source_origin": 110, "source_detector": 300}


@pytest.fixture(scope="module")
def walnut(data_folder):
    return orc.load(data_folder / "walnut/walnut_sinogram.png", **WALNUT)


def axis_column(scan):
    detector = scan.geometry.det_partition
    return -detector.min_pt[0] / detector.cell_sides[0] - 0.5


def test_the_walnuts_axis(walnut):
    assert axis_column(walnut) == pytest.approx(162.7, abs=0.5)


def test_the_tooths_axis_gives_the_least_negative_image(data_folder):
    def negativity(center):
        scan = orc.load(data_folder / "tooth/tooth.h5", rows=0, center=center)
        return -np.minimum(orc.fbp(scan.projector(400, 1), scan.data, filter="hann"), 0).sum()

    candidates = np.arange(294, 298, 0.25)
    best = candidates[np.argmin([negativity(center) for center in candidates])]
    assert axis_column(orc.load(data_folder / "tooth/tooth.h5")) == pytest.approx(best, abs=0.5)


def test_tv_from_20_walnut_views_predicts_the_other_100(walnut):
    A, kept = walnut.projector(), np.arange(120) % 6 == 0
    image = orc.tv(A.subset(kept), walnut.data[kept])
    assert distance(A.subset(~kept)(image), walnut.data[~kept]) < 0.045


@pytest.mark.parametrize(
    ("name", "views"), [("htc2022_ta_sparse_example", 121), ("ta_subsample73", 61)]
)
def test_helsinki_files(data_folder, name, views):
    scan = orc.load(data_folder / f"htc2022/{name}.mat")
    assert scan.data.shape == (views, 560)
    assert scan.projector().domain.cell_sides[0] == pytest.approx(0.14832232)
    A = scan.projector(128)
    assert distance(A(orc.tv(A, scan.data, n_iter=50)), scan.data) < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(truncated|unusable|hardly decide)")
@pytest.mark.parametrize(
    ("name", "shape", "last_degrees", "axis"),
    [
        ("tooth/tooth.h5", (181, 640, 2), 179, 296),
        ("dendrite/RealDataDend.mat", (360, 1260), 179.5, 627.5),
        ("thorax-transmission/phan_trans.mat", (192, 160), 179.1, 79.6),
        ("stacks/sino.npy", (91, 160, 8), 180, 85.8),
        ("stacks/sinodata.npy", (288, 512), 179.4, 249.5),
    ],
)
def test_public_scans_need_only_their_other_files(data_folder, name, shape, last_degrees, axis):
    blank = data_folder / "thorax-transmission/phan_blank.mat" if "thorax" in name else None
    angles = data_folder / "stacks/angles.npy" if name.endswith("sino.npy") else None
    scan = orc.load(data_folder / name, flat=blank, angles=angles)
    assert scan.data.shape == shape
    assert np.rad2deg(np.ptp(scan.geometry.angles)) == pytest.approx(last_degrees, abs=0.1)
    assert axis_column(scan) == pytest.approx(axis, abs=0.5)
