import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import odlrecon as orc
from odlrecon.operators.support.compiled import thread_count
from tests.odlrecon.analysis.noise_case import PHOTONS, refinements


@pytest.mark.parametrize("kind", ["threads", "processes"])
@pytest.mark.slow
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


@pytest.mark.slow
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


def test_dask_runs_equal_tasks_apart():
    options = {"n_workers": 1, "processes": False, "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        trials = orc.sweep(
            lambda n: np.random.default_rng().random(n),
            {"n": [1] * 4},
            executor=client.get_executor(),
        )
    assert len(np.unique(trials.results)) == 4
