"""Pickles from release 0.1 open in a process that has not yet imported the package."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).with_name("release_0_1")


def check_result(result):
    import odlrecon as orc

    assert type(result) is orc.Result
    np.testing.assert_allclose(result.image, [[2, 0], [4, 3]], atol=1e-5)
    assert result.space == orc.image_space((2, 2), (0.5, 2))
    assert (result.stop_reason, result.parameters["solver"]) == ("converged", "gp_bb")
    assert len(result.history["objective"]) == result.n_iter
    assert result.history["objective"][-1] == pytest.approx(1)
    assert "converged after" in repr(result)


def check_scan(scan, ndim, distances=None):
    import odlrecon as orc

    assert scan.data.shape == scan.weights.shape == (8, 12, 3)[:ndim]
    middle = np.s_[:, 5, 1][:ndim]
    np.testing.assert_allclose(scan.data[middle], 0.04 * np.sqrt(16 - 0.5**2), rtol=1e-6)
    np.testing.assert_allclose(scan.geometry.angles, np.arange(8) * np.pi / 4)
    if distances:
        assert (scan.geometry.src_radius, scan.geometry.det_radius) == distances
    assert "scan.npy" in repr(scan)

    # The data are chords of a disc or a ball, and the projector gives them again from its picture.
    A = scan.projector(spacing=[0.25] * ndim, shape=[40] * ndim)
    assert type(A) is orc.Projector
    found = A(0.02 * (sum(x**2 for x in A.domain.meshgrid) < 16)).data
    assert np.linalg.norm(found - scan.data) < 0.05 * np.linalg.norm(scan.data)
    assert scan.projector().domain.shape == (12, 12, 3)[:ndim]


def check_sweep(sweep):
    import odlrecon as orc

    assert sweep.best("one")["solver"] is orc.gp_bb
    assert [setting["solver"] for setting in sweep.settings] == [orc.gp_bb, orc.lbfgs]
    assert [row["one"] for row in sweep.rows] == [1, 1]
    assert "Huber" in repr(sweep)
    potential, collimator = (sweep.settings[0][name] for name in ("potential", "collimator"))
    assert (type(potential), type(collimator)) == (orc.Huber, orc.Collimator)
    assert orc.PotentialSum(orc.image_space((2,)), potential)([0.5, 2]) == 0.125 + 0.875
    assert (collimator.sigma0, collimator.slope, collimator.radius) == (1, 0.02, 150)
    result, parts = sweep.results
    check_result(result)
    np.testing.assert_allclose(list(parts), [[1, 2], [1, 0]], atol=1e-6)
    np.testing.assert_allclose(parts.virtual_unenhanced(), [4, 4], rtol=1e-6)


def check_all():
    import pickle

    def load(name):
        return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())

    assert "odlrecon" not in sys.modules
    # Read them all first, so that nothing but the pickles has caused an import.
    sweep, result, parallel, fan, cone = map(load, ["sweep", "result", "parallel", "fan", "cone"])
    check_sweep(sweep)
    assert load("sweep_of_operators").stack()[..., 0].tolist() == [[2, 0], [0, 2]]
    check_result(result)
    check_scan(parallel, 2)
    check_scan(fan, 2, (40, 20))
    check_scan(cone, 3, (40, 20))


def test_the_pickles_of_release_0_1_open_and_work():
    script = f"from {__name__} import check_all; check_all()"
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=FOLDER.parents[3], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
