import errno
import os
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
import odl
import pytest
import tifffile

import odlrecon as orc

pytestmark = pytest.mark.usefixtures("scratch")


@pytest.fixture
def corner():
    """Bright at the largest x and y."""
    image = np.zeros((6, 4), "float32")
    image[5, 3] = 2
    return orc.image_space((6, 4), (0.5, 2)).element(image)


def test_pictures_are_upright_and_arrays_are_not_turned(corner):
    assert iio.imread(orc.save("a.png", corner))[0, 5] == 255
    with tifffile.TiffFile(orc.save("a.tif", corner)) as file:
        assert file.asarray()[0, 5] == 2
        assert file.pages[0].resolution == (20, 5)
        assert file.pages[0].resolutionunit == tifffile.RESUNIT.CENTIMETER
    np.testing.assert_array_equal(np.load(orc.save("a.NPY", corner)), corner.data)


def test_nothing_is_overwritten_or_half_written(corner, scratch, monkeypatch):
    before = orc.save("a.tif", corner).read_bytes()
    with pytest.raises(orc.InputError, match="already exists"):
        orc.save("a.tif", corner * 2.0)

    def fail(path, *_, **__):
        path.write_bytes(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(tifffile, "imwrite", fail)
    with pytest.raises(OSError, match="disk full"):
        orc.save("a.tif", corner, overwrite=True)
    assert [path.read_bytes() for path in scratch.iterdir()] == [before]


@pytest.mark.parametrize(("name", "message"), [("a.jpg", "must end in"), ("no/a.png", "not exist")])
def test_bad_paths(corner, name, message):
    with pytest.raises(orc.InputError, match=message):
        orc.save(name, corner)


@pytest.mark.parametrize("name", ["a.tif", "a.nii", "a.nii.gz", "a.npy"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(6, 4), (6, 4, 3)])
def test_round_trip(name, dtype, shape):
    spacing = [0.128, 2, 0.7][: len(shape)]
    image = np.random.default_rng(0).normal(size=shape).astype(dtype)
    found = orc.load_image(orc.save(name, image, spacing=spacing))
    np.testing.assert_array_equal(np.asarray(found), image)
    np.testing.assert_allclose(found.space.cell_sides, 1 if name == "a.npy" else spacing, rtol=1e-6)


def test_nifti_keeps_the_position_and_is_turned_on_reading():
    space = odl.uniform_discr([1, 2, 3], [4, 6, 5], (6, 4, 2))
    image = space.element(np.arange(48.0).reshape(6, 4, 2))
    assert orc.load_image(orc.save("a.nii", image)).space.min_pt == pytest.approx([1, 2, 3])
    nibabel.save(nibabel.load("a.nii").as_reoriented([[1, -1], [0, 1], [2, -1]]), "b.nii")
    np.testing.assert_array_equal(orc.load_image("b.nii").data, image.data)


@pytest.mark.parametrize(
    ("options", "size"),
    [
        ({"imagej": True, "resolution": (50.8, 50.8), "metadata": {"unit": "inch"}}, 0.5),
        ({"resolution": (20, 20), "resolutionunit": "CENTIMETER"}, 0.5),
        (
            {
                "imagej": True,
                "resolution": (20, 20),
                "resolutionunit": 3,
                "metadata": {"unit": "um"},
            },
            0.5,
        ),
        ({"resolution": (72, 72), "resolutionunit": "INCH"}, 1),
    ],
)
def test_a_tiffs_unit_of_length(options, size):
    tifffile.imwrite("a.tif", np.ones((4, 5), "f4"), **options)
    assert orc.load_image("a.tif").space.cell_sides == pytest.approx([size, size])


@pytest.mark.parametrize("suffix", ["tif", "h5", "zarr", "nii", "nii.gz", "npy", "png"])
def test_a_failed_write_names_the_file_and_the_cause(corner, suffix):
    resource = pytest.importorskip("resource")
    path = orc.save(f"a.{suffix}", corner)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        with pytest.raises(OSError, match=f" {path} cannot be written: File too large") as caught:
            orc.save(path, np.random.default_rng(0).random((99, 99, 2)), overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert (os.listdir(), orc.load_image(path).shape) == ([path.name], corner.shape)


def test_an_old_folder_comes_back_if_the_new_one_cannot_take_its_place(corner, monkeypatch):
    path, move = orc.save("a.zarr", corner), os.replace

    def refuse(source, target):
        if target == path and source.suffix != ".old":
            raise PermissionError(errno.EACCES, "denied")
        move(source, target)

    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(PermissionError, match=r"a\.zarr cannot be written: Permission denied"):
        orc.save(path, corner * 2.0, overwrite=True)
    assert (os.listdir(), orc.load_image(path).data.max()) == (["a.zarr"], 2)


@pytest.mark.skipif(os.name == "nt", reason="Windows limits the whole path")
def test_the_longest_name_works_and_a_longer_one_is_named(corner):
    stem = "a" * (os.pathconf(".", "PC_NAME_MAX") - 4)
    orc.save(f"{stem}.tif", corner)
    with pytest.raises(OSError, match=r"ab\.tif cannot be written.*shorter name"):
        orc.save(f"{stem}b.tif", corner)


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_an_image_is_on_the_disk_before_it_gets_its_name(corner, monkeypatch, name):
    flushed = {}
    monkeypatch.setattr(
        os, "fsync", lambda file: flushed.setdefault(os.fstat(file).st_ino, Path(name).exists())
    )
    path = orc.save(name, corner)
    files = [each for each in (path, *path.rglob("*")) if each.is_file()]
    assert {flushed[each.stat().st_ino] for each in files} == {False}
    assert os.name == "nt" or flushed[Path().stat().st_ino]
