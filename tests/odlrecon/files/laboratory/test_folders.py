from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from matplotlib import colormaps
from PIL import Image

import odlrecon as orc
from odlrecon.files.stored.tiff_pages import Pages
from tests.helpers import distance
from tests.sinograms import sinogram

pytestmark = pytest.mark.usefixtures("scratch")
Y = sinogram()[::5, :, None] * [1, 0.5, 0.8]
VIEWS = np.exp(-Y.swapaxes(1, 2))
KNOWN = {"arc": 2 * np.pi, "center": 47.5}
RGB = np.random.default_rng(0).integers(0, 256, (6, 9, 3), np.uint8)
RGB[0, 0] = 255


def write(pattern, views, tint=1):
    Path(pattern).parent.mkdir(parents=True, exist_ok=True)
    for n, view in enumerate(views, start=1):
        values = np.multiply.outer(240 * view, tint).round().astype("u1")
        Image.fromarray(values).save(pattern.format(n))


def turned(path):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(np.rot90(RGB)).save(path, exif=exif, quality=100, subsampling=0)


def with_palette(path):
    picture = Image.fromarray(np.arange(54, dtype="u1").reshape(6, 9))
    picture.putpalette(RGB.tobytes())
    picture.save(path)


DEEP = 257 * RGB.astype("u2")
WRITERS = {
    "opaque.png": Image.fromarray(RGB).convert("RGBA").save,
    "palette.png": with_palette,
    "deep.png": lambda path: path.write_bytes(imagecodecs.png_encode(DEEP)),
    "turned.jpg": turned,
    "palette.tif": with_palette,
    "deep.tif": lambda path: tifffile.imwrite(path, DEEP),
    "planes.tif": lambda path: tifffile.imwrite(
        path, RGB.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_colour_becomes_grey_in_its_own_dtype(name):
    WRITERS[name](Path(name))
    colours = DEEP if "deep" in name else RGB
    grey = Pages([Path(name)], photographs=True)[:, :4, ::2]
    assert grey.dtype == colours.dtype
    expected = colours[None, :4, ::2] @ [0.299, 0.587, 0.114]
    assert grey == pytest.approx(expected, abs=2 if "jpg" in name else 0.51)


@pytest.mark.parametrize(
    ("suffix", "tint"), [("png", 1), ("png", (1, 0.9, 0.4)), ("tif", (1, 0.9, 0.4))]
)
def test_a_folder_of_photographs(suffix, tint):
    write(f"scan/view{{}}.{suffix}", VIEWS, tint)
    write(f"scan/flat_{{}}.{suffix}", np.ones((2, 3, 96)), tint)
    tifffile.imwrite("scan/slice.tif", np.ones((5, 5)))
    scan = orc.load("scan", **KNOWN)
    assert distance(scan.data, Y) < 0.01
    assert ("0.587 green" in scan.notes.get("colour", "")) == (tint != 1)
    write(f"open/{{}}.{suffix}", np.ones((2, 3, 96)), tint)
    assert distance(orc.load("scan", flat="open", **KNOWN).data, scan.data) < 1e-6


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_a_colour_map_is_refused(suffix):
    write(
        f"scan/{{}}.{suffix}",
        2 * [colormaps["viridis"](sinogram() / sinogram().max())[..., :3] * 1.06],
    )
    for path in ("scan", f"scan/1.{suffix}"):
        with pytest.raises(orc.InputError, match="Export it as grey"):
            orc.load(path, **KNOWN)


def test_previews_do_not_rival_the_tiffs():
    write("scan/p{}.tif", VIEWS)
    write("scan/p{}.png", [*VIEWS, *VIEWS])
    assert "12 TIFF files" in orc.load("scan", intensity=True, **KNOWN).notes["file"]


@pytest.mark.parametrize("names", [("ant_", "bee_"), ("s1_", "s2_"), ("a/", "b/"), ("a", "a0")])
def test_series_that_share_a_folder_are_chosen_by_entry(names):
    for n, name in enumerate(names, start=1):
        write(f"scan/{name}{{:04}}.png", VIEWS ** (1 / n) / (n if name[-1] in "_/" else 1))
        write(f"scan/{name}_flat.png", np.ones((1, 3, 96)) / (n if name[-1] in "_/" else 1))
    with pytest.raises(orc.InputError, match=r"0001.png \(12 files\).*--entry"):
        orc.load("scan", **KNOWN)
    for n, name in enumerate(names, start=1):
        scan = orc.load("scan", entry=f"{name}0001.png", correct_air=False, **KNOWN)
        assert distance(scan.data, Y / n) < 0.03
