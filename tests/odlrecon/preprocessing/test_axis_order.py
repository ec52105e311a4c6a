import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import distance, turn
from tests.random_scans import ellipse, projections
from tests.sinograms import sinogram

pytestmark = pytest.mark.usefixtures("scratch")
NAMES = np.array(["view", "column", "row"])


@pytest.mark.slow
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize(
    "heights", [[1], np.ones(20), np.linspace(1, 0.2, 70)], ids=["1", "20", "70"]
)
def test_any_order_of_counts_is_found_or_can_be_given(order, heights):
    y = np.squeeze(stack := sinogram()[..., None] * heights)
    counts = (5000 * np.exp(-stack)).transpose(order)
    flat = np.full_like(counts, 5000).take(0, order.index(0))
    np.savez("scan.npz", counts=counts, blank=flat)
    assert distance(orc.load("scan.npz").data, y) < 1e-5
    scan = orc.load("scan.npz", axes=",".join(NAMES[list(order)]))
    assert (scan.data.shape, "given" in scan.notes["axes"]) == (y.shape, True)


def test_the_given_order_wins_over_the_data():
    np.save("scan.npy", sinogram())
    with pytest.warns(orc.ReconstructionWarning):
        assert orc.load("scan.npy", axes=["column", "view"], arc=3).data.shape == (96, 60)


def solid(beam, shapes, rows=1, columns=64, views=48):
    """Views ``(view, column, row)`` of some ellipsoids (value, centre, half axes)."""
    scan = SimpleNamespace(angles=turn(views), columns=columns, rows=rows, beam=beam, mu=0.06)
    scan.axis, scan.source = (columns - 1) / 2, np.inf
    scan.shapes = [(*shape, 0.4) for shape in shapes]
    return projections(scan, np.zeros(views))


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("views", [40, 64, 120])
def test_attenuated_counts_keep_their_order(views, transposed):
    shapes = [(1, (0, 0, 0), (25, 25, 99)), (7, (10, 5, 0), (4, 4, 99))]
    counts = np.random.default_rng(views).poisson(
        100 * solid("emission", shapes, views=views)[..., 0]
    )
    np.save("scan.npy", counts.T if transposed else counts)
    np.testing.assert_array_equal(orc.load("scan.npy", emission=True, arc=2 * np.pi).data, counts)


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (2, 0, 1)])
def test_a_void_in_a_noisy_ball_tells_the_columns_from_the_rows(order):
    y = solid("parallel", [(1, (0, 0, 0), (20,) * 3), (-1, (9, 0, 3), (4,) * 3)], 48, 48)
    y += np.random.default_rng(0).normal(0, 0.03, y.shape)
    np.save("scan.npy", y.transpose(order))
    assert distance(orc.load("scan.npy", arc=2 * np.pi, center=23.5).data, y) < 1e-6


def test_an_undecided_order_warns_only_if_the_picture_depends_on_it():
    np.save("ball.npy", solid("parallel", [(1, (0, 0, 0), (20,) * 3)], 48, 48))
    assert "assumed" in orc.load("ball.npy", arc=2 * np.pi).notes["axes"]
    np.save("egg.npy", solid("parallel", [(1, (0, 0, 0), (20, 20, 12))], 48, 48))
    with pytest.warns(orc.ReconstructionWarning, match="view,row,column fits too. Give --axes"):
        orc.load("egg.npy", arc=2 * np.pi)


def test_the_flats_tell_the_views_from_the_columns():
    np.save("scan.npy", np.full((40, 30), 1000))
    scan = orc.load("scan.npy", arc=3, flat=np.full((40, 5), 1000), center=20)
    assert (scan.data.shape, "flats" in scan.notes["axes"]) == ((30, 40), True)


@pytest.mark.parametrize(("views", "degrees"), [(24, 180), (120, 120), (180, 360)])
def test_thin_wires_are_neither_noise_nor_dead_cells(views, degrees):
    angles, u = turn(views, degrees)[:, None], np.arange(128) - 63.5
    y = sum(0.6 * ellipse(angles, u, at, (0.8, 0.8), 0) for at in [(40, 5), (-20, 30), (5, -44)])
    np.save("scan.npy", y)
    assert distance(orc.load("scan.npy", arc=np.deg2rad(degrees)).data, y) < 1e-6
