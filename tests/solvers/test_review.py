"""A solver says how it really ended, and what it has reason to doubt."""

import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import beam, blobs, small_projector, turn

A = orc.Projector(orc.image_space((40, 40), 2), beam("parallel", turn(40, 180), 56, 1.6))
Y = orc.simulate.transmission(orc.simulate.line_integrals(A, blobs()), 1e5, seed=0)
DATA, TV = orc.LeastSquares(A, Y), orc.TotalVariation(A.domain, eps=1e-8)


def test_a_solver_that_is_stuck_at_a_corner_has_not_converged():
    f = DATA + 0.5 * orc.TotalVariation(A.domain, eps=0)
    stuck = orc.gp_bb(f)
    assert f(stuck) > 1.02 * f(orc.lbfgs(f, variant="projected"))
    assert stuck.stop_reason == "stalled"


def test_a_solver_at_the_minimum_has_converged(solve):
    assert solve(DATA + 20 * orc.Roughness(A.domain), tol=1e-5).stop_reason == "converged"


def test_ending_above_the_start_is_warned_of():
    f = DATA + orc.Roughness(A.domain)
    with pytest.warns(orc.ReconstructionWarning, match="ends above its start"):
        result = orc.ordered_subsets(f, start := orc.lbfgs(f), n_subsets=40, n_iter=1)
    assert f(result) > f(start)


@pytest.mark.parametrize("solver", [orc.lbfgs, orc.gp_bb, orc.ordered_subsets])
def test_a_wrong_transpose_is_named(solver):
    def shift(x):
        return np.roll(x, 5, 0)

    wrong = orc.linear_operator(A.domain, A.domain, shift, shift, name="S")
    with pytest.warns(orc.ReconstructionWarning, match="transpose of S.*check_adjoint"):
        solver(orc.LeastSquares(wrong, shift(blobs().image(A.domain))))


def test_a_wrong_gradient_is_named():
    wrong = orc.functional(A.domain, lambda x: np.sum(x**2), lambda x: -2 * x, name="bowl")
    with pytest.warns(orc.ReconstructionWarning, match="gradient of 300 bowl"):
        orc.lbfgs(DATA + 300 * wrong)


def pwls(A, y, **options):
    return orc.pwls(A, y, None, **options)


IN_AIR, IN_OBJECT = (30, 30), (0, 0)


@pytest.mark.parametrize(
    ("method", "centre"),
    [
        (orc.tv, IN_AIR),
        (orc.tv, IN_OBJECT),
        (pwls, IN_AIR),
        (pwls, IN_OBJECT),
        (orc.pocs_tv, IN_AIR),
    ],
)
def test_erased_negative_values_are_warned_of(method, centre):
    signed = blobs() + orc.phantoms.disc(7, value=-0.04, center=centre)
    y = orc.simulate.line_integrals(A, signed)
    with pytest.warns(orc.ReconstructionWarning, match="negative values.*bounds=None"):
        method(A, y)
    assert method(A, y, bounds=None).image.min() < -0.015


def test_noise_and_a_small_offset_in_air_are_not_negative_values():
    y = orc.simulate.transmission(Y, 300, seed=1) - 0.01
    assert y.min() < -0.1
    assert orc.tv(A, y).image.min() == 0  # and no warning


def test_the_misfit_of_pocs_on_a_short_arc_is_not_negative_values():
    short = orc.Projector(orc.image_space((64, 64), 4), beam("parallel", turn(50, 150), 96, 4))
    y = orc.simulate.line_integrals(short, orc.phantoms.shepp_logan(200))
    y += np.random.default_rng(0).normal(0, 0.07, y.shape)
    assert y.min() < 0
    assert orc.pocs_tv(short, y, relaxation=1).image.min() == 0  # and no warning


