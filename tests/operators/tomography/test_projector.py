import gc
import multiprocessing
import tracemalloc
import warnings

import numpy as np
import odl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from odl.applications import tomo

import odlrecon as orc
from odlrecon.operators.tomography.projector import _BackEnd
from tests.helpers import (
    KINDS,
    beam,
    distance,
    gaussian,
    gaussian_integrals,
    random,
    rays_by_odl,
    small_projector,
    turn,
)

ANGLES = np.sort(np.random.default_rng(0).uniform(-1, 7, 40))
VIEWS, CELLS = odl.nonuniform_partition(ANGLES), odl.uniform_partition(-70, 90, 240)
GEOMETRIES = {
    **{kind: beam(kind, ANGLES, 200, 0.5, 3.3) for kind in KINDS},
    "wide fan": orc.fan_beam(ANGLES, 280, 0.8, source_origin=62, source_detector=62),
    "wide arc": orc.fan_beam(ANGLES, 250, 1.0, source_origin=62, source_detector=100, curved=True),
    "moved parallel": tomo.Parallel2dGeometry(
        VIEWS, CELLS, det_pos_init=(3.0, 1.0), translation=(4, -2)
    ),
    "mirrored parallel": tomo.Parallel2dGeometry(VIEWS, CELLS, det_axis_init=(-1, 0)),
    "tilted detector": tomo.FanBeamGeometry(VIEWS, CELLS, 200, 60, det_axis_init=(1, 0.3)),
    "cells on the boundary": tomo.FanBeamGeometry(
        VIEWS, odl.uniform_partition(-70, 90, 240, nodes_on_bdry=True), 200, 60
    ),
    "wobbling": tomo.FanBeamGeometry(
        VIEWS,
        CELLS,
        200,
        60,
        translation=(3, 1),
        src_shift_func=lambda a: np.column_stack([5 * np.sin(3 * a), 4 * np.cos(a)]),
        det_shift_func=lambda a: np.column_stack([2 * np.cos(a), 6 * np.sin(2 * a)]),
    ),
    "arc off the source": tomo.FanBeamGeometry(
        VIEWS, odl.uniform_partition(-0.5, 0.6, 240), 200, 60, det_curvature_radius=120
    ),
}


@pytest.mark.parametrize("name", GEOMETRIES)
def test_gaussian_blobs_match_their_closed_form(name):
    space = odl.uniform_discr([-35, -42], [45, 38], (160, 200), dtype="float32")
    geometry, centre, sigma = GEOMETRIES[name], (11, -8), 5.5
    expected = gaussian_integrals(*rays_by_odl(geometry), centre, sigma)
    found = orc.Projector(space, geometry)(gaussian(space, centre, sigma)).data
    assert np.abs(found - expected).max() < 0.005 * expected.max()


@pytest.mark.parametrize("kind", ["flat", "curved"])
def test_fan_conventions(kind):
    """At angle 0 the source is on -y; a quarter turn later it is on +x."""
    space = orc.image_space((200, 200), 0.5)
    geometry = beam(kind, [0, np.pi / 2], 300, 0.4, offset=4)
    data = orc.Projector(space, geometry)(gaussian(space, (20, 10), 1)).data
    ratio = np.array([20 / 160, 10 / 130])
    place = 225 * (np.arctan(ratio) if kind == "curved" else ratio)
    np.testing.assert_allclose(
        data @ np.arange(300) / data.sum(axis=1), (place - 6) / 0.6 + 149.5, atol=0.03
    )


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.parametrize("kind", KINDS)
def test_chords_of_an_off_centre_grid_of_oblong_pixels(kind, unit):
    low, high = unit * np.array([-20, -70]), unit * np.array([28, 58])
    geometry = beam(kind, turn(9, start=11), 700, 0.2, unit=unit)
    points, directions = rays_by_odl(geometry)
    crossings = np.sort([(low - points) / directions, (high - points) / directions], axis=0)
    chords = np.maximum(crossings[1].min(axis=-1) - crossings[0].max(axis=-1), 0)
    A = orc.Projector(odl.uniform_discr(low, high, (48, 64)), geometry)
    assert distance(A(A.domain.one()), chords) < 0.006


def test_nodes_on_the_boundary_keep_the_mass():
    space = odl.uniform_discr([-4, -3], [4, 3], (9, 13), nodes_on_bdry=True)
    data = orc.Projector(space, orc.parallel_beam([0.4], 60, 0.25))(space.one()).data
    assert data.sum() * 0.25 == pytest.approx(48)


