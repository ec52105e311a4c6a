import multiprocessing
import os
import pickle
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st

import odlrecon as orc
from odlrecon.analysis.moments import Power
from odlrecon.operators.support.compiled import thread_count
from tests.benchmarks.timing import peak_bytes
from tests.helpers import beam, blobs, dense, distance, small_projector, turn

PHOTONS = np.linspace(4e3, 2e4, 26)


def refinements(A):
    return {"projector": A, "control": orc.FilteredBackProjection(A)}


@pytest.fixture(scope="module")
def pwls():
    A = small_projector()
    y = orc.simulate.transmission(A(0.04 * np.ones(A.domain.shape)), PHOTONS, seed=0)
    w, penalty = np.exp(-y / 2), 6 * orc.Roughness(A.domain)

    def reconstruct(y, x0):
        return orc.lbfgs(orc.LeastSquares(A, y, w) + penalty, x0, variant="projected", tol=1e-5)

    matrix, counts = dense(A), PHOTONS * np.exp(-y)
    gain = np.linalg.solve(
        matrix.T @ (w.reshape(-1, 1) * matrix)
        + 3 * dense(penalty.gradient.derivative(A.domain.zero())),
        matrix.T * w.ravel(),
    )
    return (
        reconstruct,
        y,
        orc.LeastSquares(A, y, w) + penalty,
        gain * ((counts + 900) / counts**2).ravel() @ gain.T,
    )


@pytest.mark.parametrize("kind", ["published", "refined", "linearised"])
def test_every_estimator_converges_to_equation_3_6(pwls, kind):
    reconstruct, y, objective, covariance = pwls
    options = {"n": 500, "seed": 0, "electronic_noise": 30}
    if kind == "refined":
        options |= refinements(objective.left.operator) | {"rois": [np.s_[2:10, 3:9]]}
    maps = (
        orc.predict_noise(objective, reconstruct(y, None), PHOTONS, **options)
        if kind == "linearised"
        else orc.noise_maps(reconstruct, y, PHOTONS, **options)
    )
    std = np.sqrt(np.diag(covariance))
    assert distance(maps.std.ravel(), std) < 1.3 / np.sqrt(2 * 500)
    assert np.abs(maps.correlation((7, 6)).ravel() - covariance[90] / std / std[90]).max() < 0.16
    dft = np.kron(np.fft.fft(np.eye(8)), np.fft.fft(np.eye(6)))
    inside = np.arange(168).reshape(14, 12)[2:10, 3:9].ravel()
    expected = np.diag(dft @ covariance[np.ix_(inside, inside)] @ dft.conj().T).real.reshape(8, 6)
    assert distance(maps.nps(np.s_[2:10, 3:9]), np.fft.fftshift(expected)) < 0.08
    density = maps.nps(np.s_[2:10, 3:9], physical=True)
    assert density.sum() / (8 * 1.5 * 6 * 2) == pytest.approx(
        np.mean(maps.std[2:10, 3:9] ** 2), rel=0.01 if kind == "refined" else 1e-6
    )


def test_a_control_cuts_the_sampling_error_and_a_useless_one_adds_no_bias():
    y, roi = np.zeros((64, 64)), np.s_[:, :]

    def maps(control):
        return orc.noise_maps(
            lambda y, x0: y + 0.2 * np.roll(y, 1, 0), y, 1e4, n=16, seed=0, control=control
        )

    std = np.full(y.shape, 0.01 * np.hypot(1, 0.2))
    waves = np.exp(2j * np.pi * np.fft.fftshift(np.fft.fftfreq(64)))
    nps = np.outer(np.abs(1 + 0.2 * waves) ** 2, np.full(64, 1e-4 * y.size))
    plain, good, useless = maps(None), maps(lambda y: -3 * y), maps(lambda y: y[::-1, ::-1])
    assert distance(plain.std, std) == pytest.approx(1 / np.sqrt(2 * 16), rel=0.05)
    assert distance(good.std, std) < 0.5 * distance(plain.std, std)
    assert distance(good.nps(roi), nps) == pytest.approx(1 / 16, rel=0.1)  # that of 256 runs
    assert np.mean(useless.std**2) == pytest.approx(np.mean(std**2), rel=0.02)
    assert good.correlation((5, 5))[5, 5] == pytest.approx(1)
    np.testing.assert_array_equal(maps(lambda y: 0 * y).std, plain.std)