ZOOM = orc.Projector(orc.image_space((20, 20), 2), A.geometry)
NARROW = orc.Projector(orc.image_space((20, 20), 2), beam("parallel", turn(40, 180), 20, 2))
CONE = orc.Projector(
    orc.image_space((20, 20, 10), 4),
    orc.cone_beam(turn(24), (24, 10), 8, source_origin=120, source_detector=240),
)
SOLVES = {
    "lbfgs": lambda A, y: orc.lbfgs(orc.LeastSquares(A, y), n_iter=30),
    "scaled": lambda A, y: orc.gp_bb(3 * orc.LeastSquares(2 * A, 2 * y), n_iter=50),
    "strong TV": lambda A, y: orc.lbfgs(
        orc.LeastSquares(A, y) + 3 * orc.TotalVariation(A.domain), n_iter=150
    ),
    "subsets": lambda A, y: orc.ordered_subsets(orc.LeastSquares(A, y)),
    "mlem": lambda A, y: orc.mlem(orc.PoissonLikelihood(A, y)),
    "pocs": lambda A, y: orc.pocs(orc.ARTSweep(A, y) ** 2, orc.TotalVariation(A.domain), n_iter=9),
}


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.parametrize("A", [ZOOM, NARROW, CONE], ids=["zoom", "truncated", "long"])
def test_matter_outside_the_grid_is_warned_of_until_it_is_enclosed(A, name):
    y = orc.simulate.line_integrals(A, blobs())
    with pytest.warns(orc.ReconstructionWarning, match="outside the image grid.*enclosing"):
        SOLVES[name](A, y)
    result = SOLVES[name](orc.enclosing(A, y), y)  # and no warning
    if A is not NARROW:  # truncated views fix the level only together with a penalty
        found = orc.resample(result, A.domain).data.mean() / blobs().image(A.domain).mean()
        assert found == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.parametrize("A", [NARROW, CONE], ids=["truncated", "long"])
def test_a_phantom_that_was_cut_off_at_the_grid_draws_no_warning(A, name, recwarn):
    SOLVES[name](A, A(blobs().image(A.domain)).data)
    assert not recwarn


@pytest.mark.parametrize("solver", [orc.lbfgs, orc.ordered_subsets])
def test_a_transpose_that_is_off_by_one_pixel_is_named(solver):
    wrong = orc.linear_operator(
        A.domain, A.range, A, lambda y: np.roll(orc.transpose(A)(y).data, 1, 0)
    )
    with pytest.warns(orc.ReconstructionWarning, match="transpose of L"):
        solver(orc.LeastSquares(wrong, Y) + 0.1 * TV)


def test_the_small_misfit_of_exact_data_is_not_negative_values(recwarn):
    few = orc.Projector(orc.image_space((64, 64)), beam("parallel", turn(6, 180), 96))
    orc.tv(few, orc.simulate.line_integrals(few, orc.phantoms.box((31, 31), value=0.02)))
    assert not recwarn


def test_negative_predicted_counts_are_named():
    A = small_projector()
    counts = np.random.default_rng(0).poisson(0.5, A.range.shape)
    with pytest.warns(orc.ReconstructionWarning, match="predicts negative counts"):
        orc.lbfgs(orc.PoissonLikelihood(A, counts, 1e-3), A.domain.one(), bounds=None, n_iter=100)


def test_a_corner_at_zero_is_not_taken_for_the_minimum():
    counts = orc.simulate.emission(A(orc.phantoms.disc(20).image(A.domain)), total=1e3, seed=1)
    f = orc.PoissonLikelihood(A, counts) + 5 * orc.RelativeDifference(A.domain)
    stuck = orc.gp_bb(f)
    assert f(stuck) > f(orc.mlem(f, n_iter=100)) + 0.5
    assert stuck.stop_reason == "stalled"


def test_a_split_solver_that_ends_above_its_start_warns_too():
    start = orc.lbfgs(DATA + TV)
    with pytest.warns(orc.ReconstructionWarning, match="ends above its start"):
        orc.admm(DATA + TV, start, n_iter=1)


def test_the_bar_of_a_finished_solve_ends_full(monkeypatch):
    from tqdm import tqdm

    ends, close = [], tqdm.close
    monkeypatch.setattr(tqdm, "close", lambda bar: (ends.append((bar.n, bar.total)), close(bar)))
    result = orc.lbfgs(DATA + TV, tol=1e-3, progress=True)
    assert ends[0] == (result.n_iter, result.n_iter)
