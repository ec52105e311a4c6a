import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import odlrecon as orc
from odlrecon.command.slabs import journal, work
from odlrecon.command.slabs.budget import memory_size
from tests.benchmarks.timing import peak_bytes
from tests.long_scans import write_long_scan
from tests.odlrecon.files.scanners import writers

SIZE = (32, 60, 48)
SMALL = "--memory=1MB"


@pytest.fixture
def volume(command):
    """Reconstructs scan.h5, and returns the image with its record."""

    def run(output, *flags, scan="scan.h5", warns=""):
        status, _, err = command("reconstruct", scan, "-o", output, *flags)
        assert status == 0, err
        assert warns in err if warns else not err
        assert not Path(f"{output}.unfinished").exists()
        return orc.load_image(output), json.loads(Path(f"{output}.json").read_text("utf-8"))

    return run


def worst_slice(image, whole):
    errors = np.linalg.norm(np.asarray(image) - np.asarray(whole), axis=(0, 1))
    return (errors / np.linalg.norm(np.asarray(whole), axis=(0, 1))).max()


def change(name, function):
    with h5py.File("scan.h5", "r+") as file:
        file[f"exchange/{name}"][...] = function(file[f"exchange/{name}"][()])


@pytest.mark.parametrize("suffix", ["tif", "h5", "zarr", "npy", "nii"])
def test_every_format_holds_the_whole_volume(volume, suffix):
    write_long_scan("scan.h5", *SIZE)
    image, record = volume(f"slabs.{suffix}", SMALL, "--det-spacing=0.5", "--filter=hann")
    scan = orc.load("scan.h5", det_spacing=0.5)
    whole = orc.fbp(scan.projector(), scan.data, filter="hann")
    assert worst_slice(image, whole.image) < 1e-5
    assert np.allclose(image.space.cell_sides, 1 if suffix == "npy" else 0.5)
    assert len(record["slabs"]) > 3


def test_other_programs_read_the_files(volume):
    import zarr

    write_long_scan("scan.h5", *SIZE)
    image, _ = volume("whole.tif", "--size=20")
    pages = tifffile.imread("whole.tif")
    for name in ("slabs.tif", "slabs.h5", "slabs.ome.zarr"):
        volume(name, SMALL, "--size=20")
    with tifffile.TiffFile("slabs.tif") as tiff, h5py.File("slabs.h5") as hdf5:
        assert tiff.is_bigtiff
        group = zarr.open_group("slabs.ome.zarr")
        for stored in (tiff.asarray(), hdf5["image"], group["0"]):
            assert np.allclose(stored[...], pages, atol=1e-6)
        assert np.allclose(hdf5["image"].attrs["element_size_um"], [1000, 1600, 1600])
    (level,) = group.attrs["multiscales"][0]["datasets"]
    assert np.allclose(level["coordinateTransformations"][0]["scale"], image.space.cell_sides[::-1])


def damage(frames):
    frames[20] = 0
    frames[:, 30:33] = 0
    frames[:, 11, 14] = 3000
    frames[:, :, 9] = frames[:, :, 9] * 0.97
    return frames * np.linspace(1, 0.9, len(frames))[:, None, None]


@pytest.mark.parametrize("source", [None, 70])
@pytest.mark.parametrize(
    "flags", [["--remove-rings", "--tilt=3"], ["--every=2", "--rows=5:58", "--bin=2", "--size=40"]]
)
def test_slabs_are_corrected_as_the_whole_is(volume, source, flags):
    flags = [*write_long_scan("scan.h5", *SIZE, source=source), *flags]
    change("data", damage)
    order = (
        np.r_[np.random.default_rng(0).permutation(47), 3] if "--every=2" in flags else slice(None)
    )
    for name in ("data", "theta"):
        change(name, lambda array: array[order])
    image, record = volume("slabs.npy", "--memory=1.5MB", *flags, warns="unusable")
    assert len(record["slabs"]) > 1
    assert worst_slice(image, volume("whole.npy", *flags, warns="unusable")[0]) < 1e-4


def test_truncated_views_are_padded_in_every_slab(volume):
    write_long_scan("scan.h5", *SIZE, width=1.3)
    flags = {"warns": "truncated"}
    image, record = volume("slabs.npy", SMALL, **flags)
    assert record["parameters"]["pad"]
    assert worst_slice(image, volume("whole.npy", **flags)[0]) < 1e-5


