"""How the pickles in this folder were made. Run it only with the release that it is named after."""

import pickle
import tempfile
from pathlib import Path

import numpy as np
import odl

import odlrecon as orc

FAN = {"det_spacing": 1.5, "source_origin": 40, "source_detector": 60}


def scan(rows=None, **options):
    """Eight views of a disc, or of a ball, of radius 4."""
    cells = np.arange(12) - 5.5
    squares = cells**2 if rows is None else np.add.outer(cells**2, (np.arange(rows) - 1) ** 2)
    chords = 2 * np.sqrt(np.maximum(16 - squares, 0))
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "scan.npy"), np.array([0.02 * chords] * 8, "float32"))
        return orc.load(path, arc=2 * np.pi, center=5.5, **options)


def solve(solver):
    identity = odl.IdentityOperator(orc.image_space((2, 2), (0.5, 2)))
    return solver(orc.LeastSquares(identity, [[2, -1], [5, 3]]), bounds=(0, 4))


def run(potential, collimator, solver):
    return solve(solver) if solver is orc.gp_bb else orc.decompose([5, 4], [3, 2], [[2, 3], [1, 2]])


if __name__ == "__main__":
    grid = {
        "potential": [orc.Huber(0.5)],
        "collimator": [orc.Collimator(1, 0.02, 150)],
        "solver": [orc.gp_bb, orc.lbfgs],
    }
    operators = {
        "A": [orc.Projector(orc.image_space((4, 4)), orc.parallel_beam([0.0, 1.0], 5, 1))],
        "W": [orc.SimilarityFilter(np.eye(4))],
    }
    for name, value in {
        "sweep_of_operators": orc.sweep(lambda A, W: 2 * np.eye(2), operators),
        "result": solve(orc.gp_bb),
        "parallel": scan(),
        "fan": scan(**FAN),
        "cone": scan(3, **FAN),
        "sweep": orc.sweep(run, grid, metrics={"one": lambda result: 1}),
    }.items():
        Path(__file__).with_name(f"{name}.pickle").write_bytes(pickle.dumps(value))
