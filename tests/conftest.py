import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import odlrecon as orc
from tests.helpers import blobs, turn

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The dense references are tiny, and BLAS's threads slow them a lot on a busy machine."""
    import scipy.linalg  # noqa: F401  (it loads a BLAS of its own)

    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("ODLRECON_DATA")
    if not folder:
        pytest.skip(
            "ODLRECON_DATA does not name the folder of public scans (see docs/architecture.md)"
        )
    return Path(folder)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(capsys, scratch):
    """Runs the command, and returns its status, output and errors."""
    from odlrecon.command import main

    def run(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def emission_scan():
    space = orc.image_space((24, 20), (3.2, 3.6), dtype="float64")
    A = orc.SPECTProjector(
        space, orc.parallel_beam(turn(31), 36, 3), attenuation=0.5 * blobs().image(space)
    )
    return A, orc.simulate.emission(A(blobs().image(space)), total=3e4, seed=0)