@pytest.mark.parametrize("kind", KINDS)
def test_no_moire_on_a_grid_four_times_finer_than_the_rays(kind):
    A = orc.Projector(orc.image_space((160, 160), 0.25), beam(kind, turn(30, start=3)))
    image = A.adjoint(A.range.one()).data
    ripple = max(np.abs(np.diff(image, 2, axis=axis)).max() for axis in (0, 1))
    assert ripple < 2e-3 * image.mean()


@given(
    kind=st.sampled_from(KINDS),
    shape=st.tuples(st.integers(1, 40), st.integers(1, 40)),
    pixel=st.tuples(st.floats(0.1, 4), st.floats(0.1, 4)),
    cells=st.integers(1, 50),
    spacing=st.floats(0.05, 3),
    offset=st.floats(-30, 30),
    angles=st.sets(st.integers(0, 48), min_size=1, max_size=5),
)
def test_both_directions_equal_the_matrix(kind, shape, pixel, cells, spacing, offset, angles):
    """The matrix comes from a plain walk along each ray, with no running sums or vectors."""
    with warnings.catch_warnings(action="ignore"):  # the beam may miss the grid
        geometry = beam(kind, np.pi / 24 * np.array(sorted(angles)), cells, spacing, offset)
        A = orc.Projector(orc.image_space(shape, pixel, dtype="float64"), geometry)
    matrix, x, y = A.matrix(), random(A.domain), random(A.range)
    assert matrix.min() >= 0
    np.testing.assert_allclose(A(x).data.ravel(), matrix @ x.ravel(), atol=1e-9)
    np.testing.assert_allclose(orc.transpose(A)(y).data.ravel(), matrix.T @ y.ravel(), atol=1e-9)


def test_an_image_that_is_zero_along_a_ray_gives_exactly_zero():
    A = orc.Projector(orc.image_space((70, 70)), beam("flat", turn(20)))
    x = orc.phantoms.disc(9, center=(10, 5)).image(A.domain)
    assert np.array_equal(A(x).data.ravel() == 0, A.matrix() @ x.ravel() == 0)


@pytest.mark.parametrize("slices", [1, 3, 21])
def test_a_stack_agrees_with_its_slices(slices):
    flat = orc.Projector(
        orc.image_space((15, 13), 0.7), orc.parallel_beam(turn(7), 19, 0.8, det_offset=0.3)
    )
    geometry = orc.parallel_beam(turn(7), (19, slices), (0.8, 0.7), det_offset=0.3)
    A = orc.Projector(orc.image_space((15, 13, slices), 0.7), geometry)
    x = random(A.domain)
    assert distance(A(x), np.dstack([flat(x[..., z]).data for z in range(slices)])) < 1e-6
    assert distance(A.matrix() @ x.ravel(), A(x).data.ravel()) < 1e-6


def test_rows_need_not_match_the_slices():
    space = orc.image_space((60, 60, 90), (1, 1, 0.5))
    A = orc.Projector(space, orc.parallel_beam([0.0], (60, 40), (1, 0.8), det_offset=(0, 3)))
    u, v = np.meshgrid(np.arange(60) - 29.5, 0.8 * (np.arange(40) - 19.5) + 3, indexing="ij")
    expected = np.sqrt(2 * np.pi) * 5 * np.exp(-((u - 4) ** 2 + (v - 2) ** 2) / 50)
    assert distance(A(gaussian(space, (4, 0, 2), 5)).data[0], expected) < 0.005


def test_subsets_use_each_view_once_and_add_up():
    A = small_projector(views=97)
    x, y = random(A.domain), random(A.range)
    parts = [slice(k, None, 8) for k in range(8)]
    for views in [*parts, [5], np.arange(97) > 90]:
        assert distance(A.subset(views)(x), A(x).data[views]) < 1e-14
        np.testing.assert_array_equal(A.subset(views).geometry.angles, A.geometry.angles[views])
    assert distance(sum(A.subset(v).adjoint(y[v]).data for v in parts), A.adjoint(y)) < 1e-13
    gradients = [orc.LeastSquares(A.subset(v), y[v]).gradient(x).data for v in parts]
    assert distance(sum(gradients), orc.LeastSquares(A, y).gradient(x)) < 1e-13


@pytest.mark.parametrize("views", [[], [3, 1], [2, 2], [99], "all"])
def test_bad_subsets_are_refused(views):
    with pytest.raises(orc.InputError, match="views must pick"):
        small_projector().subset(views)


