import matplotlib.pyplot as plt
import numpy as np
import odl
import pytest

import odlrecon as orc
from tests.helpers import beam, blobs, dense, distance, turn

SPACE = orc.image_space((32, 32), 2.4)
A = orc.Projector(SPACE, beam("parallel", turn(30, 180), 40, 2.4))
TRUTH = blobs().image(SPACE)
SIGMA = 0.05
Y = A @ TRUTH + np.random.default_rng(0).normal(0, SIGMA, A.range.shape)
DATA, TV = orc.LeastSquares(A, Y), orc.TotalVariation(SPACE)
COUNTS = np.random.default_rng(0).poisson(500 * np.exp(-(A @ TRUTH)))
CASES = {
    "TV": (DATA, TV),
    "exact TV": (DATA, orc.TotalVariation(SPACE, eps=0)),
    "quadratic": (DATA, orc.Roughness(SPACE)),
    "exact line integrals": (
        orc.LeastSquares(
            A, orc.simulate.transmission(orc.simulate.line_integrals(A, blobs()), 1e4, seed=0)
        ),
        orc.Roughness(SPACE),
    ),
    "Poisson": (orc.PoissonLikelihood(50 * A, orc.simulate.emission(50 * A(TRUTH), seed=0)), TV),
    "transmission": (orc.TransmissionLikelihood(A, COUNTS, 500), TV),
}


@pytest.mark.slow
def test_held_out_views_come_close_to_the_best_weight():
    ratios = []
    for data, penalty in CASES.values():
        choice = orc.choose_weight(data, penalty)
        errors = [
            distance(orc.pdhg(data + factor * choice.weight * penalty, tol=1e-3), TRUTH)
            for factor in 2.0 ** np.arange(-2, 3)
        ]
        assert distance(choice.result, TRUTH) == pytest.approx(errors[2], rel=0.05)
        ratios.append(errors[2] / min(errors))
    assert np.mean(ratios) < 1.1
    assert max(ratios) < 1.2  # six views are held out, so one draw of the noise matters


@pytest.mark.parametrize("noise", [SIGMA, 1.5 * SIGMA])
def test_discrepancy_leaves_the_noise(noise):
    choice = orc.choose_weight(DATA, TV, rule="discrepancy", noise=noise)
    assert np.sqrt(np.mean((A @ choice.result.image - Y) ** 2)) == pytest.approx(noise, rel=0.02)


def ridge_fit(weight):
    """The misfit, the penalty and the share of the data that is followed, from the SVD."""
    U, s, _ = np.linalg.svd(dense(A).astype(float), full_matrices=False)
    s, weight, b = s[:, None], np.atleast_1d(weight), (U.T @ Y.ravel())[:, None]
    factors = s**2 / (s**2 + weight)
    misfit = np.sum(((1 - factors) * b) ** 2, 0) + np.sum(Y**2) - np.sum(b**2)
    return misfit, np.sum((factors * b / s) ** 2, 0), factors.sum(0) / Y.size


RIDGE = orc.LeastSquares(odl.IdentityOperator(SPACE), SPACE.zero())
GRID = np.geomspace(0.1, 1e4, 200)


def test_gcv_agrees_with_the_exact_trace():
    misfit, _, followed = ridge_fit(GRID)
    found = orc.choose_weight(DATA, RIDGE, rule="gcv", bounds=None).weight
    assert 0.6 < found / GRID[np.argmin(misfit / (1 - followed) ** 2)] < 1.6


@pytest.mark.slow
def test_the_l_curve_agrees_with_the_exact_corner():
    points = np.log(ridge_fit(GRID)[:2])
    (dx, dy), (ddx, ddy) = (
        np.gradient(points, axis=1),
        np.gradient(np.gradient(points, axis=1), axis=1),
    )
    corner = GRID[np.argmax((dx * ddy - dy * ddx) / np.hypot(dx, dy) ** 3)]
    assert 0.4 < orc.choose_weight(DATA, RIDGE, rule="l-curve", bounds=None).weight / corner < 2.5


def test_units_do_not_matter():
    scaled = orc.choose_weight(orc.LeastSquares(A, 1000 * Y), 7 * TV)
    assert scaled.weight == pytest.approx(1000 / 7 * orc.choose_weight(DATA, TV).weight, rel=0.05)


def test_the_solver_and_its_options_are_used():
    choice = orc.choose_weight(DATA, TV, solver=orc.gp_bb, bounds=(0, 0.015), tol=1e-3)
    assert choice.result.parameters["solver"] == "gp_bb"
    assert choice.result.image.max() == pytest.approx(0.015)


def test_data_that_are_no_scan_are_held_out_at_random():
    noisy = TRUTH + np.random.default_rng(0).normal(0, 0.004, SPACE.shape)
    data = orc.LeastSquares(odl.IdentityOperator(SPACE), noisy)
    first, second = (orc.choose_weight(data, TV, seed=seed) for seed in (0, 1))
    assert first.weight != second.weight
    assert distance(first.result, TRUTH) < 0.5 * distance(noisy, TRUTH)


def test_the_plot_has_the_scores_and_the_image():
    choice = orc.choose_weight(DATA, orc.Roughness(SPACE))
    curve, picture, *_ = choice.show().axes
    np.testing.assert_array_equal(curve.lines[0].get_data(), (choice.weights, choice.scores))
    np.testing.assert_array_equal(picture.images[0].get_array(), choice.result.image.T)
    plt.close("all")


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((TV, DATA), {}, "data term comes first"),
        ((DATA, TV), {"rule": "best"}, "held-out"),
        ((DATA, orc.at_most(TV, 1)), {}, "no weight"),
        ((DATA, orc.TotalVariation(A.range)), {}, "same space"),
    ],
)
def test_bad_input_is_refused(arguments, options, message):
    with pytest.raises(orc.InputError, match=message):
        orc.choose_weight(*arguments, **options)


def test_odls_squared_norm_is_a_penalty_wherever_it_stands():
    odls = odl.functionals.L2NormSquared(SPACE)
    ours = SPACE.cell_volume * orc.functional(SPACE, lambda x: np.sum(x**2), lambda x: 2 * x)
    for pair in ([(DATA, f) for f in (odls, ours)], [(DATA + f, TV) for f in (odls, ours)]):
        first, second = (orc.choose_weight(*terms).weight for terms in pair)
        assert first == pytest.approx(second, rel=0.2)


def test_gcv_steps_in_where_nothing_can_be_predicted():
    space, spikes = orc.image_space((400,)), 3.0 * (np.arange(400) % 20 == 0)
    noisy = spikes + np.random.default_rng(0).normal(0, 0.3, 400)
    with pytest.warns(orc.ReconstructionWarning, match="gcv"):
        choice = orc.choose_weight(
            orc.LeastSquares(odl.IdentityOperator(space), noisy), orc.L1Norm(space)
        )
    assert distance(choice.result, spikes) < 0.6 * distance(noisy, spikes)


def test_discrepancy_asks_for_the_noise_of_data_without_neighbours():
    M = orc.as_operator(np.random.default_rng(0).normal(size=(60, 100)))
    data = orc.LeastSquares(M, M @ np.eye(100)[3])
    with pytest.raises(orc.InputError, match="Give noise="):
        orc.choose_weight(data, orc.L1Norm(M.domain), rule="discrepancy")
