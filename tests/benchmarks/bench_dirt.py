"""The error of `tv` on dirty scans, over its error on the same scans without those readings."""

import tempfile
import warnings

import numpy as np

import odlrecon as orc
from tests.random_scans import ellipse

ANGLES = np.linspace(0, np.pi, 180, endpoint=False)
U = np.arange(128) - 63.5


def error(truth, counts, flats, angles=ANGLES):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        np.save(f"{folder}/scan.npy", counts.astype(np.uint16))
        scan = orc.load(f"{folder}/scan.npy", angles=angles, flat=flats)
        return np.linalg.norm(
            orc.tv(scan.projector(), scan.data, weights=scan.weights).image - truth
        )


def ratios(rng):
    discs = [(0.01, rng.uniform(-4, 4, 2), 48)]
    discs += [
        (rng.uniform(-0.005, 0.03), rng.uniform(-25, 25, 2), rng.uniform(3, 9)) for _ in range(4)
    ]
    y = sum(value * ellipse(ANGLES[:, None], U, centre, (r, r), 0) for value, centre, r in discs)
    truth = sum(value * (np.hypot(U[:, None] - a, U - b) < r) for value, (a, b), r in discs)
    counts, flats = rng.poisson(1e4 * np.exp(-y)), rng.poisson(1e4, (10, 128))
    clean = error(truth, counts, flats)

    hit = counts.copy()
    hit[rng.integers(180, size=12), rng.integers(128, size=12)] += rng.integers(2000, 50000, 12)
    yield "12 zingers", error(truth, hit, flats) / clean
    nine = error(truth, counts, flats[1:])
    for name, frame in (
        ("a zinger in a flat", flats[0] + 50000 * (np.arange(128) == rng.integers(20, 108))),
        ("the object in a flat", counts[0]),
    ):
        yield name, error(truth, counts, np.vstack([frame, flats[1:]])) / nine
    for name, kept in (
        ("the last fifth of the views blank", np.arange(180) < 144),
        ("a random fifth of the views blank", rng.permutation(180) < 144),
    ):
        without = error(truth, counts[kept], flats, ANGLES[kept])
        yield name, error(truth, counts * kept[:, None], flats) / without


def run():
    found = [dict(ratios(np.random.default_rng(seed))) for seed in range(100, 108)]
    for name in found[0]:
        values = [each[name] for each in found]
        print(f"  {name}: {np.mean(values):.3f} ({min(values):.3f} to {max(values):.3f})")
