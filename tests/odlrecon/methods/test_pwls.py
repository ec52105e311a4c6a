import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import (
    beam,
    distance,
    hessian_of,
    turn,
)
from tests.odlrecon.methods import dense_case as case


@pytest.mark.parametrize("potential", [orc.Quadratic(), orc.Hyperbola(2e-4)])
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
