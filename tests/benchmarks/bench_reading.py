"""Load 500 seeded scans, clean and dirty, and count how many are read right."""

import tempfile
import time
import warnings
from collections import Counter

import numpy as np
from scipy.ndimage import gaussian_filter

import odlrecon as orc
from tests.random_scans import random_scan

SEEDS = range(5000, 5500)  # the rules were tuned on seeds below these
SAME_PICTURE = 0.03


def picture(truth, data, angles, axis):
    """The FBP of the mean of the rows, and of their first moment, on a coarse grid."""
    offset = (truth.columns - 1) / 2 - axis
    order = np.argsort(angles)
    if np.isinf(truth.source):
        geometry = orc.parallel_beam(angles[order], truth.columns, 1, det_offset=offset)
    else:
        lengths = {"source_origin": truth.source, "source_detector": 2 * truth.source}
        geometry = orc.fan_beam(angles[order], truth.columns, 2, det_offset=2 * offset, **lengths)
    A = orc.Projector(orc.image_space((96, 96), truth.columns / 96), geometry)
    image = orc.FilteredBackProjection(A, pad=truth.fit == "truncated")(data[order].mean(axis=2))
    return gaussian_filter(image.data, 1) * (np.hypot(*A.domain.meshgrid) < 0.4 * truth.columns)


def is_right(truth, scan):
    """Whether the order of the axes, the data, and the geometry or at least its picture are right."""
    names = np.array(["view", "column", "row"])[list(truth.order)]
    if not scan.notes["axes"].startswith(f"({', '.join(names)})"):
        return False
    angles = scan.geometry.angles
    step = np.diff(angles).min() * np.sign(angles.sum())
    views = np.round(angles / step).astype(int)  # some may be left out
    data, weights = np.atleast_3d(scan.data, scan.weights)
    miss = (data - truth.data[views])[weights > 0]
    if np.abs(miss - np.median(miss)).max() > 0.15 * truth.data.max():
        return False
    detector = scan.geometry.det_partition
    axis = (truth.columns - 1) / 2 - detector.mid_pt[0] / detector.cell_sides[0]
    true = truth.angles[views]
    if abs(axis - truth.axis) <= 0.5 and np.abs(angles - true).max() < np.deg2rad(0.5):
        return True
    right = picture(truth, data, true, truth.axis)
    found = picture(truth, data, angles + np.mean(true - angles), axis)
    pictures = [found]
    if angles.sum() * true.sum() < 0:  # where the sense cannot be told, the image is mirrored
        pictures.append(picture(truth, data, -angles + np.mean(true + angles), axis))
        pictures[1] = picture(truth, data, angles - np.mean(true + angles), axis)[:, ::-1]
    return min(np.linalg.norm(x - right) for x in pictures) < SAME_PICTURE * np.linalg.norm(right)


def outcome(truth, folder):
    """How the scan was read, what `load` said, and the time that it took."""
    np.save(f"{folder}/scan.npy", truth.stored)
    start = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            scan = orc.load(f"{folder}/scan.npy", **truth.options)
        except orc.InputError as error:
            is_unknown = truth.turn == "short" or truth.kind == "symmetric"
            is_fair = is_unknown and "--arc" in str(error) and "arc" not in truth.options
            return "asked" if is_fair else "asked needlessly", [str(error)], 0
    elapsed = time.perf_counter() - start
    said = [str(warning.message) for warning in caught]
    said = [text for text in said if not (truth.fit == "truncated" and "truncated" in text)]
    verdict = "right" if is_right(truth, scan) else "wrong"
    return verdict + ", with a warning" * bool(said), said, elapsed


def run():
    counts, times = {"clean": Counter(), "dirty": Counter()}, []
    with tempfile.TemporaryDirectory() as folder:
        for truth in map(random_scan, SEEDS):
            verdict, _, elapsed = outcome(truth, folder)
            counts["dirty" if truth.dirt else "clean"][verdict] += 1
            times += [elapsed] * (truth.rows == 1 and elapsed > 0)
    for kind, found in counts.items():
        print(f"  {kind}: " + "; ".join(f"{name}: {count}" for name, count in found.most_common()))
    print(
        f"  {np.median(times):.2f} s for a 2-D scan in the median, and {max(times):.2f} s at most"
    )
