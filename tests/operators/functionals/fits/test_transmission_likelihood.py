from functools import partial

import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import beam, blobs, distance, random, turn

SPACE = orc.image_space((20, 18), (3.6, 4), dtype="float64")
A = orc.Projector(SPACE, beam("flat", turn(24), 30, 3))
TRUTH = 2 * blobs().image(SPACE)
PHOTONS = 300 * random(A.range)
COUNTS = np.random.default_rng(0).poisson(PHOTONS * np.exp(-A @ TRUTH) + 4)


def test_the_value_follows_the_formula():
    mean = PHOTONS * np.exp(-A @ TRUTH) + 4
    found = orc.TransmissionLikelihood(A, COUNTS, PHOTONS, background=4)(TRUTH)
    assert found == pytest.approx(np.sum(mean - COUNTS * np.log(mean)))


@pytest.mark.parametrize("background", [0, 4])
@pytest.mark.parametrize(
    "solve",
    [
        partial(orc.ordered_subsets, n_subsets=4, n_iter=150),
        orc.gp_bb,
        orc.pdhg,
        orc.admm,
        orc.fista,
    ],
)
def test_every_solver_finds_the_same_image(solve, background):
    fit = orc.TransmissionLikelihood(A, COUNTS, PHOTONS, background=background)
    objective = fit + 1e4 * orc.Roughness(SPACE, orc.Huber(0.005))
    expected = orc.lbfgs(objective)
    assert distance(expected, TRUTH) < 0.2
    assert distance(solve(objective), expected) < 5e-3


def test_rays_without_photons_are_ignored():
    photons, counts = PHOTONS.copy(), COUNTS.astype(float)
    photons[::2], counts[::2] = 0, np.nan
    kept = orc.TransmissionLikelihood(A.subset(slice(1, None, 2)), COUNTS[1::2], PHOTONS[1::2])
    assert orc.TransmissionLikelihood(A, counts, photons)(TRUTH) == pytest.approx(kept(TRUTH))


def test_it_is_less_biased_than_the_logarithm_when_photons_are_few():
    counts = np.random.default_rng(0).poisson(20 * np.exp(-A @ TRUTH))
    logs = np.log(20 / np.maximum(counts, 0.5))
    fits = orc.TransmissionLikelihood(A, counts, 20), orc.LeastSquares(A, logs, counts)
    means = [orc.lbfgs(f + 3e3 * orc.Roughness(SPACE)).image.mean() for f in fits]
    ours, theirs = np.abs(np.array(means) / TRUTH.mean() - 1)
    assert ours < 0.03 < theirs
