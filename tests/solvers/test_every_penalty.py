"""Every penalty with every solver."""

import numpy as np
import odl
import pytest

import odlrecon as orc
from tests.helpers import HAS_TORCH, beam, blobs, distance, turn
from tests.operators.catalogue import LogCosh

SPACE = orc.image_space((20, 18), (3.6, 4), dtype="float64")
A = orc.Projector(SPACE, beam("parallel", turn(20, 180), 30, 3))
TRUTH = 50 * blobs().image(SPACE)
COUNTS = orc.simulate.emission(A(TRUTH), seed=0)
GRADIENT = odl.Gradient(SPACE, pad_mode="symmetric")


def laplace(x):
    return sum(np.roll(x, step, axis) for step in (1, -1) for axis in (0, 1)) - 4 * x


PENALTIES = {
    "TV": 0.3 * orc.TotalVariation(SPACE, eps=0.01),
    "quadratic": orc.Roughness(SPACE),
    "directional": orc.directional_roughness(A, np.linspace(1.5, 3, 20)[:, None]),
    "Huber": orc.Roughness(SPACE, orc.Huber(0.2)),
    "hyperbola": orc.Roughness(SPACE, orc.Hyperbola(0.2)),
    "q-GGMRF": orc.Roughness(SPACE, orc.QGGMRF(2, 1.2, 0.2)),
    "wavelets": 0.4 * orc.WaveletSparsity(SPACE, "haar", eps=0.01),
    "SPIR": 0.4
    * orc.TotalVariation(SPACE, eps=0.01)
    @ orc.SimilarityFilter(TRUTH, space=SPACE, min_similar=20).high_pass,
    "a new potential": orc.Roughness(SPACE, LogCosh()),
    "a new potential on ODL's gradient": 12
    * orc.PotentialSum(GRADIENT.range, LogCosh())
    @ GRADIENT,
    "a new operator": orc.PotentialSum(SPACE, LogCosh())
    @ orc.linear_operator(SPACE, SPACE, laplace, laplace),
    "a new functional": orc.functional(
        SPACE, lambda x: 0.2 * np.sum(laplace(x) ** 2), lambda x: 0.4 * laplace(laplace(x))
    ),
    "guided TV": 0.3 * orc.TotalVariation(SPACE, eps=0.01, guide=TRUTH),
    "smooth L1 of differences": 0.2 * orc.L1Norm(SPACE**2, eps=0.01) @ orc.Differences(SPACE),
    "smooth group L1": 0.3 * orc.GroupL1Norm(SPACE**2, eps=0.01) @ orc.Differences(SPACE),
    "relative difference": orc.RelativeDifference(SPACE, eps=0.3),
    "ODL's Huber": 0.1 * odl.functionals.Huber(GRADIENT.range, 0.05) @ GRADIENT,
}
if HAS_TORCH:
    PENALTIES["a PyTorch value"] = orc.torch_functional(
        SPACE, lambda x: 0.3 * sum((x.diff(dim=axis) ** 2 + 0.01).sqrt().sum() for axis in (0, 1))
    )


def odls_fista(objective):
    x = SPACE.zero()
    odl.solvers.accelerated_proximal_gradient(
        x, odl.functionals.IndicatorNonnegativity(SPACE), objective, 0.06, 200
    )
    return x


@pytest.fixture(params=PENALTIES)
def penalty(request):
    return PENALTIES[request.param]


def least_squares(y):
    return orc.LeastSquares(A, y, 0.025)


def test_every_minimiser_is_the_same(penalty):
    objective = least_squares(COUNTS) + penalty
    expected = orc.lbfgs(objective)
    assert distance(expected, TRUTH) < 0.8 * distance(orc.lbfgs(least_squares(COUNTS)), TRUTH)
    for found in (
        orc.gp_bb(objective),
        orc.ordered_subsets(objective, n_iter=400),
        odls_fista(objective),
        *(solve(objective, tol=1e-5) for solve in (orc.pdhg, orc.admm, orc.fista)),
    ):
        assert distance(found, expected) < 5e-3


@pytest.mark.slow
def test_mlem(penalty):
    objective = orc.PoissonLikelihood(A, COUNTS) + penalty
    result = orc.mlem(objective, n_iter=400)
    assert distance(result, orc.lbfgs(objective, result)) < 0.02


def test_pocs(penalty):
    step = orc.ARTSweep(A, COUNTS, relaxation=0.3)
    smoothed, plain = (orc.pocs(step, penalty, n_descent=n, n_iter=10) for n in (5, 0))
    assert distance(smoothed, TRUTH) < 0.8 * distance(plain, TRUTH)


def test_noise_maps(penalty):
    def reconstruct(y, x0):
        return orc.lbfgs(least_squares(y) + penalty, x0, bounds=None, variant="projected", tol=1e-4)

    maps = orc.noise_maps(reconstruct, COUNTS, None, n=8, seed=0)
    predicted = orc.predict_noise(
        least_squares(COUNTS) + penalty, maps.image, variance=COUNTS, n=8, seed=0
    )
    assert maps.std.mean() == pytest.approx(predicted.std.mean(), rel=0.25)


@pytest.mark.parametrize("solve", [orc.lbfgs, orc.gp_bb, orc.ordered_subsets, orc.mlem])
@pytest.mark.parametrize(
    "term", [orc.TGV(SPACE), orc.L1Norm(SPACE), orc.at_most(orc.Roughness(SPACE), 1)], ids=repr
)
def test_a_solver_that_needs_a_gradient_names_one_that_does_not(solve, term):
    with pytest.raises(orc.InputError, match="pdhg or admm"):
        solve(orc.PoissonLikelihood(A, COUNTS) + term)
