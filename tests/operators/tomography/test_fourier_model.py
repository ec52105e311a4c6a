import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import odl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odlrecon as orc
from odlrecon.operators.algebra.expressions import hessian
from odlrecon.operators.tomography import filtered_back_projection
from odlrecon.operators.tomography.kernels.fourier import FourierProjection
from tests.helpers import beam, blobs, distance, random, turn


def fourier(space, geometry):
    return orc.Projector(space, geometry, model="fourier")


@given(
    cell=st.floats(0.15, 1.6),
    width=st.floats(40, 130),
    offset=st.floats(-9, 9),
    shape=st.tuples(st.integers(200, 215), st.integers(230, 245)),
    seed=st.integers(0, 99),
)
def test_it_agrees_with_closed_forms_for_any_cells_angles_and_offsets(
    cell, width, offset, shape, seed
):
    space = odl.uniform_discr([-44, -38], [40, 43], shape, dtype="float32")
    angles = np.sort(np.random.default_rng(seed).uniform(-4, 4, 7))
    A = fourier(space, orc.parallel_beam(angles, int(width / cell), cell, det_offset=offset))
    assert (
        distance(A @ blobs().image(space), orc.simulate.line_integrals(A, blobs(), oversample=16))
        < 0.005
    )


def test_a_stack_is_its_slices_and_a_subset_its_views():
    flat = fourier(orc.image_space((30, 28)), orc.parallel_beam(turn(9), 36, 1))
    A = fourier(orc.image_space((30, 28, 3)), orc.parallel_beam(turn(9), (36, 3), 1))
    x = random(A.domain)
    assert distance((A @ x)[..., 1], flat @ x[..., 1]) < 1e-6
    assert A.subset([2, 5]).model == "fourier"
    assert distance(A.subset([2, 5]) @ x, (A @ x)[[2, 5]]) < 1e-3
    assert distance(A.subset([0]) @ x, (A @ x)[[0]]) < 1e-3


@pytest.mark.parametrize(
    ("cells", "by_view", "is_convolution"),
    [(50, True, True), (50, False, False), (30, True, False)],
)
def test_the_hessian_is_one_convolution_where_that_is_exact(cells, by_view, is_convolution):
    space = orc.image_space((30, 27), (1, 1.1), dtype="float64")
    A = fourier(space, orc.parallel_beam(turn(23, 200), cells, 1, det_offset=0.4))
    weights = random(A.range)[:, :1] if by_view else random(A.range)
    data, x = orc.LeastSquares(2 * A, A.range.zero(), weights), random(space, 1, -1, 1)
    assert distance(hessian(data, x)(x), 4 * (A.T @ (weights * (A @ x)))) < 1e-7
    assert (data._convolution is not None) == is_convolution
    assert distance(hessian(pickle.loads(pickle.dumps(data)), x)(x), hessian(data, x)(x)) < 1e-12


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_it_survives_threads_and_a_fork_after_its_own_threads_have_run():
    A = fourier(orc.image_space((512, 512)), orc.parallel_beam(turn(40), 512, 1))
    x = random(A.domain)
    expected = A(x).data
    with ThreadPoolExecutor(3) as executor:
        assert all(distance(y, expected) < 1e-5 for y in executor.map(A, [x] * 6))
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert distance(pool.apply_async(A, (x,)).get(60), expected) < 1e-5


def test_fbp_takes_the_fourier_route_on_a_large_scan_and_is_as_accurate(monkeypatch):
    A = orc.Projector(
        orc.image_space((512, 512), 0.16),
        orc.parallel_beam(turn(600, 180), 540, 0.16, det_offset=1),
    )
    y, truth = orc.simulate.line_integrals(A, blobs()), blobs().image(A.domain)
    assert isinstance(orc.FilteredBackProjection(A)._projection, FourierProjection)
    error = distance(orc.fbp(A, y), truth)
    monkeypatch.setattr(filtered_back_projection, "_FOURIER_SET_UP", np.inf)
    assert error < 1.05 * distance(orc.fbp(A, y), truth)


def test_a_fan_beam_or_an_unknown_model_is_refused():
    space = orc.image_space((8, 8))
    with pytest.raises(orc.InputError, match="parallel beam"):
        fourier(space, beam("flat", turn(5)))
    with pytest.raises(orc.InputError, match="fourier"):
        orc.Projector(space, beam("parallel", turn(5)), model="nufft")


def test_the_methods_that_need_positive_weights_use_the_footprints_or_refuse():
    space, geometry = orc.image_space((24, 24), 3.4), orc.parallel_beam(turn(20, 180), 36, 3.4)
    A, F = orc.Projector(space, geometry), fourier(space, geometry)
    y = A @ blobs().image(space)
    assert distance(orc.pocs_tv(F, y, n_iter=3), orc.pocs_tv(A, y, n_iter=3)) < 1e-5
    with pytest.raises(orc.InputError, match="negative entries"):
        orc.sirt(F, y)
