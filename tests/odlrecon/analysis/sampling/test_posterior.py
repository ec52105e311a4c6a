import pickle
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import odl
import pytest
from scipy import stats

import odlrecon as orc
from odlrecon.analysis.sampling import gaussian, warm_up
from tests.odlrecon.analysis.sampling.references import (
    TVCase,
    coverage,
    errors,
    gaussian_case,
    projector,
    sparse_case,
)

LINE = orc.image_space((100,), 3)
IDENTITY = odl.IdentityOperator(LINE)
NORMAL = orc.LeastSquares(IDENTITY, LINE.one(), np.full(100, 4))
LAPLACE = orc.L1Norm(LINE)


@pytest.mark.parametrize("pixel", [0.1, 3])
def test_a_gaussian_is_within_sampling_error_of_dense_algebra(pixel):
    objective, _, mean, std = gaussian_case(pixel, seed=1)
    found = orc.posterior(objective, n=50, seed=1)
    ratio, scatter, shift = errors(found, mean, std)
    assert found.exact and found.mixed and found.samples.shape == (50, 12, 12)
    assert ratio == pytest.approx(1, abs=0.04)
    assert scatter < 1.3 / np.sqrt(2 * 50)
    assert shift < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("pixel", [0.1, 3])
def test_chains_find_the_same_gaussian(pixel):
    objective, _, mean, std = gaussian_case(pixel, seed=1)
    found = orc.posterior(objective, n=400, seed=1, bounds=(-100, 100))
    ratio, scatter, shift = errors(found, mean, std)
    assert not found.exact
    assert ratio == pytest.approx(1, abs=0.02)
    assert max(scatter, shift / 2**0.5) < 1.3 / np.sqrt(np.median(found.ess))


@pytest.mark.slow
@pytest.mark.parametrize(("case", "n"), [(lambda s: gaussian_case(3, s)[:2], 8), (sparse_case, 40)])
def test_intervals_cover_images_drawn_from_the_prior(case, n):
    shares = []
    for seed in range(10, 16):
        objective, truth = case(seed)
        found = orc.posterior(objective, n=n, seed=seed)
        shares.append([coverage(found, truth, level) for level in (0.9, 0.5)])
    assert np.mean(shares, axis=0) == pytest.approx([0.9, 0.5], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "lower"),
    [({}, -np.inf), ({"weight": 60.0}, -np.inf), ({"eps": 1e-3}, 0.0), ({"counts": True}, 0.0)],
)
def test_tv_agrees_with_a_long_metropolis_chain(options, lower):
    case = TVCase(12, 6, seed=1, **options)
    found = orc.posterior(case.objective, n=400, seed=1, bounds=(lower, None))
    ratio, scatter, shift = errors(found, *case.reference(lower, 30_000))
    assert ratio == pytest.approx(1, abs=0.03)
    assert max(scatter, shift) < 0.09


@pytest.mark.parametrize(
    ("objective", "bounds", "law"),
    [
        (LAPLACE, "auto", stats.laplace()),
        (1e4 * LAPLACE, (0, None), stats.expon(scale=1e-4)),
        (NORMAL, (0.5, 1.2), stats.truncnorm(-1, 0.4, 1, 0.5)),
        (0 * LAPLACE, (2, 5), stats.uniform(2, 3)),
        (orc.PoissonLikelihood(IDENTITY, np.zeros(100)), "auto", stats.expon()),
        *(
            pytest.param(*row, marks=pytest.mark.slow)
            for row in [
                (orc.PoissonLikelihood(IDENTITY, np.full(100, 3)), "auto", stats.gamma(4)),
                (odl.functionals.L1Norm(LINE), None, stats.laplace(scale=1 / 3)),
                (orc.functional(LINE, lambda x: np.abs(x).sum(), np.sign), None, stats.laplace()),
                (
                    orc.functional(LINE, lambda x: np.sum(x**4), lambda x: 4 * x**3),
                    None,
                    stats.gennorm(4),
                ),
            ]
        ),
    ],
)
def test_the_samples_follow_a_known_law(objective, bounds, law):
    found = orc.posterior(objective, seed=1, bounds=bounds)
    assert stats.kstest(found.samples.ravel(), law.cdf).statistic < 0.02
    assert found.std.mean() == pytest.approx(law.std(), rel=0.04)
    assert np.mean(found.interval(0.5), axis=1) == pytest.approx(
        law.interval(0.5), abs=0.05 * law.std()
    )


