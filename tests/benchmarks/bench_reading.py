"""Load 500 seeded scans, clean and dirty, and count how many are read right."""

import tempfile
import time
import warnings
from collections import Counter

import numpy as np
from scipy.ndimage import gaussian_filter, shift

import odlrecon as orc
from tests.random_scans import random_scan

SEEDS = range(7000, 7500)  # the rules were tuned on seeds below these
SAME_PICTURE = 0.03


def picture(truth, data, angles, axis):
    """The FBP of the mean of the rows, on a coarse grid."""
    offset = (truth.columns - 1) / 2 - axis
    order = np.argsort(angles)
    if np.isinf(truth.source):
        geometry = orc.parallel_beam(angles[order], truth.columns, 1, det_offset=offset)
    else:
        lengths = {"source_origin": truth.source, "source_detector": 2 * truth.source}
        geometry = orc.fan_beam(angles[order], truth.columns, 2, det_offset=2 * offset, **lengths)
    A = orc.Projector(orc.image_space((96, 96), truth.columns / 96), geometry)
    image = orc.FilteredBackProjection(A, pad=truth.fit == "truncated")(data[order].mean(axis=2))
    return gaussian_filter(image.data, 1)


def shows_the_same_slice(truth, scan):
    """A centred ball or cylinder gives the same picture in several orders of the axes."""

    def profile(data):
        mean = np.atleast_3d(data).mean(axis=0)
        middle = mean[:, mean.shape[1] // 2]
        return np.sort(np.pad(middle, (0, 200 - len(middle))))

    return np.abs(profile(scan.data) - profile(truth.data)).mean() < 0.01 * truth.data.max()


def is_right(truth, scan):
    """Whether the order of the axes, the data, and the geometry or at least its picture are right."""
    names = np.array(["view", "column", "row"])[list(truth.order)]
    if not scan.notes["axes"].startswith(f"({', '.join(names)})"):
        return truth.is_round and shows_the_same_slice(truth, scan)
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
    # On a short arc, another axis mostly moves the object.
    move = np.linalg.lstsq(np.c_[np.cos(true), np.sin(true)], np.full(len(true), axis - truth.axis))
    pictures = [found, shift(found, move[0] * 96 / truth.columns)]
    if angles.sum() * true.sum() < 0:  # where the sense cannot be told, the image is mirrored
        pictures.append(picture(truth, data, angles - np.mean(true + angles), axis)[:, ::-1])
    seen = np.hypot(*np.indices(right.shape) - 47.5) < 38
    misses = [np.linalg.norm((x - right)[seen]) / np.linalg.norm(right[seen]) for x in pictures]
    return min(misses) < SAME_PICTURE


def outcome(truth, folder):
    """How the scan was read, what `load` said, and the time that it took."""
    np.save(f"{folder}/scan.npy", truth.stored)
    start = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            scan = orc.load(f"{folder}/scan.npy", **truth.options)
        except orc.InputError as error:
            is_unknown = truth.turn == "short" or truth.is_round
            is_fair = is_unknown and "--arc" in str(error) and "arc" not in truth.options
            return "asked" if is_fair else "asked needlessly", [str(error)], 0
    elapsed = time.perf_counter() - start
    said = [str(warning.message) for warning in caught]
    said = [text for text in said if not (truth.fit == "truncated" and "truncated" in text)]
    if truth.is_round and any("Give --axes" in text for text in said):
        return "asked", said, elapsed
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
