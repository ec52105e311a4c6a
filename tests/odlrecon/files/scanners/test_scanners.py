import re
from contextlib import nullcontext
from functools import partial

import mrcfile
import numpy as np
import pytest

import odlrecon as orc
from odlrecon.files.readers import read
from odlrecon.files.scanners.tiff_series import numbered_files
from odlrecon.files.settings import Settings
from tests.helpers import distance
from tests.odlrecon.files.scanners import writers
from tests.odlrecon.files.scanners.writers import BALLS, MU, STEPS

WRITERS = {
    "Nikon": writers.nikon,
    "Nikon, turning the other way": partial(writers.nikon, sense=-1),
    "Nikon, with no axis in its header": partial(writers.nikon, stated=0),
    "Bruker": writers.bruker,
    "Bruker, clockwise": partial(writers.bruker, direction="CW"),
    "Waygate": writers.waygate,
    "Zeiss": writers.zeiss,
    "MRC": writers.tilt_series,
}


def assert_balls(scan, unit=1.0, tol=0.05):
    """Each ball lies at its place, and has its mass."""
    result = orc.fbp(scan.projector(), scan.data)
    points = result.space.points() / unit
    values = unit * result.image.ravel()
    for centre, radius in BALLS:
        near = np.linalg.norm(points - centre, axis=1) < radius + 0.5
        mass = values[near].sum() * result.space.cell_volume / unit**3
        assert mass == pytest.approx(MU * 4 / 3 * np.pi * radius**3, rel=0.1)
        assert np.average(points[near], 0, values[near]) == pytest.approx(centre, abs=tol)


@pytest.mark.parametrize("name", WRITERS)
def test_a_phantom_comes_back_unmirrored_and_at_its_size(name, tmp_path):
    header = WRITERS[name](tmp_path)
    is_reversed = "other way" in name
    with pytest.warns(match="mirrored") if is_reversed else nullcontext():
        scan = orc.load(tmp_path)
    assert_balls(scan, 1e-5 if name == "MRC" else 1)
    assert ("direction" in scan.notes) == is_reversed
    assert ("read" in scan.notes["axis"]) == (
        name in ("Nikon", "Nikon, turning the other way", "Waygate")
    )
    assert scan.notes["file"].startswith(header.name)


@pytest.mark.parametrize("name", ["Nikon", "Waygate", "Zeiss"])
def test_binning_keeps_every_place(name, tmp_path):
    header = WRITERS[name](tmp_path)
    scan = orc.load(header, bin=2)
    assert scan.data.shape == (60, 24, 20)
    assert_balls(scan, tol=0.1)


def test_options_count_the_stored_cells(tmp_path):
    header = writers.nikon(tmp_path)
    scan = orc.load(header, bin=2, center=21.5, rows=slice(1, 38))
    assert scan.data.shape == (60, 24, 18)
    assert_balls(scan, tol=0.1)


def test_bins_are_means_and_flats_are_binned_alike(tmp_path):
    rng = np.random.default_rng(0)
    flat = rng.uniform(1, 2, 50)
    counts = flat * np.exp(-writers.views_of(STEPS)[:, 20, np.r_[0, 0:48, 47]])
    np.save(tmp_path / "scan.npy", counts)
    scan = orc.load(tmp_path / "scan.npy", arc=2 * np.pi, center=24.5, flat=flat, bin=3, axes="vc")
    means = [a[..., :48].reshape(-1, 16, 3).mean(axis=2) for a in (flat, counts)]
    assert distance(scan.data, np.log(means[0] / means[1])) < 1e-5
    assert scan.geometry.det_partition.min_pt[0] == pytest.approx(-25)


@pytest.mark.parametrize(
    ("write", "name", "head", "row"),
    [
        (
            writers.nikon,
            "_ctdata.txt",
            "Projections\tExposure(ms)\n60\t500\nProjection\tAngle(deg)",
            "{}\t{}\t9.5",
        ),
        (writers.nikon, "part.ang", "Proj Angle (deg)", "{}: {}"),
        (writers.waygate, "plug2.pcp", "datos|x\nImgNr\tRotPos\tU", "{}\t{}\t250"),
    ],
)
def test_a_table_of_angles_counts_before_the_header(write, name, head, row, tmp_path):
    header = write(tmp_path)
    logged = STEPS + 0.2 * (np.arange(60) % 2)
    lines = [head, *(row.format(n + 1, angle) for n, angle in enumerate(logged))]
    (tmp_path / name).write_text("\n".join(lines))
    assert np.sort(abs(orc.load(header).geometry.angles)) == pytest.approx(np.deg2rad(logged))
    (tmp_path / name).write_text("\n".join(lines[:-1]))
    with pytest.raises(orc.InputError, match="each of the 60 views"):
        orc.load(header)


