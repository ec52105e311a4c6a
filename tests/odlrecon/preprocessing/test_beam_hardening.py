import numpy as np
import pytest
from skimage.filters import threshold_otsu

import odlrecon as orc
from tests.helpers import distance, turn


def disc_recipe(A, y):
    disc = orc.support(A, y, shape="disc")
    image = orc.tv(A, orc.correct_beam_hardening(A, y, disc), bounds=(0, disc)).image
    return image > threshold_otsu(image)


def matthews(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def test_the_disc_recipe_on_another_disc_and_arc():
    shapes = orc.phantoms
    disc = shapes.disc(35, center=(1, -2)) + shapes.box(
        (9, 4), value=-1, center=(-12, 12), rotation=0.6
    )
    disc += shapes.ellipse((5, 10), value=-1, center=(14, -3)) + shapes.disc(
        6, value=-1, center=(-8, -18)
    )
    A = orc.Projector(
        orc.image_space((128, 128), 0.6),
        orc.fan_beam(turn(61, 60, 130), 140, 0.8, source_origin=410, source_detector=554),
    )
    lengths = orc.simulate.line_integrals(A, disc)
    y = orc.simulate.transmission(
        -np.log(0.5 * np.exp(-0.02 * lengths) + 0.5 * np.exp(-0.06 * lengths)), 1e5, seed=0
    )
    assert (
        distance(orc.correct_beam_hardening(A, y, orc.support(A, y, shape="disc")), lengths) < 0.02
    )
    assert matthews(disc_recipe(A, y), disc.image(A.domain) > 0.5) > 0.93


@pytest.mark.slow
def test_the_disc_recipe_on_the_helsinki_scan(data_folder):
    scan = orc.load(data_folder / "htc2022/htc2022_ta_sparse_example.mat")
    truth = orc.load_image(data_folder / "htc2022/htc2022_ta_full_recon_fbp_seg.png").data > 0
    assert matthews(disc_recipe(scan.projector(512, 0.1483223), scan.data), truth) > 0.95


@pytest.mark.parametrize("radius", [29, 30, 30.7, 32])
def test_a_mask_that_is_too_wide_or_too_narrow(radius):
    A = orc.Projector(orc.image_space((80, 80)), orc.parallel_beam(turn(40, 180), 96, 1))
    lengths = orc.simulate.line_integrals(A, orc.phantoms.disc(30))
    mask = orc.phantoms.disc(radius).image(A.domain) > 0.5
    assert distance(orc.correct_beam_hardening(A, np.log1p(0.01 * lengths), mask), lengths) < 0.02