def test_the_value_of_an_odl_norm_holds_its_cell_volume():
    found = orc.posterior(odl.functionals.L2NormSquared(LINE).translated(LINE.one()), n=40, seed=0)
    assert found.exact
    assert found.std.mean() == pytest.approx(6**-0.5, rel=0.04)
    assert found.mean == pytest.approx(1)


def test_an_exact_interval_allows_for_few_samples():
    space = odl.rn(5000)
    found = orc.posterior(0.5 * odl.functionals.L2NormSquared(space), n=3, seed=0)
    truth = np.random.default_rng(1).normal(size=5000)
    assert [coverage(found, truth, p) for p in (0.5, 0.9)] == pytest.approx([0.5, 0.9], abs=0.02)


@pytest.mark.parametrize("bounds", [None, (-100, 100)])
def test_unknowns_may_have_very_different_units(bounds):
    large, small = orc.unknowns(LINE, odl.rn(20, dtype="float32"))
    objective = NORMAL @ large + 1e8 * orc.PotentialSum(small.range, orc.Quadratic()) @ small
    found = orc.posterior(objective, n=50, seed=0, bounds=bounds)
    assert [part.mean() for part in found.std] == pytest.approx([0.5, 1e-4], rel=0.08)
    assert found.samples[0][1].shape == (20,)


def test_a_pixel_that_the_bounds_fix_has_no_error_bar():
    upper = np.where(np.arange(100) < 10, 0, np.inf)
    found = orc.posterior(NORMAL, seed=0, bounds=(0, upper))
    assert np.array_equal(found.std == 0, upper == 0)


def test_a_chain_that_has_not_mixed_warns():
    with pytest.warns(orc.ReconstructionWarning, match="not mixed.*thin=4"):
        found = orc.posterior(LAPLACE, seed=0, thin=1)
    assert not found.mixed and found.thin == 1
    assert found.r_hat.max() > 1.2 and np.median(found.ess) < 50


def test_a_shorter_step_moves_less_and_so_needs_more_steps():
    usual, short = (orc.posterior(NORMAL, seed=0, bounds=(0, 9), step_factor=f) for f in (1, 0.4))
    assert short.thin > 1.5 * usual.thin


@pytest.mark.slow
def test_a_step_that_heats_the_chain_is_shortened_or_reported(monkeypatch):
    monkeypatch.setattr(warm_up, "_stable_step", lambda *_: 0.6)
    cornered = orc.functional(LINE, lambda x: np.abs(x).sum(), np.sign)
    with pytest.warns(orc.ReconstructionWarning, match="step_factor=0.5"):
        orc.posterior(cornered, seed=0, thin=60)
    assert orc.posterior(cornered, seed=0).samples.std() == pytest.approx(2**0.5, rel=0.04)


@pytest.mark.parametrize("peak", [-10, 10])
def test_the_chains_start_at_x0(peak):
    space = odl.rn(2)
    wells = orc.functional(
        space, lambda x: np.sum((abs(x) - 10) ** 2), lambda x: 2 * (x - 10 * np.sign(x))
    )
    assert orc.posterior(wells, seed=0, x0=[peak, peak], chains=2).mean == pytest.approx(
        peak, abs=0.3
    )


class Counting(ThreadPoolExecutor):
    count = 0

    def submit(self, *arguments):
        self.count += 1
        return super().submit(*arguments)


@pytest.mark.parametrize(("bounds", "tasks"), [(None, 7), ((0, None), 3)])
def test_the_seed_fixes_the_samples_on_any_executor(bounds, tasks):
    def samples(seed, executor=None):
        options = {"n": 7, "chains": 3, "thin": 15, "bounds": bounds, "executor": executor}
        return orc.posterior(NORMAL, seed=seed, **options).samples

    with Counting(2) as pool:
        pooled = samples(1, pool)
    assert pool.count == tasks and len(np.unique(pooled, axis=0)) == 7
    assert np.array_equal(pooled, samples(1))
    assert not np.array_equal(pooled, samples(2))


