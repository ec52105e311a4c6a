import numpy as np
import pytest

import odlrecon as orc
from odlrecon.studies.spir import Scanner
from tests.helpers import (
    dense,
    distance,
    turn,
)
from tests.odlrecon.methods import dense_case as case


@pytest.mark.slow
def test_the_paper_size_meets_its_targets_at_10_and_20_views():
    scanner, phantom = Scanner(), orc.phantoms.rods(47)
    prior, rois = scanner.full_scan(orc.phantoms.rods(61)), phantom.rois(scanner.space)

    def means(image):
        return np.array(
            [roi.mean for roi in orc.metrics.roi_statistics(scanner.hu(image), rois).values()]
        )

    truth = means(phantom.image(scanner.space))
    A, y = scanner.scan(phantom, 10)
    errors = [
        orc.metrics.r_rmse(means(image), truth) for image in (orc.spir(A, y, prior), orc.tv(A, y))
    ]
    assert errors[0] < 0.5 * errors[1]
    A, y = scanner.scan(phantom, 20)
    result = orc.spir(A, y, prior)
    assert orc.metrics.r_rmse(means(result), truth) < 1
    longer = orc.spir(A, y, prior, n_iter=2 * result.n_iter, tol=0)
    assert np.abs(means(longer) - means(result)).max() < 2


@pytest.mark.slow
def test_the_composition_has_the_same_minimiser_for_every_solver(rods):
    A, y, prior, _ = rods
    result = orc.spir(A, y, prior, tv_share=0.1)
    TV = result.parameters["weight"] * orc.TotalVariation(A.domain, eps=result.parameters["eps"])
    objective = orc.LeastSquares(A, y) + TV @ orc.SimilarityFilter(prior).high_pass + 0.1 * TV
    for solver in (orc.gp_bb, orc.lbfgs):
        assert distance(solver(objective), result) < 1.5e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["head", "catphan-inserts", "catphan-line-pairs"])
def test_real_anatomy_from_20_views(data_folder, name):
    image = orc.load_image(data_folder / f"ct-slices/{name}.dcm")
    high = orc.from_hu(image, 0.02)
    low = 0.023 * (high / 0.02) ** 1.4
    space = orc.image_space((256, 256), 2 * image.space.cell_sides)
    A = orc.Projector(
        space, orc.fan_beam(turn(20), 600, 0.8, source_origin=1000, source_detector=1500)
    )
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, low), 1e5, seed=0)
    truth, prior = (x.reshape(256, 2, 256, 2).mean(axis=(1, 3)) for x in (low, high))
    prior += np.random.default_rng(0).normal(0, 0.02 * 0.015, prior.shape)
    assert orc.metrics.rmse(orc.spir(A, y, prior), truth) < 0.75 * orc.metrics.rmse(
        orc.tv(A, y), truth
    )


@pytest.mark.parametrize("share", [0, 0.4])
def test_it_minimises_the_weighted_objective(share):
    W = orc.SimilarityFilter(case.PRIOR, space=case.SPACE)
    expected = case.minimiser((30, case.IDENTITY - dense(W), 0), (30 * share, case.IDENTITY, 0))
    for prior in (case.PRIOR, W):
        assert (
            distance(orc.spir(case.A, case.Y, prior, 30, tv_share=share, **case.TIGHT), expected)
            < 1e-5
        )