@pytest.mark.parametrize(
    ("scan", "flags", "memory"),
    [
        ({}, ["-m", "tv"], 7),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ({"source": 300}, ["-m", "tv"], 12),
                ({"width": 1.2}, ["-m", "tv"], 16),
                ({}, ["-m", "pwls"], 9),
                ({}, ["-m", "pwls", "--design=directional"], 18),
                ({}, ["-m", "pocs-tv", "--n-iter=8"], 10),
                ({}, ["-m", "piccs", "--prior=prior.zarr"], 7),
                ({}, ["-m", "spir", "--prior=prior.zarr", "--n-iter=20"], 14),
            ]
        ),
    ],
)
def test_iterated_slabs_have_no_seams(volume, scan, flags, memory):
    flags = [*write_long_scan("scan.h5", *SIZE, **scan), *flags]
    warns = "truncated" if "width" in scan else ""
    if "--prior=prior.zarr" in flags:
        volume("prior.zarr", "-m", "tv")
    whole, _ = volume("whole.npy", *flags, warns=warns)
    image, record = volume("slabs.npy", f"--memory={memory}MB", *flags, warns=warns)
    assert len(record["slabs"]) > 1
    assert "pocs-tv" in flags or {"weight", "beta"} & record["parameters"].keys()
    assert np.linalg.norm(image.data - whole.data) < 0.01 * np.linalg.norm(whole.data)
    assert worst_slice(image, whole) < 0.02


@pytest.mark.slow
def test_a_slab_of_a_helix_reads_only_the_views_near_it(volume, monkeypatch):
    flags = [*write_long_scan("scan.h5", 24, 10, 240, source=120, pitch=8), "-m", "tv"]
    whole, _ = volume("whole.npy", *flags)
    slabs = watched(monkeypatch)
    image, _ = volume("slabs.npy", "--memory=12.3MB", *flags)
    assert min(len(slab.views) for slab in slabs) < 200
    errors = np.linalg.norm(image.data - whole.data, axis=(0, 1))[6:-6]  # the ends are barely seen
    assert errors.max() < 0.02 * np.linalg.norm(whole.data[..., 20])


def watched(monkeypatch, stop_after=None):
    """The slabs that are run. After so many, Ctrl-C is pressed."""
    slabs, call = [], work.Job.__call__

    def counted(job, slab):
        if len(slabs) == stop_after:
            raise KeyboardInterrupt
        slabs.append(slab)
        return call(job, slab)

    monkeypatch.setattr(work.Job, "__call__", counted)
    return slabs


@pytest.mark.slow
def test_memory_stays_within_the_budget_at_any_length(command):
    def peak(repeat):
        write_long_scan("scan.h5", 48, 80, 40, repeat=repeat)
        return peak_bytes(
            lambda: command("reconstruct", "scan.h5", "-o", "v.tif", "--force", "--memory=5MB")
        )

    short = [peak(2) for _ in range(2)][-1]
    assert peak(28) < min(5e6, 1.3 * short)
    assert Path("v.tif").stat().st_size > 4 * 5e6


@pytest.mark.parametrize("output", ["v.tif", "v.zarr"])
def test_an_interrupted_job_resumes(command, volume, monkeypatch, output):
    write_long_scan("scan.h5", *SIZE)
    whole, _ = volume(output)
    with monkeypatch.context() as patch:
        done = watched(patch, stop_after=2)
        status, out, _ = command(
            "reconstruct", "scan.h5", "-o", output, SMALL, "--force", "--filter=hann"
        )
    assert (status, "resume" in out, "left" in out) == (130, True, True)
    assert np.array_equal(orc.load_image(output).data, whole.data)  # the old image is still there

    rest = watched(monkeypatch)
    image, _ = volume(output, "--force", "--filter=hann")
    assert rest[0].slices.start == done[-1].slices.stop
    assert worst_slice(image, volume("hann.npy", "--filter=hann")[0]) < 1e-5


def overwrite(path, start, data):
    with path.open("r+b") as file:
        file.seek(start)
        file.write(data)


def as_an_older_release(part, notes):
    del notes["headers"]
    for slab in notes["slabs"]:
        del slab["first"], slab["checksum"]


