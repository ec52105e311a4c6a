"""One scan in every form that people bring it: each gives the same data, or says why not."""

import contextlib
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import odlrecon as orc
from tests.benchmarks.timing import peak_bytes
from tests.emission_files import write_interfile, write_nm
from tests.helpers import blobs, distance

pytestmark = pytest.mark.usefixtures("scratch")
DEGREES = 7.5 * np.arange(24)
A = orc.Projector(orc.image_space((48, 48), 2), orc.parallel_beam(np.deg2rad(DEGREES), 48, 2))
Y = orc.simulate.line_integrals(A, blobs())[..., None] * [1, 0.6, 0.3]
FLAT, DARK = np.full((2, 3, 48), 50_100, np.uint16), np.full((1, 3, 48), 100, np.uint16)
FRAMES = np.round(100 + 50_000 * np.exp(-Y.swapaxes(1, 2))).astype(np.uint16)


def exchange(theta=DEGREES, units=None, sinograms=False):
    with h5py.File("scan.h5", "w") as file:
        for name, frames in [("data", FRAMES), ("data_white", FLAT), ("data_dark", DARK)]:
            file[f"exchange/{name}"] = frames.swapaxes(0, 1) if sinograms else frames
            file[f"exchange/{name}"].attrs["axes"] = "y:theta:x" if sinograms else "theta:y:x"
        if theta is not None:
            file["exchange/theta"] = theta
        if units:
            file["exchange/theta"].attrs["units"] = units
    return "scan.h5"


def nexus(angles_at="sample/rotation_angle", units="degree", external=False):
    frames = np.concatenate([DARK, FLAT[:1], FRAMES[:9], FLAT[:1] * 0, FRAMES[9:], FLAT[1:]])
    angles = np.r_[0, 0, DEGREES[:9], 0, DEGREES[9:], 0]
    with h5py.File("frames.h5", "w") as file:
        file["frames"] = frames
    with h5py.File("scan.nxs", "w") as file:
        entry = file.create_group("entry1/tomo_entry")
        entry["instrument/detector/data"] = (
            h5py.ExternalLink("frames.h5", "/frames") if external else frames
        )
        entry["instrument/detector/image_key"] = [2, 1] + [0] * 9 + [3] + [0] * 15 + [1]
        entry["instrument/detector/x_pixel_size"] = 2000
        entry["instrument/detector/x_pixel_size"].attrs["units"] = "um"
        entry["control/data"] = np.ones(28)
        entry["user/notes"] = h5py.SoftLink("/nowhere")
        entry[angles_at] = np.deg2rad(angles) if units == "rad" else angles
        entry[angles_at].attrs["units"] = np.bytes_(units)
    return "scan.nxs"


def folder(projections="p_{}.tif", flats="flat_{}.tif", darks="dark.TIFF", **options):
    for pattern, frames in [(projections, FRAMES), (flats, FLAT), (darks, DARK)]:
        for number, frame in enumerate(frames, start=1):
            path = Path("scan", pattern.format(number))
            path.parent.mkdir(parents=True, exist_ok=True)
            tifffile.imwrite(path, frame, **options)
    for stray in ("log.txt", "._p_1.tif", "Thumbs.db"):
        Path("scan", stray).write_text("not a frame")
    tifffile.imwrite("scan/preview.tif", np.ones((5, 5), np.uint8))
    np.savetxt("scan/angles.txt", DEGREES)
    return "scan"


def archive():
    np.savez_compressed(
        "scan.npz",
        projections=FRAMES.swapaxes(1, 2),
        flats=FLAT.swapaxes(1, 2),
        dark=DARK[0].T,
        theta=DEGREES,
    )
    return "scan.npz"


def matlab(version):
    if version == 5:
        scipy.io.savemat("scan.mat", {"sino": Y, "angles": DEGREES})
    else:
        with h5py.File("scan.mat", "w", userblock_size=512) as file:
            file["sino"], file["angles"] = Y.T, DEGREES[:, None]
    return "scan.mat"


def stack(**options):
    tifffile.imwrite("scan.tif", Y.swapaxes(1, 2).astype("f4"), photometric="minisblack", **options)
    return "scan.tif"


def plain():
    np.save("scan.npy", np.asfortranarray(Y.astype(">f8")))
    return "scan.npy"