@pytest.mark.parametrize("write", [writers.nikon, writers.bruker, writers.waygate])
def test_a_header_survives_other_editors(write, tmp_path):
    header = write(tmp_path)
    expected = orc.load(header).notes
    text = header.read_text().upper().replace(".", ",").replace("=", " = ").replace("\n", " \r\n")
    header.write_bytes(text.encode("utf-16"))
    assert orc.load(header).notes == expected


@pytest.mark.parametrize("lost", [0, 30])
@pytest.mark.parametrize("name", ["Nikon", "Bruker", "Waygate"])
@pytest.mark.slow
def test_the_views_after_a_lost_one_keep_their_angles(name, lost, tmp_path):
    header = WRITERS[name](tmp_path)
    whole = orc.load(header)
    sorted(tmp_path.glob("*.tif"))[lost].unlink()
    with pytest.warns(match="lacks 1 of the 60"):
        scan = orc.load(tmp_path)
    kept = np.isin(whole.geometry.angles.round(6), scan.geometry.angles.round(6))
    assert kept.sum() == 59
    assert distance(scan.data, whole.data[kept]) < 0.01
    given = orc.load(
        tmp_path, angles=-np.deg2rad(np.delete(STEPS, lost)) * (-1) ** (name != "Nikon")
    )
    assert given.geometry.src_radius == 16


def test_a_header_without_distances_is_no_parallel_beam(tmp_path):
    header = writers.nikon(tmp_path)
    header.write_text(re.sub("SrcTo.*", "", header.read_text()))
    with pytest.raises(orc.InputError, match="--source-origin and --source-detector"):
        orc.load(header)


def test_nikons_unit_is_read(tmp_path):
    assert orc.load(writers.nikon(tmp_path, more="Units=cm\n")).geometry.src_radius == 160


def test_counts_that_are_stored_as_signed_numbers(tmp_path):
    path = writers.tilt_series(tmp_path)
    with mrcfile.open(path, "r+") as file:
        sizes = file.voxel_size.copy()
        file.set_data((2e4 * np.exp(-writers.views_of(STEPS)) - 32768).astype(np.int16))
        file.voxel_size = sizes
    assert orc.load(path).data.max() == pytest.approx(writers.views_of(STEPS).max(), rel=0.02)


def test_a_projection_is_never_replaced(command, scratch):
    writers.nikon(scratch)
    before = (scratch / "part_0005.tif").read_bytes()
    status, _, err = command("reconstruct", scratch, "-o", "part_0005.tif", "--force")
    assert (status, "is an input" in err) == (2, True)
    assert (scratch / "part_0005.tif").read_bytes() == before


def test_a_folder_that_was_not_copied_whole(command, scratch):
    header = writers.nikon(scratch)
    for path in sorted(scratch.glob("*.tif"))[30:]:
        path.unlink()
    with pytest.raises(orc.InputError, match=r"describes 60 projections.* 30 TIFFs"):
        orc.load(header)
    status, out, _ = command("info", header)
    assert status == 0
    assert all(words in out for words in ("60 views", "16 (read", "40 (read", "missing"))


def test_two_scans_in_a_folder_are_named(tmp_path):
    for write in (writers.nikon, writers.waygate):
        write(tmp_path)
    with pytest.raises(orc.InputError, match=r"part\.xtekct, plug2\.pca"):
        orc.load(tmp_path)
    assert "Waygate" in orc.load(tmp_path, entry="plug2").notes["file"]


@pytest.mark.parametrize(
    ("prefix", "expected"),
    [("a", "a0001.tif"), ("a0", "a00001.tif"), ("a_", "a_0001.tif"), ("a00", "a000001.tif")],
)
def test_scans_with_similar_names_are_not_mixed(prefix, expected, tmp_path):
    for name in ("a", "a0", "a_", "a00"):
        for number in (1, 2, 3):
            (tmp_path / f"{name}{number:04}.tif").touch()
    files = numbered_files(tmp_path, prefix, 1, 3, (4,))
    assert [path.name for path in files.values()] == [expected.replace("1", n) for n in "123"]


