import numpy as np
import pytest

import odlrecon as orc
from odlrecon.studies.spir_scanner import HIGH, LOW, Scanner
from tests.helpers import distance, turn

SPACE = orc.image_space((48, 48), 4.4)
TRUTH = orc.phantoms.shepp_logan(200, value=0.03).image(SPACE, oversample=1)
A = orc.Projector(SPACE, orc.parallel_beam(turn(14, 180), 72, 3))
Y = orc.simulate.transmission(A @ TRUTH, 1e5, seed=0)
DATA = orc.LeastSquares(A, Y)


class Saturating(orc.Potential):
    def value(self, t):
        return np.abs(t) / (1 + np.abs(t) / 0.003)

    def derivative(self, t):
        return np.sign(t) / (1 + np.abs(t) / 0.003) ** 2


@pytest.fixture(scope="module")
def error_of_tv():
    return distance(orc.tv(A, Y), TRUTH)


@pytest.mark.parametrize("potential", [orc.Log(0.0005), orc.Lp(0.5, 1e-9), Saturating()])
def test_a_non_convex_penalty_beats_tv_with_the_automatic_weight(potential, error_of_tv):
    result = orc.reconstruct(DATA, orc.TotalVariation(SPACE, potential=potential))
    assert distance(result, TRUTH) < 0.7 * error_of_tv


def test_the_stages_find_a_lower_minimum_and_a_given_start_skips_them():
    penalty, steps = orc.TotalVariation(SPACE, potential=orc.Log(0.0005)), []
    staged = orc.reconstruct(DATA, penalty, callback=steps.append)
    objective = DATA + staged.parameters["weight"] * penalty
    direct = orc.reconstruct(DATA, penalty, staged.parameters["weight"], x0=orc.fbp(A, Y))
    assert objective(staged.image) < 0.99 * objective(direct.image)
    assert len(steps) == staged.n_iter


def test_the_unit_changes_nothing():
    def image(unit):
        penalty = orc.TotalVariation(SPACE, potential=orc.Log(0.002 * unit))
        return orc.reconstruct(orc.LeastSquares(A, unit * Y), penalty).image / unit

    assert distance(image(1024), image(1)) < 0.02


@pytest.mark.slow
def test_held_out_views_choose_a_weight_that_keeps_the_gain(error_of_tv):
    choice = orc.choose_weight(DATA, orc.TotalVariation(SPACE, potential=orc.Log(0.0005)))
    assert distance(choice.result, TRUTH) < 0.5 * error_of_tv


@pytest.mark.parametrize("eps", [None, 0])
def test_a_guide_in_another_unit_helps(eps, error_of_tv):
    guide = 1000 * np.sqrt(TRUTH.clip(0)) + np.random.default_rng(0).normal(0, 1, SPACE.shape)
    result = orc.reconstruct(DATA, orc.NonLocalTV(guide, space=SPACE, eps=eps))
    assert distance(result, TRUTH) < 0.5 * error_of_tv


@pytest.mark.slow
def test_the_second_stage_of_spir_restores_the_rods_that_the_prior_lacks():
    scanner, phantom = Scanner(2), orc.phantoms.rods(LOW)
    prior, rois = scanner.full_scan(orc.phantoms.rods(HIGH)), phantom.rois(scanner.space)
    errors = []
    for refine in (False, True):
        image = orc.spir(*scanner.scan(phantom, 10), prior, refine=refine)
        miss = scanner.hu(image) - scanner.hu(phantom.image(scanner.space))
        errors.append([np.sqrt(np.mean(miss[mask] ** 2)) for mask in (rois["1"] | rois["5"], ...)])
    assert errors[1][0] < 0.6 * errors[0][0]
    assert errors[1][1] < 1.05 * errors[0][1]


def test_the_second_stage_of_spir_keeps_a_faint_lesion():
    space, (u, v) = orc.image_space((64, 64)), np.indices((64, 64)) - 31.5
    A = orc.Projector(space, orc.parallel_beam(turn(12, 180), 96, 1))
    prior = 0.02 * (np.hypot(u, v) < 28) + 0.01 * (np.hypot(u - 14, v) < 6)
    off = np.hypot(u + 10, v - 7)
    y = orc.simulate.transmission(A @ (prior + 2e-4 * (off < 8)), 1e7, seed=0)
    images = [orc.spir(A, y, prior, refine=refine).image for refine in (False, True)]
    plain, refined = (x[off < 4].mean() - x[(off > 11) & (off < 13)].mean() for x in images)
    assert refined > 0.8 * plain > 5e-5


def test_the_second_stage_of_spir_takes_a_prior_with_no_edges():
    assert distance(orc.spir(A, Y, np.ones(SPACE.shape), refine=True), TRUTH) < 0.5


def test_a_guide_of_another_type_suits_the_default_space():
    assert orc.NonLocalTV(np.eye(12)).domain == orc.image_space((12, 12))


def test_a_concave_potential_has_no_width():
    result = orc.pwls(A, Y, None, beta=1e-3, potential=orc.Log(0.001), n_iter=3)
    assert result.parameters["fwhm"] is None
