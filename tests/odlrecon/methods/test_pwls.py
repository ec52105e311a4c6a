import numpy as np
import pytest

import odlrecon as orc
from odlrecon.operators.support.local_fourier import widths
from tests.helpers import (
    beam,
    distance,
    hessian_of,
    small_projector,
    turn,
)
from tests.odlrecon.methods import dense_case as case


@pytest.mark.parametrize("potential", [orc.Quadratic(), orc.Hyperbola(2e-4)])
@pytest.mark.slow
def test_twenty_passes_come_within_2_hu(potential):
    A = orc.Projector(
        orc.image_space((96, 96), 4.2),
        orc.fan_beam(turn(156, 228), 222, 4.1, source_origin=541, source_detector=949, curved=True),
    )
    y = orc.simulate.transmission(
        orc.simulate.line_integrals(A, orc.phantoms.thorax()), 1e6, seed=0
    )
    results = [
        orc.pwls(A, y, np.exp(-y), potential=potential, **options)
        for options in ({}, {"solver": orc.lbfgs})
    ]
    assert results[0].n_iter == 20
    assert orc.metrics.rmse(*results) < 2 * 0.02 / 1000


@pytest.mark.parametrize(
    ("design", "kappa_of"),
    [
        ("uniform", lambda A, w, beta: None),
        ("a-reg", lambda A, w, beta: orc.a_reg(A, w)),
        (None, lambda A, w, beta: orc.r_reg(A, w)),
        ("n-reg", orc.n_reg),
        ("variance", orc.variance_reg),
    ],
)
def test_each_design_solves_its_normal_equations(design, kappa_of):
    R = orc.Roughness(case.SPACE, kappa=kappa_of(case.A, case.WEIGHTS, 300))
    back = case.MATRIX.T * case.WEIGHTS.ravel()
    system = back @ case.MATRIX + 300 * hessian_of(R, case.SPACE.zero())
    found = orc.pwls(
        case.A, case.Y, case.WEIGHTS, 300, design=design, bounds=None, n_iter=500, tol=1e-9
    )
    assert distance(found.image.ravel(), np.linalg.solve(system, back @ case.Y.ravel())) < 1e-6


@pytest.mark.parametrize(("pixel", "cell"), [(3, 1), (2, 3)])
def test_the_default_resolution_is_twice_the_pixel_or_the_cell(pixel, cell):
    A = orc.Projector(orc.image_space((24, 24), pixel), beam("flat", turn(60), 108 // cell, cell))
    chosen = orc.pwls(A, A(A.domain.one()), None, n_iter=1).parameters
    assert chosen["fwhm"] == pytest.approx(6)
    penalty = chosen["beta"] * orc.Roughness(A.domain, kappa=chosen["kappa"])
    assert orc.local_impulse_response(A, 1, penalty, (12, 12)).fwhm.mean() == pytest.approx(
        6, rel=0.15
    )


@pytest.mark.parametrize("sides", [(2.4, 2.4, 1.2), (2.4, 2.4, 2.4)])
def test_an_edge_has_the_wanted_resolution_on_any_voxel(sides):
    space = orc.image_space((24, 24, round(14.4 / sides[2])), sides)
    A = orc.Projector(space, orc.parallel_beam(turn(60, 180), (48, 12), 1.2))
    sheet = np.zeros(space.shape)
    sheet[12, 6:19] = 1
    image = orc.pwls(A, A(sheet), None, fwhm=4.8, bounds=None).image
    assert 2.4 * widths(image[:, 12, space.shape[2] // 2], (12,))[0] == pytest.approx(4.8, rel=0.1)


def test_a_given_beta_keeps_the_papers_penalty_and_a_reported_one_can_be_given():
    A = small_projector()  # its pixels are not square
    y = A(orc.phantoms.disc(8).image(A.domain))
    given = orc.pwls(A, y, None, 30, design="uniform", solver=orc.lbfgs)
    assert distance(given, orc.lbfgs(orc.LeastSquares(A, y) + 30 * orc.Roughness(A.domain))) < 1e-4
    first = orc.pwls(A, y, None)
    again = orc.pwls(A, y, None, **{name: first.parameters[name] for name in ("beta", "isotropic")})
    np.testing.assert_array_equal(again, first)


def test_the_solvers_kappa_does_not_replace_the_design():
    A = small_projector()
    found = orc.pwls(A, A(A.domain.one()), None, solver=orc.gp_bb, n_iter=2).parameters
    assert (found["kappa"].shape, found["solver_kappa"]) == (A.domain.shape, 0.3)


def test_voxels_that_the_beam_only_grazes_stay_bounded():
    scanner = {"source_origin": 100, "source_detector": 200}
    geometry = orc.cone_beam(turn(60, 720, -360), (24, 5), 4, pitch=8, **scanner)
    A = orc.Projector(orc.image_space((20, 20, 20), 2), geometry)
    y = orc.simulate.line_integrals(A, orc.phantoms.ellipse((12, 12, 8), value=0.02))
    assert orc.pwls(A, y, None).image.max() < 1.2 * 0.02
    noisy = np.maximum(y + np.random.default_rng(0).normal(0, 0.03, y.shape), 0)
    likelihood = orc.PoissonLikelihood(A, noisy)
    result = orc.mlem(likelihood, n_iter=60)
    assert np.all(np.diff(result.history["objective"]) < 0)
    for image in (result, orc.mlem(likelihood + orc.Roughness(A.domain)), orc.em_tv(A, noisy)):
        assert np.max(image) < 4 * 0.02
