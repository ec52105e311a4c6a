"""Loading, FBP and ten TV iterations at ten times the views, and at ten times the slices."""

import tempfile
from pathlib import Path

import numpy as np

import odlrecon as orc
from tests.benchmarks.timing import peak_bytes, race
from tests.helpers import blobs, turn


def cost(path, views, slices):
    A = orc.Projector(
        orc.image_space((128, 128), 0.7), orc.parallel_beam(turn(views, 180), 128, 0.7)
    )
    np.save(path, np.dstack([orc.simulate.line_integrals(A, blobs())] * slices))

    def job():
        scan = orc.load(path, arc=np.pi)
        B = scan.projector()
        orc.gp_bb(
            orc.LeastSquares(B, scan.data) + 0.1 * orc.TotalVariation(B.domain),
            orc.fbp(B, scan.data),
            n_iter=10,
        )

    return np.array([race(job, rounds=2)[0], peak_bytes(job)])


def run():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scan.npy")
        base = cost(path, 90, 16)
        for name, sizes in [("views", (900, 16)), ("slices", (90, 160))]:
            time, memory = cost(path, *sizes) / base
            print(
                f"  ten times the {name}: {time:.1f} times the time, {memory:.1f} times the memory"
            )
