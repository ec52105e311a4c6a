import itertools

import h5py
import hdf5plugin
import numpy as np
import pytest

import odlrecon as orc
from tests.benchmarks.timing import peak_bytes
from tests.helpers import distance, turn
from tests.sinograms import sinogram

pytestmark = pytest.mark.usefixtures("scratch")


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


STACK = sinogram()[:, None] * np.array([1, 0.5, 0.8])[:, None]  # (view, row, column)


def write_nexus(fields, entry="entry", data=STACK, **options):
    with h5py.File("scan.nx", "a") as file:
        group = file.create_group(entry)
        group.create_dataset("instrument/detector/data", data=data, **options)
        for path, (value, attributes) in fields.items():
            group.create_dataset(path, data=value).attrs.update(attributes)
    return "scan.nx"


@pytest.mark.parametrize("axes", list(itertools.permutations(["phi", "y", "x"])))
def test_the_axes_attribute_names_the_order_and_the_angles(axes):
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"] = STACK.transpose([["phi", "y", "x"].index(name) for name in axes])
        file["exchange/data"].attrs["axes"] = ":".join(axes)
        file["exchange/phi"] = 10 + 6.0 * np.arange(60)
    scan = orc.load("scan.h5")
    assert distance(scan.data, STACK.swapaxes(1, 2)) < 1e-6
    assert scan.geometry.angles[0] == pytest.approx(np.deg2rad(10))


@pytest.mark.parametrize(("vector", "flip"), [([0, 1, 0], 2), ([1, 0, 0], 1), ([0, 0, 1], (1, 2))])
def test_a_turned_detector(vector, flip):
    turn = (180, {"transformation_type": "rotation", "vector": vector, "units": "deg"})
    path = write_nexus({"instrument/detector/transformations/r": turn}, data=np.flip(STACK, flip))
    assert distance(orc.load(path, rows=slice(0, 2)).data, STACK[:, :2].swapaxes(1, 2)) < 1e-6


def test_the_pixel_at_the_sample_comes_first_and_has_its_own_unit():
    sizes = {
        "instrument/detector/x_pixel_size": (6.5, {"units": "µm"}),
        "sample/x_pixel_size": (650, {"units": "nanometres"}),
        "sample/y_pixel_size": (1.3e-6, {"units": "m"}),
    }
    cells = orc.load(write_nexus(sizes)).geometry.det_partition.cell_sides
    assert cells == pytest.approx([0.65e-3, 1.3e-3])


def test_other_entries_are_named_and_can_be_chosen():
    write_nexus({}, "first")
    write_nexus({}, "second", 2 * STACK)
    assert "second" in orc.load("scan.nx").notes["entry"]
    assert distance(orc.load("scan.nx", entry="second").data, 2 * STACK.swapaxes(1, 2)) < 1e-6


def test_angles_are_found_through_nxdata():
    write_nexus({"plot/stage_readback": (5 + 6.0 * np.arange(60), {"units": "deg"})})
    with h5py.File("scan.nx", "a") as file:
        file["entry/plot/stage"] = h5py.SoftLink("/nowhere")
        file["entry/plot"].attrs.update(
            axes=["stage", ".", "."], stage_indices=0, stage_readback_indices=0
        )
    assert orc.load("scan.nx").geometry.angles[0] == pytest.approx(np.deg2rad(5))


@pytest.mark.parametrize("compression", [hdf5plugin.Bitshuffle(), hdf5plugin.Blosc()])
def test_a_detectors_compression(compression):
    assert distance(orc.load(write_nexus({}, **compression)).data, STACK.swapaxes(1, 2)) < 1e-6


def test_info_reads_little_of_a_huge_file(command):
    with h5py.File("scan.h5", "w") as file:
        file.create_dataset("exchange/data", (3600, 4096, 4096), "u2", chunks=(1, 1, 4096))
        file["exchange/theta"] = np.arange(3600) / 20
    said = []
    assert peak_bytes(lambda: said.append(command("info", "scan.h5")[1])) < 2e8
    assert "3600 views, 4096 columns, 4096 rows" in said[0]


def test_a_plain_group_with_its_flat_and_a_given_order():
    flat = np.random.default_rng(0).uniform(900, 1100, (3, 1, 96))
    with h5py.File("scan.h5", "w") as file:
        file["scan/data"], file["scan/flat"] = flat * np.exp(-STACK.swapaxes(0, 1)), flat
        file["scan/angles"], file["scan/kind"] = 6.0 * np.arange(60), np.dtype("f4")
    assert distance(orc.load("scan.h5", axes="row,view,column").data, STACK.swapaxes(1, 2)) < 1e-5


@pytest.mark.parametrize("kind", ["NXsubentry", "NXdata"])
def test_each_scan_of_an_entry_has_its_own_fields(kind):
    with h5py.File("scan.nx", "w") as file:
        file["entry/spectra/data"] = np.ones((2, 2, 2, 8))
        file["entry/spectra/theta"] = [0.0, 90]
        for n, name in enumerate(["first", "second"], start=1):
            file.create_group(f"entry/{name}").attrs["NX_class"] = kind
            group = file.require_group(f"entry/{name}" + "/plot" * (kind == "NXsubentry"))
            group.attrs.update(signal="counts", axes=["phi", ".", "."])
            group["counts"], group["flat"] = n * 1e3 * np.exp(-n * STACK), np.full((3, 96), n * 1e3)
            group.create_dataset("phi", data=n + 6.0 * np.arange(60)).attrs["units"] = "deg"
            file.create_dataset(f"entry/{name}/x_pixel_size", data=n).attrs["units"] = "mm"
        file["entry/instrument/detector/data"] = group["counts"]
    for n, entry in [(1, "entry/first"), (2, "/entry/second/")]:
        scan = orc.load("scan.nx", entry=entry)
        assert distance(scan.data, n * STACK.swapaxes(1, 2)) < 1e-5
        assert scan.geometry.angles[0] == pytest.approx(np.deg2rad(n))
        assert scan.geometry.det_partition.cell_sides[0] == pytest.approx(n)
    with pytest.raises(orc.InputError, match="one of entry/second, entry/first;"):
        orc.load("scan.nx", entry="entry/spectra")