@given(st.integers(0, 2**32 - 1), st.booleans(), st.booleans())
def test_the_controlled_variance_is_that_of_a_dense_regression(seed, centred, complex_):
    rng = np.random.default_rng(seed)
    control, extra = 1 + rng.normal(size=(2, 40, 2)) @ [1, 1j if complex_ else 0]
    sample, power = (2 * control + extra)[:9], Power()
    for k in range(40):
        power.add(sample[k : k + 1] if k < 9 else None, control[k : k + 1])
    columns = np.transpose([control[:9], np.ones(9)][: 1 + centred])
    weights, residual = np.linalg.lstsq(columns, sample)[:2]
    spread = np.var(control, ddof=1) if centred else np.mean(np.abs(control) ** 2)
    assert power.value(centred) == pytest.approx(
        residual / (9 - centred) + abs(weights[0]) ** 2 * spread
    )


def test_the_projector_removes_the_bias_of_tv_in_flat_regions():
    A = orc.Projector(orc.image_space((40, 40), 2), orc.parallel_beam(turn(60, 180), 60, 2))
    disc = orc.phantoms.disc(34, value=0.02)
    exact, flat = orc.simulate.line_integrals(A, disc), np.s_[9:31, 9:31]
    penalty = 0.4 * orc.TotalVariation(A.domain, eps=1e-8)

    def reconstruct(y, x0):
        return orc.lbfgs(orc.LeastSquares(A, y) + penalty, x0, variant="projected", tol=1e-4).image

    scans = [orc.simulate.transmission(exact, 2e3, seed=seed) for seed in range(48)]
    truth = np.std([reconstruct(y, None) for y in scans], axis=0, ddof=1)[flat].mean()
    assert orc.noise_maps(reconstruct, scans[0], 2e3, n=8, seed=0).std[flat].mean() > 1.6 * truth
    # So small a region differs by 7 % from scan to scan.
    maps = [
        orc.noise_maps(reconstruct, y, 2e3, n=12, seed=seed, projector=A)
        for seed, y in enumerate(scans[:6])
    ]
    assert np.mean([m.std[flat] for m in maps]) == pytest.approx(truth, rel=0.15)


def test_a_method_that_never_settles_is_warned_of_and_needs_centring():
    A = orc.Projector(orc.image_space((32, 32), 7), orc.parallel_beam(turn(30, 130), 48, 5))
    exact = orc.simulate.line_integrals(A, orc.phantoms.head())

    def reconstruct(y, x0):
        return orc.pocs_tv(A, y, n_iter=10).image

    y, *others = (orc.simulate.transmission(exact, 1e5, seed=seed) for seed in range(33))
    truth = np.std([reconstruct(other, None) for other in others], axis=0, ddof=1).mean()
    with pytest.warns(orc.ReconstructionWarning, match="centered=True"):
        assert orc.noise_maps(reconstruct, y, 1e5, n=16, seed=0).std.mean() > 1.15 * truth
    maps = orc.noise_maps(reconstruct, y, 1e5, seed=0, centered=True)
    assert maps.std.mean() == pytest.approx(truth, rel=0.08)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"projector": np.eye(4)}, "projector must be an operator"),
        ({"control": "fbp"}, "control must be an operator"),
        ({"projector": lambda x: x[0]}, r"projector gives the shape \(4,\).*the data"),
        ({"control": lambda y: y[0]}, r"control gives the shape \(4,\).*the reconstruction"),
        ({"projector": lambda x: 10 * x}, "nothing like the data"),
        ({"control": lambda y: np.maximum(y - 1.002, 0)}, "must be linear"),
        ({"projector": abs, "n": 1}, "n must.* 2"),
        ({"control": abs, "n": 4}, "n must.* 8"),
    ],
)
def test_a_bad_projector_or_control_is_refused(options, words):
    with pytest.raises(orc.InputError, match=words):
        orc.noise_maps(lambda y, x0: y, np.ones((4, 4)), 1e4, **options)


