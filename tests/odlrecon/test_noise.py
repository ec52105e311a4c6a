import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest
from distributed import Client, LocalCluster

import odlrecon as orc
from odlrecon.operators.compiled import thread_count
from tests.benchmarks.timing import peak_bytes
from tests.helpers import beam, blobs, dense, distance, small_projector, turn

PHOTONS = np.linspace(4e3, 2e4, 26)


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


@pytest.mark.parametrize("linear", [False, True])
def test_both_estimators_converge_to_equation_3_6(pwls, linear):
    reconstruct, y, objective, covariance = pwls
    options = {"n": 500, "seed": 0, "electronic_noise": 30}
    maps = (
        orc.predict_noise(objective, reconstruct(y, None), PHOTONS, **options)
        if linear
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
    assert density.sum() / (8 * 1.5 * 6 * 2) == pytest.approx(np.mean(maps.std[2:10, 3:9] ** 2))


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


def test_warns_of_an_unconverged_reconstruction(pwls):
    _, y, objective, _ = pwls
    A, settled = objective.left.operator, orc.lbfgs(objective)
    with pytest.warns(orc.ReconstructionWarning, match="overstates"):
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

    with pytest.warns(orc.ReconstructionWarning, match="understates"):
        orc.noise_maps(lazy, y, PHOTONS, n=4, seed=0)


def test_memory_does_not_grow_with_n_in_3d():
    y, roi = np.zeros((40, 40, 40)), np.s_[4:20, 4:20, 7]

    def run(n, **options):
        return orc.noise_maps(lambda y, x0: y, y, 1e4, n=n, seed=0, **options)

    assert peak_bytes(lambda: run(30, rois=[roi])) < 1.1 * peak_bytes(lambda: run(3, rois=[roi]))
    np.testing.assert_array_equal(run(3).nps(roi), run(3, keep=True).nps(roi))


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
    reconstruct, y, *_ = pwls
    pool = (
        ThreadPoolExecutor(2)
        if kind == "threads"
        else ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
    )
    with pool:
        maps = orc.noise_maps(reconstruct, y, PHOTONS, n=6, seed=3, executor=pool)
        table = orc.sweep(lambda k: 1 / k * thread_count(), {"k": [1]}, executor=pool)
        with pytest.raises(RuntimeError, match=r"sample 1 of 6.*ZeroDivision"):
            orc.noise_maps(lambda y, x0: y if x0 is None else 1 / 0, y, PHOTONS, n=6, executor=pool)
    np.testing.assert_array_equal(
        maps.std, orc.noise_maps(reconstruct, y, PHOTONS, n=6, seed=3).std
    )
    assert table.results == [1]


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
