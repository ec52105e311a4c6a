"""Load 200 seeded scans with no flags, and count how many are read right."""

import tempfile
import time
import warnings
from collections import Counter

import numpy as np

import odlrecon as orc
from tests.random_scans import random_scan


def outcome(seed, folder):
    """Whether the scan was read right, wrong or not at all, and whether a doubt was raised."""
    truth = random_scan(seed)
    np.save(f"{folder}/scan.npy", truth.data.transpose(truth.order))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            scan = orc.load(f"{folder}/scan.npy")
        except orc.InputError:
            return "refused"
    doubts = [w for w in caught if not (truth.is_truncated and "truncated" in str(w.message))]
    is_right = scan.data.shape == truth.data.shape
    if is_right:
        axis = (scan.data.shape[1] - 1) / 2 - scan.geometry.det_partition.mid_pt[0]
        turned = np.abs(scan.geometry.angles - (truth.angles - truth.angles[0])).max()
        is_right = abs(axis - truth.axis) <= 0.5 and turned < np.deg2rad(0.5)
    return f"{'right' if is_right else 'wrong'}{', with a warning' if doubts else ''}"


def run():
    counts, times = Counter(), []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(200):
            start = time.perf_counter()
            counts[outcome(seed, folder)] += 1
            elapsed = time.perf_counter() - start
            times += [elapsed] * (random_scan(seed).data.ndim == 2)
    print("  " + "; ".join(f"{name}: {count}" for name, count in counts.most_common()))
    print(
        f"  {np.median(times):.2f} s for a 2-D scan in the median, and {max(times):.2f} s at most"
    )