def test_emission_counts():
    A = small_projector("parallel")
    counts = orc.simulate.emission(50 * A(A.domain.one()), seed=0)
    penalty = 0.01 * orc.Roughness(A.domain)

    def reconstruct(counts, x0):
        return orc.lbfgs(
            orc.PoissonLikelihood(A, counts) + penalty,
            50 * A.domain.one() if x0 is None else x0,
            variant="projected",
        )

    maps = orc.noise_maps(reconstruct, counts, None, n=100, seed=0)
    predicted = orc.predict_noise(
        orc.PoissonLikelihood(A, counts) + penalty, maps.image, n=100, seed=1
    )
    assert maps.std.mean() == pytest.approx(predicted.std.mean(), rel=0.03)
    refined = orc.noise_maps(reconstruct, counts, None, n=100, seed=2, projector=A)
    assert refined.std.mean() == pytest.approx(predicted.std.mean(), rel=0.03)


def test_warns_of_an_unconverged_reconstruction(pwls):
    _, y, objective, _ = pwls
    A, settled = objective.left.operator, orc.lbfgs(objective)
    with pytest.warns(orc.ReconstructionWarning, match="has not converged"):
        orc.noise_maps(
            lambda y, x0: orc.gp_bb(orc.LeastSquares(A, y), x0, n_iter=3), y, PHOTONS, n=4, seed=0
        )

    def lazy(data, x0):
        return (
            settled
            if x0 is None
            else orc.gp_bb(
                orc.LeastSquares(A, data, objective.left.weights) + objective.right, x0, n_iter=2
            )
        )

    with pytest.warns(orc.ReconstructionWarning, match="warm starts stop early"):
        orc.noise_maps(lazy, y, PHOTONS, n=4, seed=0)


@pytest.mark.parametrize("refined", [{}, {"projector": np.copy, "control": np.copy}])
def test_memory_does_not_grow_with_n_in_3d(refined):
    y, roi = np.zeros((40, 40, 40)), np.s_[4:20, 4:20, 7]

    def run(n, **options):
        return orc.noise_maps(lambda y, x0: y, y, 1e4, n=n, seed=0, **refined, **options)

    assert peak_bytes(lambda: run(30, rois=[roi])) < 1.1 * peak_bytes(lambda: run(8, rois=[roi]))
    np.testing.assert_array_equal(run(8).nps(roi), run(8, keep=True).nps(roi))


def test_the_conventional_nps_removes_a_cubic_and_rings_average():
    x, y = np.meshgrid(*[np.arange(32.0)] * 2, indexing="ij")
    wave = np.cos(2 * np.pi * x / 4)
    spectrum = orc.metrics.conventional_nps(wave + 0.01 * x**2 * y, np.s_[:, :])
    assert spectrum[[8, 24], 16].sum() > 0.97 * spectrum.sum()
    frequencies, profile = orc.metrics.radial_profile(spectrum, 0.5)
    assert frequencies[np.argmax(profile)] == 0.5
    with pytest.raises(orc.InputError, match="rectangle"):
        orc.metrics.conventional_nps(wave, x > y)


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_executors_give_the_serial_answer_on_one_core_each(pwls, kind):
    reconstruct, y, objective, _ = pwls
    options = {"n": 8, "seed": 3, **refinements(objective.left.operator)}
    pool = (
        ThreadPoolExecutor(2)
        if kind == "threads"
        else ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
    )
    with pool:
        maps = orc.noise_maps(reconstruct, y, PHOTONS, executor=pool, **options)
        table = orc.sweep(lambda k: 1 / k * thread_count(), {"k": [1]}, executor=pool)
        closures = orc.sweep(lambda f: lambda: f(2), {"f": [lambda k: k + 1]}, executor=pool)
        with pytest.raises(RuntimeError, match=r"sample 1 of 6.*ZeroDivision"):
            orc.noise_maps(lambda y, x0: y if x0 is None else 1 / 0, y, PHOTONS, n=6, executor=pool)
    np.testing.assert_array_equal(maps.std, orc.noise_maps(reconstruct, y, PHOTONS, **options).std)
    assert table.results == [1]
    assert closures.results[0]() == 3