@pytest.mark.parametrize(
    ("output", "harm", "redone"),
    [
        (
            "v.tif",
            lambda part, notes: os.truncate(part, notes["offset"] + 4096 * notes["done"] - 9),
            [1],
        ),
        ("v.h5", lambda part, notes: overwrite(part, 0, bytes(notes["offset"] + 4096)), [0]),
        ("v.nii", lambda part, notes: overwrite(part, 40, b"header"), []),
        (
            "v.zarr",
            lambda part, notes: [(part / name).unlink() for name in ("0/1/0/0", "0/.zarray")],
            [0],
        ),
        ("v.npy", as_an_older_release, [0, 1]),
    ],
)
def test_a_resumed_job_makes_only_the_damaged_slabs_again(
    command, volume, monkeypatch, output, harm, redone
):
    write_long_scan("scan.h5", 32, 36, 48)
    with monkeypatch.context() as patch:
        done = watched(patch, stop_after=2)
        command("reconstruct", "scan.h5", "-o", output, SMALL)
    path = Path(f"{output}.unfinished/journal.json")
    notes = json.loads(path.read_text())
    harm(path.with_name("slices.part"), notes)
    path.write_text(json.dumps(notes))
    rest = watched(monkeypatch)
    image, record = volume(output, SMALL)
    assert [number for number, slab in enumerate(done) if slab in rest] == redone
    assert sum(slab["slices"] for slab in record["slabs"]) == 36
    assert worst_slice(image, volume("whole.npy")[0]) < 1e-5


def test_the_notes_claim_only_slabs_that_reached_the_disk(command, monkeypatch):
    write_long_scan("scan.h5", 32, 30, 48)
    words = "reconstruct", "scan.h5", "-o", "v.zarr", SMALL

    def fail_at(name):
        def fsync(file):
            path = Path("v.zarr.unfinished/slices.part", name)
            if path.exists() and os.path.samestat(os.fstat(file), path.stat()):
                raise OSError(errno.ENOSPC, "full")

        monkeypatch.setattr(os, "fsync", fsync)
        status, _, err = command(*words)
        assert (status, "v.zarr cannot be written: No space" in err) == (2, True)

    for name in (".zattrs", "0/1/0/0"):
        fail_at(name)
        assert os.listdir() == ["scan.h5"]
    fail_at("0/29/0/0")
    assert 0 < json.loads(Path("v.zarr.unfinished/journal.json").read_text())["done"] < 30


@pytest.mark.parametrize(
    "flags",
    [
        ["--size=3000", "--rows=3", "-m", "tv"],
        ["--size=3000"],
        ["--size=3000", "--memory=1TB", "-m", "tv"],
        ["--pixel-size=1e-6"],
        ["--pixel-size=1e-320"],
    ],
)
def test_a_job_that_cannot_fit_is_refused_before_it_starts(command, monkeypatch, flags):
    write_long_scan("scan.h5", 32, 30, 48)
    monkeypatch.setattr("odlrecon.operators.support.memory._of_machine", lambda: 1e8)
    status, _, err = command("reconstruct", "scan.h5", "-o", "v.tif", *flags)
    assert (status, "only 0.10 GB" in err, os.listdir()) == (2, True, ["scan.h5"])


def test_slabs_and_the_record_keep_the_height_of_a_cones_rows(volume):
    flags = [*write_long_scan("scan.h5", *SIZE, source=70), "--rows=30:55"]
    image, record = volume("v.tif", SMALL, *flags)
    assert image.space.grid.min_pt == pytest.approx(record["origin"])
    assert image.space.partition.mid_pt / image.space.cell_sides == pytest.approx(
        [0, 0, 12.5], abs=1e-6
    )


@pytest.mark.parametrize("difference", ["flag", "data", "notes"])
def test_the_slabs_of_another_job_are_neither_mixed_in_nor_lost(
    command, volume, monkeypatch, difference
):
    write_long_scan("scan.h5", *SIZE)
    with monkeypatch.context() as patch:
        watched(patch, stop_after=2)
        command("reconstruct", "scan.h5", "-o", "v.h5", SMALL)
    flags = ["--center=14"] if difference == "flag" else []
    if difference == "data":
        change("data", lambda frames: frames[:, ::-1])
    elif difference == "notes":
        Path("v.h5.unfinished/journal.json").write_text("{")
    status, _, err = command("reconstruct", "scan.h5", "-o", "v.h5", SMALL, *flags)
    assert (status, "--force" in err, Path("v.h5").exists()) == (2, True, False)
    image, _ = volume("v.h5", SMALL, "--force", *flags)
    assert worst_slice(image, volume("whole.npy", *flags)[0]) < 1e-5


@pytest.mark.parametrize("name", ["part.xtekct", "part_0002.tif"])
def test_a_change_to_any_file_of_a_folder_stops_the_resume(command, scratch, monkeypatch, name):
    writers.nikon(scratch)
    words = "reconstruct", scratch, "-o", "v.h5", "--memory=0.4MB"
    with monkeypatch.context() as patch:
        watched(patch, stop_after=1)
        assert command(*words)[0] == 130
    Path(name).write_bytes(Path(name).read_bytes() + b"\n")
    status, _, err = command(*words)
    assert (status, "another scan" in err) == (2, True)


