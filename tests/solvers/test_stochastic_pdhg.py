"""`pdhg` with subsets. test_against_cvxpy.py compares its minima with those of another solver."""

import numpy as np
import odl
import pytest

import odlrecon as orc
from tests.helpers import blobs, distance, random, turn
from tests.solvers.references import counting_passes

SPACE = orc.image_space((32, 32), 2.5)
A = orc.Projector(SPACE, orc.parallel_beam(turn(60, 180), 40, 2.5))
Y = A @ blobs().image(SPACE) + random(A.range, 0, -0.05, 0.05)
DATA, TV = orc.LeastSquares(A, Y), orc.TotalVariation(SPACE, eps=0)
UNEVEN = np.exp(np.random.default_rng(0).normal(0, 1, (60, 1))) * (np.arange(60)[:, None] % 5 > 0)


@pytest.mark.parametrize("data", [DATA, orc.LeastSquares(A, Y, UNEVEN)], ids=["even", "uneven"])
def test_it_stops_as_near_to_the_minimum_as_it_says_with_fewer_projections(data):
    f = data + 0.5 * TV
    with counting_passes(A) as passes:
        result = orc.pdhg(f, n_subsets=12, tol=1e-3)
    with counting_passes(A) as plain_passes:
        plain = orc.pdhg(f, tol=1e-3)
    assert result.stop_reason == "converged"
    assert result.history["objective"][-1] == pytest.approx(f(result), rel=1e-6)
    assert 0 < f(result) / f(orc.pdhg(f, plain, tol=1e-5)) - 1 < result.history["gap"][-1]
    assert passes() < 0.6 * plain_passes()


def test_the_seed_fixes_the_image():
    def image(**options):
        return orc.pdhg(DATA + TV, n_subsets=6, n_iter=3, **options).image

    assert np.array_equal(image(), image(seed=np.random.default_rng(0)))
    assert distance(image(), image(seed=1)) > 1e-3


def test_reconstruct_passes_the_subsets_on():
    result = orc.reconstruct(DATA, TV, 0.5, n_subsets=6, n_iter=2, enclose=False)
    assert (result.parameters["solver"], result.parameters["n_subsets"]) == ("pdhg", 6)


def test_a_users_term_that_needs_all_rays_gives_the_same_steps():
    class Squares(orc.DataTerm):
        def value(self, p, y):
            return (p - Y) ** 2 / 2

        def derivative(self, p, y):
            return p - Y

    own, ours = (orc.pdhg(f + TV, n_subsets=3, n_iter=2) for f in (Squares(A, Y), DATA))
    assert distance(own, ours) < 1e-3


def test_what_cannot_be_split_is_named():
    denoising = orc.LeastSquares(odl.IdentityOperator(SPACE), random(SPACE)) + TV
    for f in (denoising, TV + orc.at_most(DATA, 1)):
        with pytest.raises(orc.InputError, match="Leave n_subsets out"):
            orc.pdhg(f, n_subsets=4)
    with pytest.raises(orc.InputError, match="only 60 views"):
        orc.pdhg(DATA + TV, n_subsets=61)
    with pytest.raises(orc.InputError, match="n_subsets"):
        orc.pdhg(DATA + TV, n_subsets=0)
