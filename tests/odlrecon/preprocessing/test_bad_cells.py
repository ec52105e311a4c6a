import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import blobs, distance, turn
from tests.random_scans import ellipse
from tests.sinograms import sinogram

pytestmark = pytest.mark.usefixtures("scratch")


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


def test_ring_removal_takes_no_ridge_of_the_object_for_a_broad_ring():
    geometry = orc.parallel_beam(np.linspace(0, np.pi, 240, endpoint=False), 200, 1.2)
    A = orc.Projector(orc.image_space((8, 8)), geometry)
    clean = orc.simulate.line_integrals(A, orc.phantoms.shepp_logan(200, value=0.05))
    np.save("scan.npy", orc.simulate.transmission(clean, 3e4, seed=0))
    left = orc.load("scan.npy", arc=np.pi, remove_rings=True).data - clean
    assert np.abs(left.mean(axis=0)).max() < 0.02


def test_broad_rings_are_removed():
    geometry = orc.parallel_beam(np.linspace(0, np.pi, 200, endpoint=False), 480, 0.2)
    clean = orc.simulate.line_integrals(orc.Projector(orc.image_space((8, 8)), geometry), blobs())
    stripes = np.zeros(480)
    stripes[225:237], stripes[262:272] = 0.05, -0.04
    np.save("scan.npy", orc.simulate.transmission(clean, 3e3, seed=0) + stripes)
    left = (orc.load("scan.npy", arc=np.pi, remove_rings=True).data - clean).mean(axis=0)
    assert np.linalg.norm(left[200:300]) < 0.4 * np.linalg.norm(stripes)


@pytest.mark.parametrize("inner", [30, 38.5])
@pytest.mark.parametrize("axis", [47.5, 44.2])
def test_ring_removal_keeps_a_centred_tube(inner, axis):
    angles, u = turn(90, 180)[:, None], np.arange(96) - axis
    shapes = [(1, (0, 0), 40), (-1, (0, 0), inner), (1, (0, 12), 5)]
    clean = sum(0.02 * sign * ellipse(angles, u, at, (r, r), 0) for sign, at, r in shapes)
    np.save("scan.npy", clean + 0.1 * (np.arange(96) == 30))
    left = orc.load("scan.npy", arc=np.pi, center=axis, remove_rings=True).data - clean
    assert np.abs(left).max() < 0.02


@pytest.mark.parametrize(("name", "value"), [("flat", 40000), ("flat", 3000), ("dark", 2500)])
def test_a_wrong_cell_in_the_only_flat_or_dark(name, value):
    gains = np.where(np.arange(96) == 30, 0.6, 1)  # this cell is weak, and its flat says so
    frames = {"flat": 1e4 * gains, "dark": np.zeros(96)}
    np.save("scan.npy", frames["flat"] * np.exp(-sinogram()))
    frames[name][52] = value
    with pytest.warns(orc.ReconstructionWarning, match="60 of"):
        scan = orc.load("scan.npy", arc=2 * np.pi, **frames)
    assert not scan.weights[:, 52].any()
    assert distance(scan.data, sinogram()) < 2e-3
