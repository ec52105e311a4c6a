"""Arrays that stay in their files give what NumPy gives for the same index."""

import pickle

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import odlrecon as orc
from odlrecon.files.numpy_files import open_npy, open_npz
from odlrecon.files.stored.adapters import Averaged, Cells, Flipped, Selected
from odlrecon.files.stored.tiff_pages import Pages

VALUES = np.random.default_rng(0).integers(0, 60_000, (7, 130, 150)).astype("u2")
SOME = np.array([0, 2, 4, 5])


@pytest.fixture(scope="module")
def pairs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    np.save(folder / "c.npy", VALUES.astype(">u2"))
    np.save(folder / "f.npy", np.asfortranarray(VALUES))
    np.savez(folder / "plain.npz", other=[1], data=VALUES)
    np.savez_compressed(folder / "packed.npz", data=VALUES)
    tifffile.imwrite(folder / "a.tif", VALUES[:2], byteorder=">")
    tifffile.imwrite(
        folder / "b.tif", VALUES[2:], compression="zlib", predictor=True, rowsperstrip=16
    )
    stored = [open_npy(folder / name) for name in ("c.npy", "f.npy")]
    stored += [open_npz(folder / name)["data"] for name in ("plain.npz", "packed.npz")]
    stored.append(Pages([folder / "a.tif", folder / "b.tif"]))
    binned = VALUES[:, 3:129, :148].reshape(7, 42, 3, 37, 4).mean(axis=(2, 4)).swapaxes(1, 2)
    return pickle.loads(
        pickle.dumps(
            [
                *((each, VALUES) for each in stored),
                (Flipped(stored[0], [1, 2]), VALUES[:, ::-1, ::-1]),
                (Selected(stored[0], SOME), VALUES[SOME]),
                (Averaged(stored[0]), VALUES.mean(axis=0)),
                (Cells(stored[0], slice(3, 129), (4, 3)), binned),
            ]
        )
    )


@given(st.lists(st.tuples(st.floats(0, 0.99), st.integers(1, 150), st.integers(1, 4)), max_size=3))
def test_any_part_is_that_of_the_array(pairs, parts):
    for stored, array in pairs:
        index = tuple(
            slice(int(start * size), int(start * size) + length, step)
            for (start, length, step), size in zip(parts, array.shape, strict=False)
        )
        np.testing.assert_allclose(stored[index], array[index], rtol=1e-6)


def test_a_damaged_archive_is_refused(scratch):
    np.savez("scan.npz", data=VALUES)
    damaged = bytearray((scratch / "scan.npz").read_bytes())
    damaged[5000] ^= 1
    (scratch / "scan.npz").write_bytes(damaged)
    with pytest.raises(orc.InputError, match="damaged"):
        orc.load("scan.npz", arc=np.pi)
