import h5py
import imageio.v3 as iio
import numpy as np
import pytest
import scipy.io
import tifffile

import odlrecon as orc
from tests.helpers import beam, blobs, distance, turn

pytestmark = pytest.mark.usefixtures("scratch")
SPACE = orc.image_space((96, 96))
FAN = {"det_spacing": 1.5, "source_origin": 150, "source_detector": 225}


def sinogram(kind="parallel", angles=None, offset=0.0):
    geometry = beam(kind, turn(60) if angles is None else angles, offset=offset)
    return orc.simulate.line_integrals(orc.Projector(SPACE, geometry), blobs())


def write_exchange(counts, flat, dark, name="scan.h5"):
    with h5py.File(name, "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts, np.arange(60) * 6.0
        file["exchange/data_white"], file["exchange/data_dark"] = [flat, flat], [dark]


@pytest.fixture
def frames():
    """Counts (view, row, column), a flat and a dark, and the line integrals behind them."""
    y = sinogram()[:, None] * np.array([1, 0.5, 0.8])[:, None]
    flat, dark = np.random.default_rng(0).uniform(900, 1100, (3, 96)), np.full((3, 96), 50.0)
    return dark + (flat - dark) * np.exp(-y), flat, dark, y.swapaxes(1, 2)


def test_dxchange(frames):
    write_exchange(*frames[:3])
    scan = orc.load("scan.h5")
    assert distance(scan.data, frames[3]) < 1e-5
    np.testing.assert_allclose(scan.geometry.angles, turn(60))
    assert distance(orc.load("scan.h5", rows=1, every=7).data, frames[3][::7, :, 1]) < 1e-5
    assert scan.projector().domain.shape == (96, 96, 3)
    assert scan.projector(48).domain.cell_sides.tolist() == [2, 2, 1]


def test_unusable_rays_get_zero_weight_and_are_counted(frames):
    counts, flat, dark, y = frames
    counts[3, 0, 10:14] = [0, -5, np.nan, np.inf]
    counts[:, 1, 40], flat[2, 50] = 0, 20
    write_exchange(counts, flat, dark)
    with pytest.warns(orc.ReconstructionWarning, match="124 of"):
        scan = orc.load("scan.h5")
    assert np.sum(scan.weights == 0) == 124
    assert not scan.weights[:, 40, 1].any()
    assert distance(scan.data, y) < 2e-3


def test_helsinki_struct():
    y = sinogram("flat")
    parameters = {"angles": np.arange(60) * 6.0, "pixelSize": 0.1, "pixelSizePost": 1.5}
    parameters |= {"distanceSourceOrigin": "150", "distanceSourceDetector": 225}
    scipy.io.savemat("scan.mat", {"CtDataFull": {"sinogram": y, "parameters": parameters}})
    scan = orc.load("scan.mat")
    assert distance(scan.projector()(blobs().image(SPACE)), y) < 0.01
    assert orc.load("scan.mat", source_origin=100).geometry.src_radius == 100


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("name", ["scan.npy", "scan.TIF", "scan.png"])
@pytest.mark.parametrize("views", [{"arc": 2 * np.pi}, {"angles": turn(60)}])
def test_bare_sinograms(name, transposed, views):
    y = np.round(30000 * sinogram("flat")).astype(np.uint16)
    write = {"npy": np.save, "TIF": tifffile.imwrite, "png": iio.imwrite}[name[-3:]]
    write(name, y.T if transposed else y)
    np.testing.assert_array_equal(orc.load(name, **views, **FAN).data, y)


@pytest.mark.parametrize("transposed", [False, True])
def test_intensities_are_recognised(transposed):
    counts = 4000 * np.exp(-sinogram())
    np.save("scan.npy", counts.T if transposed else counts)
    with pytest.warns(orc.ReconstructionWarning, match="read as intensities"):
        assert distance(orc.load("scan.npy", arc=2 * np.pi).data, sinogram()) < 1e-5


def test_saturated_and_stuck_cells_get_zero_weight():
    counts = np.round(40000 * np.exp(-sinogram())).astype(np.uint16)
    counts[7, 30:33], counts[:, 50] = 65535, 900
    np.save("scan.npy", counts)
    with pytest.warns(orc.ReconstructionWarning, match="63 of"):
        scan = orc.load("scan.npy", arc=2 * np.pi, intensity=True)
    assert distance(scan.data, sinogram()) < 2e-3
    np.save("scan.npy", sinogram() * (np.arange(96) != 40))
    with pytest.warns(orc.ReconstructionWarning, match="60 of"):
        assert not orc.load("scan.npy", arc=2 * np.pi).weights[:, 40].any()


def test_rings_are_removed():
    clean, stripes = sinogram(), np.zeros(96)
    stripes[[35, 44, 58]] = 0.1, -0.08, 0.12
    np.save("scan.npy", clean + stripes)
    left = orc.load("scan.npy", arc=2 * np.pi, remove_rings=True).data - clean
    assert np.abs(left.mean(axis=0)).max() < 0.04


def test_ring_removal_leaves_a_clean_scan_sharp():
    geometry = orc.parallel_beam(np.linspace(0, np.pi, 120, endpoint=False), 200, 1.2)
    A = orc.Projector(orc.image_space((8, 8)), geometry)
    clean = orc.simulate.line_integrals(A, orc.phantoms.shepp_logan(200, value=0.05))
    np.save("scan.npy", clean)
    assert np.std(orc.load("scan.npy", arc=np.pi, remove_rings=True).data - clean) < 0.003


def test_truncated_views_are_warned_of_and_padded():
    np.save("scan.npy", sinogram()[:, 24:-24])
    with pytest.warns(orc.ReconstructionWarning, match="truncated"):
        scan = orc.load("scan.npy", arc=2 * np.pi)
    A = scan.projector()
    with pytest.warns(orc.ReconstructionWarning, match="truncated"):
        padded = orc.fbp(A, scan.data)
    field, truth = orc.phantoms.disc(22).image(A.domain) == 1, blobs().image(A.domain)
    errors = [
        orc.metrics.rmse(x, truth, mask=field)
        for x in (padded, orc.FilteredBackProjection(A)(scan.data))
    ]
    assert errors[0] < 0.5 * errors[1]


def test_intensities_take_their_air_level_from_the_borders():
    np.save("scan.npy", 4000 * np.exp(-sinogram()))
    assert distance(orc.load("scan.npy", arc=2 * np.pi, intensity=True).data, sinogram()) < 1e-5


def test_a_clockwise_scan_is_sorted_and_the_wrong_sense_is_warned_of():
    np.save("scan.npy", sinogram("flat", turn(60, start=6))[::-1])
    scan = orc.load("scan.npy", arc=-2 * np.pi, **FAN)
    assert distance(scan.projector()(blobs().image(SPACE)), scan.data) < 0.01
    with pytest.warns(orc.ReconstructionWarning, match="other way"):
        orc.load("scan.npy", arc=2 * np.pi, **FAN)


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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no angles"),
        ({"angles": turn(7)}, "7 angles for 60 views"),
        ({"arc": 3, "angles": turn(60)}, "not both"),
        ({"arc": 3, "geometry": "fan", "source_origin": 9}, "--source-detector and --det-spacing"),
        ({"arc": 3, "geometry": "parallel", "source_origin": 9}, "no source distances"),
        ({"arc": 3, "center": 200}, "from 0 to 95"),
        ({"arc": 3, "centre": 40}, "no option 'centre'"),
        ({"arc": 3, "every": 0}, "every"),
        ({"arc": 3, "rows": 4}, "rows"),
    ],
)
def test_what_is_missing_or_wrong_is_named(options, message):
    np.save("scan.npy", sinogram())
    with pytest.raises(orc.InputError, match=message):
        orc.load("scan.npy", **options)
