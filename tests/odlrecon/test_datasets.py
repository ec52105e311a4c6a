import hashlib
import io
import re
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pooch
import pytest

import odlrecon as orc
from odlrecon.datasets import catalogue, fetching
from tests.helpers import serving

NAME, FILE = "htc2022-segmentation", "htc2022/htc2022_ta_full_recon_fbp_seg.png"


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A folder that is served, with a file of our own under a public name. The cache is empty."""
    picture = io.BytesIO()
    iio.imwrite(picture, np.tri(6, dtype=np.uint8) * 255, extension=".png")
    (tmp_path / "site" / FILE).parent.mkdir(parents=True)
    (tmp_path / "site" / FILE).write_bytes(picture.getvalue())
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setattr(fetching, "_REGISTRY", tmp_path / "registry.txt")
    for variable in ("ODLRECON_DATA", "ODLRECON_MIRROR"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving(tmp_path / "site") as address:
        checksum = hashlib.sha256(picture.getvalue()).hexdigest()
        fetching._REGISTRY.write_text(f"{FILE} {checksum} {address}/{FILE}\n")
        yield tmp_path / "site"


def test_a_file_is_downloaded_once(site):
    image = orc.datasets.load(NAME)
    assert (image.data.sum(), "Siltanen" in image.credit) == (21, True)
    (site / FILE).unlink()
    assert np.array_equal(orc.datasets.load(NAME).data, image.data)


def test_the_data_folder_comes_first_and_is_checked(site, monkeypatch):
    monkeypatch.setenv("ODLRECON_DATA", str(site))
    orc.datasets.load(NAME)
    assert not (site.parent / "cache").exists()
    (site / FILE).write_bytes(b"mine")
    with pytest.raises(orc.InputError, match="checksum"):
        orc.datasets.load(NAME)
    assert (site / FILE).read_bytes() == b"mine"


def test_a_wrong_download_is_not_kept(site):
    (site / FILE).write_bytes(b"<html>Please log in</html>")
    with pytest.raises(orc.InputError, match="wrong checksum"):
        orc.datasets.load(NAME)
    assert not [path for path in (site.parent / "cache").rglob("*") if path.is_file()]


def test_a_mirror_replaces_the_address(site, monkeypatch):
    moved = site.rename(site.with_name("mirror"))
    with pytest.raises(orc.InputError, match=r"status 404.*ODLRECON_DATA.*Siltanen"):
        orc.datasets.load(NAME)
    with serving(moved) as address:
        monkeypatch.setenv("ODLRECON_MIRROR", address)
        assert orc.datasets.load(NAME).shape == (6, 6)


def test_offline_it_says_where_to_put_the_file(site, monkeypatch):
    with serving(site) as address:
        monkeypatch.setenv("ODLRECON_MIRROR", address)
    with pytest.raises(OSError, match=rf"offline.*{FILE}.*ODLRECON_DATA"):
        orc.datasets.load(NAME)


def test_an_unknown_name_gets_the_list():
    with pytest.raises(orc.InputError, match="walnut"):
        orc.datasets.load("peanut")


def test_every_name_is_documented_and_every_address_is_pinned():
    lines = [line.split() for line in fetching._REGISTRY.read_text().splitlines()[1:]]
    assert {words[0] for words in lines} == {f for e in catalogue.ENTRIES.values() for f in e.files}
    assert all(name in orc.datasets.load.__doc__ for name in catalogue.ENTRIES)
    for name, checksum, *addresses in lines:
        assert re.fullmatch("[0-9a-f]{64}", checksum), name
        assert all(re.match("https://.*/[0-9a-f]{40}/", address) for address in addresses), name


@pytest.mark.slow
@pytest.mark.parametrize("name", catalogue.ENTRIES)
def test_the_public_data_are_ready_for_use(name, data_folder):
    if not all(Path(data_folder, file).exists() for file in catalogue.ENTRIES[name].files):
        pytest.skip("not in ODLRECON_DATA")
    found = orc.datasets.load(name)
    assert found.credit == catalogue.ENTRIES[name].credit
    if isinstance(found, orc.Scan):
        assert found.projector().range.shape == found.data.shape
    else:
        assert found.space.cell_sides[0] < 1


def test_a_mirror_needs_its_scheme(site, monkeypatch):
    monkeypatch.setenv("ODLRECON_MIRROR", "127.0.0.1")
    with pytest.raises(orc.InputError, match="must begin with http"):
        orc.datasets.load(NAME)
