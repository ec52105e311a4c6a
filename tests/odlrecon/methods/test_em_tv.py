import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import (
    distance,
    random,
    turn,
)
from tests.odlrecon.methods import dense_case as case


def test_em_tv_is_its_composition(emission_scan):
    A, counts = emission_scan
    step = orc.EMStep(A, orc.CombinedDiffusion(A.range)(counts)) ** 2
    expected = orc.pocs(step, orc.TotalVariation(A.domain), alpha=0.1, n_descent=10, n_iter=20)
    assert distance(orc.em_tv(A, counts, prefilter="combined"), expected) < 1e-12


@pytest.mark.parametrize("n_subsets", [1, 2])
def test_the_em_steps_are_the_dense_update_with_a_background(n_subsets):
    rows, background = case.MATRIX.reshape(*case.Y.shape, -1), random(case.A.range, 4, 2, 20)
    counts, x0 = case.Y + background, random(case.SPACE)
    found = orc.em_tv(
        case.A,
        counts,
        prefilter=None,
        background=background,
        n_em=3,
        n_subsets=n_subsets,
        x0=x0,
        n_descent=0,
        n_iter=2,
    )
    x = x0.ravel()
    for _ in range(2 * 3):
        for first in range(n_subsets):
            B, y, r = (array[first::n_subsets] for array in (rows, counts, background))
            x = x * np.tensordot(y / (B @ x + r), B, 2) / B.sum(axis=(0, 1))
    assert distance(found.image.ravel(), x) < 1e-9


@pytest.mark.parametrize(("counts", "most"), [(1, 0.8), (3, 1), (30, 1)])
@pytest.mark.slow
def test_the_default_filter_helps_at_few_counts_and_never_harms(counts, most):
    activity, mu = orc.phantoms.torso()
    geometry = orc.parallel_beam(turn(61), 72, 5.5)
    collimator = orc.Collimator(1.5, 0.016, radius=210)
    fine, A = (
        orc.SPECTProjector(space, geometry, attenuation=mu.image(space), collimator=collimator)
        for space in (orc.image_space((144, 144), 2.75), orc.image_space((72, 72), 5.5))
    )
    mean = fine @ activity.image(fine.domain)
    scale = counts / mean.mean()
    y, truth = orc.simulate.emission(scale * mean, seed=0), scale * activity.image(A.domain)
    default, plain = (orc.em_tv(A, y, **options) for options in ({}, {"prefilter": None}))
    assert orc.metrics.nmse(default, truth, plain) <= most
    assert (default.parameters["filter_iterations"] > 0) == (distance(default, plain) > 0)