def test_is_a_ray_transform_with_odls_range():
    A = small_projector(dtype="float32")
    x = A.domain.element(random(A.domain))
    assert isinstance(A, tomo.RayTransform)
    assert A.range == tomo.RayTransform(A.domain, A.geometry, impl=type(A.get_impl())).range
    assert A.get_impl().call_forward(x) == A(x) == A(x, out=A.range.element())
    assert A.get_impl().call_backward(A(x)) == A.adjoint(A(x))


def test_agrees_with_astra():
    pytest.importorskip("astra")
    space, geometry = orc.image_space((96, 96), 0.7), beam("flat", turn(30), offset=2)
    x = space.element(gaussian(space, (9, -5), 7).astype("float32"))
    expected = tomo.RayTransform(space, geometry, impl="astra_cpu")(x)
    assert distance(orc.Projector(space, geometry)(x), expected) < 0.01


def test_what_is_not_modelled_is_refused():
    cells = odl.uniform_partition([-5, -5], [5, 5], (4, 4))
    square, cube = orc.image_space((8, 8)), orc.image_space((8, 8, 8))
    for space, geometry, message in [
        (cube, tomo.Parallel3dAxisGeometry(VIEWS, cells, axis=(0, 1, 1)), "tilted"),
        (cube, tomo.Parallel3dEulerGeometry(VIEWS.append(VIEWS), cells), "not modelled"),
        (square, tomo.Parallel2dGeometry(VIEWS, odl.nonuniform_partition([0, 1, 3])), "evenly"),
        (cube, beam("flat", [0]), "2-D image_space"),
        (odl.rn((8, 8)), beam("flat", [0]), "image_space"),
        (square.astype("complex64"), beam("flat", [0]), "float32"),
        (orc.image_space((400, 400)), beam("flat", [0]), "source passes through"),
    ]:
        with pytest.raises(orc.InputError, match=message):
            orc.Projector(space, geometry)


def test_a_grid_outside_the_beam_is_warned_of():
    with pytest.warns(orc.ReconstructionWarning, match="outside the beam"):
        A = orc.Projector(orc.image_space((8, 8)), beam("parallel", turn(4), 10, offset=40))
    assert not A(A.domain.one()).data.any()


def test_a_grid_too_large_for_memory_is_refused_with_its_size():
    with pytest.raises(orc.InputError, match=r"4,000,000\.0 GB"):
        orc.image_space((10**5,) * 3)
    with pytest.raises(orc.InputError, match="GB of memory"):
        orc.Projector(odl.uniform_discr([-1, -1], [1, 1], (10**6, 10**6)), beam("flat", [0]))


@pytest.fixture
def threaded():
    A = orc.Projector(orc.image_space((128, 100), 0.5), beam("flat", turn(90), 128, 0.7))
    return A, random(A.domain)


def test_the_thread_count_changes_nothing(threaded):
    A, x = threaded
    results = []
    for count in (1, 3, None):
        orc.set_threads(count)
        results.append(A.adjoint(A(x)).data)
    np.testing.assert_array_equal(results[1:], results[:-1])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_works_after_a_fork(threaded):
    A, x = threaded
    expected = A(x).data
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(A, (x,)).get(60).data, expected)


def test_memory_stays_flat():
    def work(operators, iterations):
        for _ in range(operators):
            A = small_projector(views=6)
            y = A.adjoint(A(A.domain.one()))
        orc.gp_bb(
            orc.LeastSquares(A, A(y) + 1) + orc.TotalVariation(A.domain), n_iter=iterations, tol=0
        )
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    work(2, 2)
    tracemalloc.start()
    try:
        before = work(5, 5)
        assert work(80, 200) - before < 40_000
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_back_end_that_ignores_the_detectors_offset():
    class Centred(_BackEnd):
        def __init__(self, geometry, vol_space, proj_space):
            self.plain = orc.Projector(vol_space, orc.parallel_beam(geometry.angles, 24, 1))

        def call_forward(self, x, out=None):
            return self.plain(x.data).data

    space, geometry = orc.image_space((16, 16)), orc.parallel_beam(turn(9), 24, 1, det_offset=2)
    y = np.ones((9, 24))
    with pytest.warns(orc.ReconstructionWarning, match="ignores the detector's offset of 2"):
        orc.LeastSquares(2 * tomo.RayTransform(space, geometry, impl=Centred), y)
    assert (
        orc.LeastSquares(tomo.RayTransform(space, geometry, impl=_BackEnd), y)(space.zero()) == 108
    )