def test_a_connected_scan_names_its_other_parts(tmp_path):
    log = writers.bruker(tmp_path)
    text = log.read_text().replace("[Recon", "Number of connected scans=3\n[Recon")
    for name in ("bone~00", "bone~01", "bone"):
        (tmp_path / f"{name}.log").write_text(text.replace("bone~00", name))
    with pytest.warns(match=r"part 1 of 3 .*: bone~01.log, bone~02.log \(missing\)"):
        assert orc.load(log).notes["part"].startswith("1 of 3")
    with pytest.raises(orc.InputError, match=r"one part: bone~00\.log"):
        orc.load(tmp_path / "bone.log")


@pytest.mark.parametrize(
    ("write", "old", "new", "suffix"),
    [
        (writers.nikon, "[XTekCT]", "[XTekHelixCT]\nPitch=4", ".xtekhelixct"),
        (writers.nikon, "AngularStep=6", "AngularStep=18", ".xtekct"),
        (writers.waygate, "[Image]", "[Trajectory]\nActive=1\n[Image]", ".pca"),
        (writers.bruker, "[Recon", "Scanning Trajectory=SPIRAL\n[Recon", ".log"),
    ],
)
def test_a_helix_is_never_taken_for_a_circle(write, old, new, suffix, tmp_path):
    header = write(tmp_path)
    header.write_text(header.read_text().replace(old, new))
    header.rename(header.with_suffix(suffix))
    options = {} if "Step" in new else {"arc": 2 * np.pi, "source_origin": 16}
    with pytest.raises(orc.InputError, match=r"helix.*--pitch"):
        orc.load(tmp_path, **options)
    assert orc.load(tmp_path, pitch=4).geometry.pitch == 4


def test_saturated_air_says_that_nothing_is_there(tmp_path):
    scan = orc.load(writers.zeiss(tmp_path, level=(6.6e4, 6.7e4)))
    assert scan.weights.min() > 0
    assert_balls(scan)


@pytest.mark.parametrize(
    ("dtype", "fields", "flags", "how"),
    [
        ("u1", {"dmin": 0, "dmax": 200}, None, "range"),
        ("i1", {"dmin": -100, "dmax": 100, "nversion": 0}, None, "range"),
        ("u1", {}, 0, "flags"),
        ("i1", {}, 1, "flags"),
        ("i1", {}, None, "version"),
        ("u1", {"nversion": 0, "map": b"", "mx": 0, "my": 0}, None, "data"),
        ("i1", {"nversion": 0, "machst": 0}, None, "data"),
    ],
)
def test_bytes_are_signed_if_the_header_says_so(dtype, fields, flags, how, tmp_path):
    values = np.tile(np.linspace(0, 200, 64).round() - 100 * (dtype == "i1"), (4, 2, 1))
    with mrcfile.new(tmp_path / "a.st", values.astype(dtype).view("i1")) as file:
        file.reset_header_stats()
        for name, value in fields.items():
            file.header[name] = value
        if flags is not None:
            file.header.extra2 = np.int32([0] * 10 + [1146047817, flags] + [0] * 9).tobytes()
    settings = Settings({})
    assert np.array_equal(read(tmp_path / "a.st", settings).data[()], values.swapaxes(1, 2))
    assert how in settings.notes["bytes"]


def test_a_real_nikon_header(command, data_folder):
    status, out, _ = command("info", data_folder / "nikon/R02_01.xtekct")
    assert status == 0
    assert all(words in out for words in ("3142 views", "76.71925", "1127.464", "0.2 × 0.2"))


@pytest.mark.filterwarnings("ignore::odlrecon.ReconstructionWarning")
def test_a_real_zeiss_file(data_folder):
    scan = orc.load(data_folder / "zeiss")
    assert scan.data.shape == (7, 256, 256)
    assert np.rad2deg(scan.geometry.angles) == pytest.approx(np.arange(-45, 46, 15), abs=0.02)
    assert scan.geometry.det_partition.cell_sides == pytest.approx([0.155789e-3] * 2, rel=1e-5)
    assert scan.notes["geometry"].startswith("parallel")


def test_with_angles_a_folder_loads_whatever_header_lies_in_it(tmp_path):
    header = writers.waygate(tmp_path)
    header.rename(tmp_path / "another.pca")
    geometry = {"source_origin": 16, "source_detector": 40, "det_spacing": 0.6}
    assert orc.load(tmp_path, arc=2 * np.pi, intensity=True, **geometry).data.shape == (60, 48, 40)
