from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage

import odlrecon as orc
from tests.emission_files import HEADER
from tests.helpers import distance
from tests.patient_files import marker_frames, write_projections

pytestmark = pytest.mark.usefixtures("scratch")


def scan_with(per_kev, **options):
    """Each window has so many counts per keV in every cell."""
    windows = {(a, b): np.full((6, 4, 8), (b - a) * density) for (a, b), density in per_kev.items()}
    return orc.load(write_projections("nm.dcm", windows, [0], -60, 5), **options)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("per_kev", "energy", "scatter"),
    [
        pytest.param({(126, 154): 20}, 140, None, id="one window"),
        pytest.param({(114, 126): 22, (126, 154): 20}, 140, 22 * 14, id="dual, a large patient"),
        pytest.param({(92, 125): 18, (127, 153): 20}, 140, 18 * 13, id="dual, a wide window"),
        pytest.param({(119, 126): 8, (126, 154): 20, (154, 161): 1}, 140, 9 * 14, id="triple"),
        pytest.param({(328, 400): 20, (400, 420): 6}, 364, None, id="only an upper window"),
        pytest.param({(60, 80): 20, (150, 184): 4}, 70, None, id="thallium's weak second peak"),
        pytest.param(
            {(328, 400): 20, (290, 328): 36, (400, 440): 9}, 364, 45 * 36, id="much scatter"
        ),
        pytest.param({(143, 175): 20, (476, 582): 2}, 159, None, id="a window for penetration"),
        pytest.param({(243, 297): 5, (200, 243): 7, (297, 320): 1}, 270, 8 * 27, id="a rare line"),
        pytest.param(
            {
                (102, 124): 30,
                (188, 228): 12,
                (170, 188): 6,
                (228, 252): 1,
                (86, 102): 28,
                (124, 146): 9,
            },
            208,
            7 * 20,
            id="lutetium",
        ),
    ],
)
def test_the_photopeak_and_its_scatter(per_kev, energy, scatter, order):
    scan = scan_with(dict(list(per_kev.items())[::order]))
    assert scan.energy == energy
    assert scan.scatter is None if scatter is None else np.allclose(scan.scatter, scatter)
    assert len(per_kev) == 1 or "the photopeak" in scan.notes["energy window"]


def test_a_window_can_be_chosen():
    per_kev = {(102, 124): 30, (188, 228): 12, (86, 102): 28, (124, 146): 8}
    scan = scan_with(per_kev, energy_window=1, energy=112.9)
    assert (scan.data.mean(), scan.scatter.mean(), scan.energy) == pytest.approx((660, 396, 112.9))


def test_the_scatter_is_smoothed_and_goes_with_the_views_and_rows():
    frames = marker_frames(-15 * np.arange(24))
    write_projections("nm.dcm", {(126, 154): 4 * frames, (112, 126): frames}, [0], -15, 4)
    whole, part = orc.load("nm.dcm"), orc.load("nm.dcm", every=2, rows=5)
    smooth = scipy.ndimage.gaussian_filter(whole.data / 4, (0, 20 / 2.355 / 4, 20 / 2.355 / 4))
    assert distance(whole.scatter, smooth) < 0.01
    np.testing.assert_array_equal(part.scatter, whole.scatter[::2, :, -6])


def test_stirs_other_headers_give_the_scatter():
    np.repeat([20.0, 100.0, 4.0], 24 * 3 * 32).astype("<f4").tofile("scan.s")
    for n, (low, high) in enumerate([(119, 126), (126, 154), (154, 161)]):
        more = f"""data offset in bytes := {n * 24 * 3 * 32 * 4}
            energy window lower level[1] := {low}
            energy window upper level[1] := {high}
            time per projection (sec) := 15
        """
        Path(f"scan_{n}.hs").write_text(more + HEADER)
    scan = orc.load("scan_1.hs")
    assert (scan.data.mean(), scan.scatter.mean(), scan.view_time) == pytest.approx((100, 48, 15))
    assert orc.load("scan_0.hs").data.mean() == 20
