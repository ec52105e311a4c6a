import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import (
    beam,
    blobs,
    dense,
    distance,
    hessian_of,
    random,
    turn,
)
from tests.odlrecon.methods import dense_case as case


def test_kappas_are_the_papers_sums(short_scan):
    A, w, a = short_scan
    g, v = dense(orc.Projector(A.domain, beam("flat", turn(72), 56, 2))), random(A.range)
    for found, top, bottom in [
        (orc.a_reg(A, w, extra=v), a**2, a**2),
        (orc.r_reg(A, w, extra=v), a, g),
        (orc.r_reg(A, w, extra=v, exact=True), a**2, g**2),
        (orc.r_reg(A, w * v, G=A.geometry), a, a),
    ]:
        assert distance(found.ravel() ** 2, top.T @ (w * v).ravel() / bottom.sum(axis=0)) < 1e-8


def test_a_stack_has_its_slices_kappas():
    flat = orc.Projector(orc.image_space((9, 9)), orc.parallel_beam(turn(8, 180), 14, 1))
    A = orc.Projector(orc.image_space((9, 9, 2)), orc.parallel_beam(turn(8, 180), (14, 2), 1))
    w = random(A.range)
    for design in (orc.a_reg, orc.r_reg):
        assert distance(design(A, w)[..., 1], design(flat, w[..., 1])) < 1e-6


@pytest.mark.filterwarnings("ignore:N-REG")
def test_the_noise_designs_are_each_more_uniform(short_scan):
    A, w, matrix = short_scan
    beta, fisher = (
        orc.beta_for_fwhm(A, w, 8, kappa=orc.r_reg(A, w)),
        matrix.T @ (w.reshape(-1, 1) * matrix),
    )
    inside, spreads = orc.phantoms.disc(26, center=(3, -2)).image(A.domain).ravel() == 1, []
    for kappa in (orc.a_reg(A, w), orc.n_reg(A, w, beta), orc.variance_reg(A, w, beta)):
        inverse = np.linalg.inv(
            fisher + hessian_of(beta * orc.Roughness(A.domain, kappa=kappa), A.domain.zero())
        )
        std = np.sqrt(np.diag(inverse @ fisher @ inverse))
        spreads.append(np.mean(np.abs(std[inside] / std[406] - 1)))
    assert spreads[0] > 1.5 * spreads[1] > 1.5 * spreads[2]


def test_n_reg_warns_under_weak_regularization(short_scan):
    A, w, _ = short_scan
    with pytest.warns(orc.ReconstructionWarning, match="clipped"):
        assert orc.n_reg(A, w, 0.5).min() > 0


@pytest.mark.slow
def test_r_reg_evens_out_the_end_slices_of_a_cone():
    geometry = orc.cone_beam(turn(60, 228), (60, 14), 3.4, source_origin=120, source_detector=220)
    A = orc.Projector(orc.image_space((36, 36, 23), (2, 2, 1.8)), geometry)
    w, mismatches = np.exp(-A(blobs().image(A.domain)).data), []
    points = [(18, 18, 11)] + [
        (x, y, z) for x, y in [(9, 18), (27, 18), (18, 9), (18, 27)] for z in (4, 18)
    ]
    for kappa in (orc.a_reg(A, w), orc.r_reg(A, w)):
        penalty = orc.beta_for_fwhm(A, w, 4.5, kappa=kappa, refine=False) * orc.Roughness(
            A.domain, kappa=kappa
        )
        mismatches.append(
            orc.local_impulse_response(A, w, penalty, points, tol=1e-3).crc_mismatch()[1:].mean()
        )
    assert mismatches[1] < 0.5 * mismatches[0]


def test_n_reg_is_equation_51():
    """Its E is one positive number, in inverse proportion to β."""
    A, w, v = case.A, case.WEIGHTS, random(case.A.range)
    bar2, hat2 = (case.MATRIX.T @ (w * v**n).ravel() / case.MATRIX.sum(axis=0) for n in (1, 2))
    first = bar2[21] * np.sqrt(hat2 / hat2[21])
    weak, strong = (
        orc.n_reg(A, w, beta, extra=v, G=A, reference=(2, 3)).ravel() ** 2 - first
        for beta in (1e3, 4e3)
    )
    E = weak @ (first - bar2) / np.sum((first - bar2) ** 2)
    assert E > 0
    assert distance(weak, E * (first - bar2)) < 1e-8
    assert distance(strong, weak / 4) < 1e-8


@pytest.mark.parametrize("design", [orc.n_reg, orc.variance_reg])
def test_a_noise_design_leaves_the_reference_as_r_reg_has_it(design):
    w = 1000 * case.WEIGHTS
    kappa = design(case.A, w, 1e3, reference=(2, 3))
    assert kappa[2, 3] == pytest.approx(orc.r_reg(case.A, w)[2, 3])


@pytest.mark.parametrize("cone", [False, True])
def test_the_fully_sampled_scan_has_rows_for_every_voxel(cone):
    def geometry(rows):
        if cone:
            return orc.cone_beam(turn(12), (20, rows), 1.5, source_origin=30, source_detector=45)
        return orc.parallel_beam(turn(12), (20, rows), 1)

    A = orc.Projector(orc.image_space((8, 8, 5)), geometry(4))
    tall = orc.Projector(A.domain, geometry(20))
    seen, whole = (orc.transpose(B)(B.range.one()).data for B in (A, tall))
    assert distance(orc.r_reg(A, 1) ** 2, seen / whole) < 1e-5