def meanwhile(monkeypatch, action):
    """Do this once, while the first slab runs."""
    call, actions = work.Job.__call__, [action]

    def run(job, slab):
        while actions:
            actions.pop()()
        return call(job, slab)

    monkeypatch.setattr(work.Job, "__call__", run)


def test_a_second_job_is_kept_out(command, monkeypatch):
    write_long_scan("scan.h5", *SIZE)
    words, second = ("reconstruct", "scan.h5", "-o", "v.h5", SMALL), []
    meanwhile(monkeypatch, lambda: second.extend(command(*words, "--filter=hann", "--force")))
    assert command(*words)[0] == 0
    assert (second[0], "Another job" in second[2]) == (2, True)
    assert sorted(path.name for path in Path().iterdir()) == ["scan.h5", "v.h5", "v.h5.json"]


def test_a_file_that_appears_meanwhile_is_kept_and_so_are_the_slabs(command, volume, monkeypatch):
    write_long_scan("scan.h5", *SIZE)
    meanwhile(monkeypatch, lambda: Path("v.h5").write_text("mine"))
    assert command("reconstruct", "scan.h5", "-o", "v.h5", SMALL)[0] == 2
    assert Path("v.h5").read_text() == "mine"
    slabs = watched(monkeypatch)
    image, _ = volume("v.h5", SMALL, "--force")
    assert not slabs
    assert worst_slice(image, volume("whole.npy")[0]) < 1e-5


@pytest.mark.slow
def test_a_killed_job_resumes(volume):
    write_long_scan("scan.h5", *SIZE, repeat=4)
    flags = ["-m", "tv", "--memory=7MB"]
    process = subprocess.Popen(
        [sys.executable, "-m", "odlrecon", "reconstruct", "scan.h5", "-o", "v.h5", *flags]
    )
    notes = Path("v.h5.unfinished/journal.json")
    while process.poll() is None and not (
        notes.exists() and json.loads(notes.read_text())["done"] > 80
    ):
        time.sleep(0.01)
    process.kill()
    assert process.wait() != 0
    assert not Path("v.h5").exists()
    assert np.array_equal(volume("v.h5", *flags)[0].data, volume("once.npy", *flags)[0].data)


@pytest.mark.slow
def test_a_cluster_gives_the_same_volume_although_a_worker_dies(volume, monkeypatch, tmp_path):
    from distributed import Client, LocalCluster

    write_long_scan("scan.h5", *SIZE, repeat=3)
    flags = ["-m", "tv", "--memory=7MB"]
    here, _ = volume("here.npy", *flags)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster) as client:
        client.run(os.chdir, tmp_path.parent)
        victims = list(client.run(os.getpid).values())[:1]
        add = journal.Journal.add

        def add_and_kill(*arguments):
            add(*arguments)
            while victims:
                os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

        monkeypatch.setattr(journal.Journal, "add", add_and_kill)
        address = f"--scheduler={cluster.scheduler_address}"
        assert np.allclose(volume("there.npy", *flags, address)[0].data, here.data, atol=1e-7)
        assert len(volume("shared.npy", address)[1]["slabs"]) > 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-m", "tv", "--n-iter=1", "--rows=:30"], "Even a thin slab"),
        (["--rows=3", "--size=300"], "single slice"),
        (["-m", "pwls", "--design=n-reg", "--n-iter=1", "--rows=:12"], "--design"),
    ],
)
def test_a_budget_that_cannot_be_kept_is_named(volume, flags, message):
    write_long_scan("scan.h5", *SIZE)
    assert volume("v.npy", SMALL, *flags, warns=message)[0].data.max() > 0.02


def test_a_folder_that_is_not_ours_is_never_removed(command):
    write_long_scan("scan.h5", *SIZE)
    for name in ("v.tif.unfinished", "v.zarr"):
        Path(name).mkdir()
        Path(name, "thesis.tex").write_text("mine")
        output = name.removesuffix(".unfinished")
        assert command("reconstruct", "scan.h5", "-o", output, SMALL, "--force")[0] == 2
        assert Path(name, "thesis.tex").exists()


@pytest.mark.parametrize(
    ("text", "size"), [("500MB", 5e8), ("1,5 g", 1.5e9), ("2GiB", 2**31), ("64kb", 64e3)]
)
def test_sizes(text, size):
    assert memory_size(text) == size


@pytest.mark.parametrize("text", ["500", "0MB", "much"])
def test_a_size_needs_a_unit(command, text):
    assert "500MB" in command("reconstruct", "scan.h5", "-o", "v.tif", "--memory", text)[2]