FORMS = {
    "DXchange": exchange,
    "DXchange in radians": lambda: exchange(np.deg2rad(DEGREES), "rad"),
    "DXchange in sinogram order": lambda: exchange(sinograms=True),
    "NXtomo": nexus,
    "NXtomo, linked, in radians": lambda: nexus("data/rotation_angle", "rad", external=True),
    "folder": folder,
    "folder in subfolders": lambda: folder(
        "Tomo/a{:03d}.TIFF", "Flats/a{}.tif", "DF/a.tif", compression="zlib"
    ),
    "npz": archive,
    "MATLAB 5": lambda: matlab(5),
    "MATLAB 7.3": lambda: matlab(7.3),
    "stack": stack,
    "big-endian ImageJ stack": lambda: stack(imagej=True, byteorder=">"),
    "compressed stack": lambda: stack(compression="zlib"),
    "LZW stack": lambda: stack(compression="lzw"),
    "npy": plain,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_scan(form):
    path, views = FORMS[form](), {"arc": np.pi} if "stack" in form or form == "npy" else {}
    scan = orc.load(path, **views)
    assert distance(scan.data, Y) < 1e-4
    np.testing.assert_allclose(scan.geometry.angles, np.deg2rad(DEGREES))
    assert distance(orc.load(path, rows=slice(1, 3), **views).data, Y[..., 1:]) < 1e-4
    np.testing.assert_allclose(
        orc.load(path, arc=3, center=23.5).geometry.angles, np.arange(24) / 8
    )
    assert scan.geometry.det_partition.cell_sides[0] == (2 if "NX" in form else 1)


def test_guessed_angles_are_warned_of():
    with pytest.warns(orc.ReconstructionWarning, match="read as radians"):
        assert orc.load(exchange(np.deg2rad(DEGREES))).geometry.angles[12] == pytest.approx(
            np.pi / 2
        )
    np.testing.assert_allclose(orc.load(exchange(None)).geometry.angles, np.deg2rad(DEGREES))
    with h5py.File("scan.h5", "r+") as file:
        file["exchange/data"][:] = FRAMES[0]
    with pytest.warns(orc.ReconstructionWarning, match="0° to 180° is assumed"):
        assert orc.load("scan.h5", center=23.5).geometry.angles[-1] == pytest.approx(np.pi)


def test_broken_files_name_the_cause():
    nexus(external=True)
    Path("frames.h5").unlink()
    folder()
    tifffile.imwrite("scan/p_7.tif", FRAMES[0, :2])
    np.save("objects.npy", np.array([{}, 1]))
    np.savez("two.npz", a=Y, b=Y)
    Path("short.npy").write_bytes(Path(plain()).read_bytes()[:-800])
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("exchange/data", (10**5,) * 3, "u2", chunks=(1, 1, 100))
    for path, message in [
        ("scan.nxs", "links to frames.h5"),
        ("scan", r"p_7.tif has shape \(2, 48\)"),
        ("objects.npy", "never loaded"),
        ("two.npz", "unclear which"),
        ("short.npy", "27648 bytes.*26848"),
        ("huge.h5", "GB.*--rows"),
        (exchange(units="mm"), "unit 'mm'"),
    ]:
        with pytest.raises(orc.InputError, match=message):
            orc.load(path)


def test_a_missing_frame_is_warned_of():
    Path(folder(), "p_9.tif").unlink()
    with pytest.warns(orc.ReconstructionWarning, match="jumps after p_8"):
        orc.load("scan", arc=np.pi)


@pytest.mark.parametrize("name", ["big.h5", "big.npy", "big.tif"])
def test_a_few_rows_take_little_memory(name):
    frames = np.zeros((60, 400, 200), "f4")
    with h5py.File("big.h5", "w") as file:
        file["exchange/data"] = frames
    np.save("big.npy", frames.swapaxes(1, 2))
    tifffile.imwrite("big.tif", frames)
    orc.load(name, rows=0, arc=3)
    assert peak_bytes(lambda: orc.load(name, rows=slice(7, 9), arc=3)) < 0.1 * frames.nbytes


def angle_file():
    Path("angles.csv").write_text(
        "index,angle\n" + "\n".join(f"{n},{x}" for n, x in enumerate(DEGREES))
    )
    return "angles.csv"


@pytest.mark.slow
@pytest.mark.parametrize(
    "write", [write_interfile, write_nm, angle_file, plain, archive, stack, exchange]
)
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(
    cut=st.floats(0, 1.5),
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.sampled_from(b"\x00\xff\n -.,019e:=;")), max_size=4
    ),
)
def test_damaged_files_load_or_end_in_our_error(write, cut, edits):
    path = Path(write())
    raw = bytearray(path.read_bytes())
    for place, byte in [] if write is exchange else edits:  # the HDF5 library is not ours to fuzz
        raw[int(place * (min(len(raw), 1200) - 1))] = byte
    path.write_bytes(raw[: int(cut * len(raw))])
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(orc.InputError):
        scan = (
            orc.load(plain(), angles=path)
            if write is angle_file
            else orc.load(path, **{"arc": 3} if write in (plain, stack) else {})
        )
        assert np.isfinite(scan.data).all()
        assert scan.data.shape == scan.geometry.partition.shape


def test_signed_angles_in_names_are_one_series_in_their_order():
    Path("scan").mkdir()
    for degrees, frame in zip(7.5 * np.arange(len(FRAMES)) - 90, FRAMES, strict=True):
        tifffile.imwrite(f"scan/p_{degrees:+.1f}deg.tif", frame)
    options = {"angles": np.deg2rad(DEGREES), "flat": FLAT, "dark": DARK}
    tifffile.imwrite("stack.tif", FRAMES, photometric="minisblack")
    np.testing.assert_array_equal(
        orc.load("scan", **options).data, orc.load("stack.tif", **options).data
    )


def test_numbered_scans_in_one_folder_get_the_flats_of_their_numbers():
    Path("scan").mkdir()
    for n in (1, 2):
        tifffile.imwrite(f"scan/flat{n}.tif", FLAT[0] // n)
        for view, frame in enumerate(FRAMES):
            tifffile.imwrite(f"scan/scan{n}_{view:03}.tif", frame // n)
    scan = orc.load("scan", entry="scan2", angles=np.deg2rad(DEGREES))
    assert scan.notes["flat files"] == "flat2.tif"