@pytest.mark.slow
def test_dask_gives_the_same_samples():
    from distributed import Client

    local = {"processes": False, "protocol": "inproc://", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=2, **local) as client:
        for objective in (gaussian_case(3, 0)[0], TVCase(12, 6, 0).objective):
            found = orc.posterior(objective, n=4, seed=0, executor=client.get_executor())
            assert np.array_equal(found.samples, orc.posterior(objective, n=4, seed=0).samples)


A = projector(12, 3)
FEW_VIEWS = orc.LeastSquares(A, A @ np.ones((12, 12)))


@pytest.mark.parametrize(
    ("objective", "bounds"),
    [
        (FEW_VIEWS, None),
        (orc.Roughness(A.domain), None),
        (orc.LeastSquares(IDENTITY, LINE.one(), np.arange(100)), None),
        (orc.TotalVariation(A.domain), (0, None)),
        (orc.PoissonLikelihood(IDENTITY, np.zeros(100)), None),
        (orc.functional(LINE, np.sum, np.ones_like), None),
        (orc.functional(odl.rn(2), lambda x: x[0] ** 2, lambda x: 2 * x * [1, 0]), None),
    ],
)
def test_an_improper_posterior_is_refused(objective, bounds):
    with pytest.raises(orc.InputError, match="improper"):
        orc.posterior(objective, seed=0, bounds=bounds)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "bounds"), [(FEW_VIEWS, (0, None)), (orc.TotalVariation(A.domain), (0, 1))]
)
def test_bounds_can_make_it_proper(objective, bounds):
    assert orc.posterior(objective, seed=0, bounds=bounds).mixed


def test_a_solve_that_stops_short_warns(monkeypatch):
    monkeypatch.setattr(gaussian, "_MOST_ITERATIONS", 2)
    with pytest.warns(orc.ReconstructionWarning, match="did not converge"):
        orc.posterior(gaussian_case(3, 0)[0], n=2, seed=0)


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        (A, {}, "must be an ODL functional"),
        (NORMAL, {"n": 1}, "n must"),
        (NORMAL, {"n": 10**13}, "Lower n"),
        (NORMAL, {"chains": 1}, "chains must"),
        (NORMAL, {"thin": 0}, "thin must"),
        (NORMAL, {"step_factor": 2}, "at most 1"),
        (NORMAL, {"bounds": "positive"}, "must be a pair"),
        (NORMAL, {"bounds": (1, 1)}, "fix every pixel"),
        (FEW_VIEWS + orc.TGV(A.domain), {}, "hidden unknown"),
        (LAPLACE + orc.at_most(NORMAL, 1), {}, "constraint"),
        (
            NORMAL + odl.functionals.IndicatorLpUnitBall(LINE, 2),
            {"x0": np.zeros(100)},
            "constraint",
        ),
    ],
)
def test_bad_input_is_named(objective, options, message):
    with pytest.raises(orc.InputError, match=message):
        orc.posterior(objective, seed=0, **options)


def test_an_interval_needs_a_level_that_the_samples_can_show():
    found = orc.posterior(NORMAL, n=10, seed=0, bounds=(0, 2))
    for level, message in ((90, "between 0 and 1"), (0.9, "n=20")):
        with pytest.raises(orc.InputError, match=message):
            found.interval(level)


def test_the_result_pickles_and_shows_its_images():
    found = pickle.loads(pickle.dumps(orc.posterior(gaussian_case(3, 0)[0], n=2, seed=0)))
    figure = found.show()
    shown = {axes.get_title(): axes.images[0].get_array().T for axes in figure.axes if axes.images}
    plt.close(figure)
    assert np.array_equal(shown["Posterior mean"], found.mean)
    assert np.array_equal(shown["Standard deviation"], found.std)
