from pathlib import Path

import h5py
import numpy as np
import odl
import pytest
import tifffile
import zarr

import odlrecon as orc
from odlrecon.files.images import stored_image
from odlrecon.operators.support.places import LEFT_FRONT_HEAD, Place, place_of, with_place

pytestmark = pytest.mark.usefixtures("scratch")

SIDES = np.array([0.128, 2, 0.7])
PLACE = Place(LEFT_FRONT_HEAD, np.array([10.0, 20, 30]))
# Earlier commits, which the names give, saved `off_centre` images here. da4b1c7's have the PLACE.
STORED = Path(__file__).parent / "release_0_1" / "images"


def off_centre(shape, dtype="float32", place=None):
    low = np.array([1.0, -7, 3])[: len(shape)]
    space = odl.uniform_discr(low, low + SIDES[: len(shape)] * shape, shape, dtype=dtype)
    return with_place(space, place).element(np.arange(space.size).reshape(shape))


def in_patient(image):
    return place_of(image.space).point(image.space.partition.mid_pt)


@pytest.mark.parametrize("suffix", ["tif", "h5", "zarr", "nii"])
@pytest.mark.parametrize("place", [None, PLACE])
@pytest.mark.parametrize(
    ("shape", "dtype"), [((6, 4), "float32"), ((1, 4, 3), "float64"), ((6, 3, 1), "float32")]
)
def test_an_image_keeps_its_origin(suffix, place, shape, dtype):
    image = off_centre(shape, dtype, place)
    found = orc.load_image(orc.save(f"a.{suffix}", image))
    if place:
        assert in_patient(found) == pytest.approx(in_patient(image))
    if not (place and suffix == "nii"):  # that is read in the patient's own coordinates
        assert found.space.partition.approx_equals(image.space.partition, 1e-5)
        np.testing.assert_array_equal(found.data, image.data)


def test_a_new_pixel_size_leaves_zero_at_the_same_pixel():
    image = off_centre((6, 4), place=PLACE)
    found = orc.load_image(orc.save("a.h5", image, spacing=2 * SIDES[:2]))
    assert found.space.min_pt == pytest.approx([2, -14])
    assert in_patient(found) == pytest.approx(in_patient(image))


def test_the_grid_is_in_each_formats_own_fields():
    image = off_centre((6, 4, 2))  # its top left pixel is at (1.064, 0, 3.35)
    with tifffile.TiffFile(orc.save("a.tif", image)) as file:
        fields = file.imagej_metadata
    assert (fields["unit"], fields["inverty"], fields["yorigin"] != 0) == ("cm", True, True)
    numbers = [fields[name] for name in ("spacing", "xorigin", "yorigin", "zorigin")]
    assert numbers == pytest.approx([0.07, -1.064 / 0.128, 0, -3.35 / 0.7], abs=1e-9)

    group = zarr.open_group(orc.save("a.zarr", off_centre((6, 5, 2))))
    _, shift = group.attrs["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    assert shift["translation"] == pytest.approx([3.35, -2, 1.064])

    with h5py.File(orc.save("a.h5", off_centre((6, 4)))) as file:
        assert file["image"].attrs["element_size_um"] == pytest.approx([128, 2000, 128])


def test_bio_formats_finds_the_slice_thickness_of_a_tiff_in_micrometres():
    with tifffile.TiffFile(orc.save("a.tif", np.ones((6, 4, 2)), spacing=0.5)) as file:
        assert "\nspacing=500.0\n" in file.pages[0].description
        assert file.imagej_metadata["spacing"] == 0.05


@pytest.mark.parametrize(("fields", "top"), [({"yorigin": 1}, 1), ({"inverty": True}, 3)])
def test_imagejs_origin(fields, top):
    metadata = {"unit": "mm", "xorigin": 2, **fields}
    tifffile.imwrite("a.tif", np.ones((4, 5), "f4"), imagej=True, metadata=metadata)
    assert orc.load_image("a.tif").space.grid.max_pt == pytest.approx([2, top])


@pytest.mark.parametrize(
    ("shape", "sizes", "sides"),
    [
        ((4, 5), [900, 200, 100], [0.1, 0.2]),
        ((4, 5), [200, 100], [0.1, 0.2]),
        ((2, 4, 5), [200, 100], [0.1, 0.2, 0.1]),
        ((2, 4, 5), 300, [0.3] * 3),
    ],
)
def test_hdf5s_voxel_size(shape, sizes, sides):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", shape, "f4").attrs["element_size_um"] = sizes
    assert orc.load_image("a.h5").space.cell_sides == pytest.approx(sides)


def write_ome(order, version="0.4", **sizes):
    """Returns the values as (z, y, x)."""
    sizes = {"t": 1, "c": 1, "z": 2, "y": 4, "x": 5} | sizes
    values = np.arange(np.prod(list(sizes.values())), dtype="u2").reshape(list(sizes.values()))

    def step(kind, default, **numbers):
        return {"type": kind, kind: [numbers.get(name, default) for name in order]}

    others = {"t": {"type": "time", "unit": "second"}, "c": {"type": "channel"}}
    space = {"type": "space", "unit": "micrometer"}
    own = [step("scale", 1, x=100, y=200, z=300), step("translation", 0, x=1000, y=500)]
    image = {
        "axes": [{"name": name, **others.get(name, space)} for name in order],
        "datasets": [{"path": "s0", "coordinateTransformations": own}],
        "coordinateTransformations": [step("scale", 2), step("translation", 0, z=7000)],
    }
    attributes = {"multiscales": [image]}
    group = zarr.open_group("a.zarr", mode="w", zarr_format=2 if version == "0.4" else 3)
    group.attrs.update(attributes if version == "0.4" else {"ome": attributes})
    group["s0"] = np.einsum(f"tczyx->{order}", values)
    return values[0, 0]


@pytest.mark.parametrize(
    ("order", "version"), [("tczyx", "0.4"), ("tcxyz", "0.5"), ("yxzc", "0.5")]
)
def test_ome_zarr_from_other_programs(order, version):
    expected = write_ome(order, version)[:, ::-1].T
    image = orc.load_image("a.zarr")
    np.testing.assert_array_equal(image.data, expected)
    np.testing.assert_array_equal(stored_image("a.zarr").values[:, :, 1:], expected[..., 1:])
    assert image.space.cell_sides == pytest.approx([0.2, 0.4, 0.6])
    assert image.space.grid.min_pt == pytest.approx([2, -1 - 3 * 0.4, 7])


def test_five_axes_may_hold_one_slice():
    write_ome("tczyx", z=1)
    assert orc.load_image("a.zarr").shape == (5, 4)


@pytest.mark.parametrize(("sizes", "message"), [({"c": 3}, "3 channels"), ({"t": 2}, "2 times")])
def test_an_image_has_one_channel_and_one_time(sizes, message):
    write_ome("tczyx", **sizes)
    with pytest.raises(orc.InputError, match=message):
        orc.load_image("a.zarr")


@pytest.mark.parametrize("name", sorted(path.name for path in STORED.iterdir()))
def test_images_of_earlier_releases_keep_their_meaning(name):
    found = orc.load_image(STORED / name)
    image = off_centre((6, 4, 5) if name.endswith((".tif", ".nii")) else (6, 4), place=PLACE)
    np.testing.assert_array_equal(found.data, image.data)
    assert found.space.cell_sides == pytest.approx(image.space.cell_sides)
    centre = image.space.partition.mid_pt * name.endswith(".nii")
    assert found.space.partition.mid_pt == pytest.approx(centre)
    if name.startswith("da4b1c7"):
        assert in_patient(found) == pytest.approx(in_patient(image))