def test_maps_can_be_pickled_and_asked_for_more():
    maps = orc.noise_maps(lambda y, x0: y, np.ones((6, 6)), 1e4, n=4, seed=0, keep=False)
    copy = pickle.loads(pickle.dumps(maps))
    np.testing.assert_array_equal(copy.nps(np.s_[:4, :4]), maps.nps(np.s_[:4, :4]))


def test_a_dask_cluster_gives_the_serial_answer_even_when_a_worker_dies(pwls, command, scratch):
    reconstruct, y, *_ = pwls
    expected, me, marker = (
        orc.noise_maps(reconstruct, y, PHOTONS, n=12, seed=3).std,
        os.getpid(),
        scratch / "stopped",
    )
    calls = scratch / "calls"
    calls.mkdir()

    def fragile(y, x0):
        if os.getpid() != me:
            (calls / str(time.time_ns())).touch()
            if len(list(calls.iterdir())) > 4 and not marker.exists():
                marker.touch()
                os._exit(1)
        return reconstruct(y, x0)

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        for function in (reconstruct, fragile):
            maps = orc.noise_maps(
                function, y, PHOTONS, n=12, seed=3, executor=client.get_executor()
            )
            np.testing.assert_array_equal(maps.std, expected)
        assert marker.exists()

        np.save("scan.npy", np.pad(y, ((0, 0), (4, 4))))
        words = [
            "reconstruct",
            "scan.npy",
            "--arc",
            360,
            "--center",
            16.5,
            "--photons",
            1e4,
            "--samples",
            4,
            "-o",
            "a.npy",
            "--force",
        ]
        assert (
            command(*words, "--noise-map", "far.npy", "--scheduler", cluster.scheduler_address)[0]
            == 0
        )
    command(*words, "--noise-map", "near.npy")
    np.testing.assert_array_equal(np.load("far.npy"), np.load("near.npy"))


def test_a_sweep_keeps_what_worked():
    A = orc.Projector(orc.image_space((32, 32), 2.5), beam("flat", turn(12), 48, 2))
    truth = blobs().image(A.domain)
    y = orc.simulate.transmission(A(truth), 1e3, seed=0)
    with pytest.warns(orc.ReconstructionWarning, match=r"2 of 8 runs failed.*'weight': -1"):
        table = orc.sweep(
            lambda **options: orc.tv(A, y, **options),
            {"weight": [-1, 1e-4, 0.5, 50], "n_iter": [5, 50]},
            metrics={"RMSE": lambda x: orc.metrics.rmse(x, truth)},
        )
    assert table.best("RMSE")["weight"] == 0.5
    assert "weight must be" in repr(table)
    assert np.isnan(table.stack()).all(axis=(0, 1)).tolist() == [True] * 2 + [False] * 6
    assert sum(len(axes.images) for axes in table.show().axes) == 6
    plt.close("all")
    volume = orc.sweep(
        lambda y: orc.FilteredBackProjection(A)(y), slices=np.dstack([y, 2 * y])
    ).stack()
    assert distance(volume[..., 1], 2 * orc.FilteredBackProjection(A)(y).data) < 1e-6


def test_a_failed_metric_keeps_its_image_and_nan_is_never_best():
    with pytest.warns(orc.ReconstructionWarning, match="ZeroDivision.*in a metric"):
        table = orc.sweep(lambda a: a, {"a": [np.nan, 0, 1, 2]}, metrics={"m": lambda a: 1 / a})
    assert table.results[1] == 0
    assert (table.best("m")["a"], table.best("m", largest=True)["a"]) == (2, 1)
