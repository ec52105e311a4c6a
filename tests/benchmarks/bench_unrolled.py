"""Train the manual's unrolled network, and judge it on phantoms that it has not seen."""

import re
import time
from pathlib import Path

import numpy as np

import odlrecon as orc
from odlrecon.studies.runs import best_weight, spread


def manual():
    """The names that the page's code defines."""
    page = (Path(__file__).parents[2] / "docs/learned.md").read_text(encoding="utf-8")
    first, *_, network, training = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    names = {}
    exec(f"import torch\n{first}{network}{training}", names)
    return names


def mean_error(method, scans, images):
    return np.mean([orc.metrics.rmse(method(y), x[0]) for y, x in zip(scans, images, strict=True)])


def fbp_error(A, unseen):
    """That of the best filter."""
    return min(
        mean_error(lambda y, name=name: orc.fbp(A, y[0], filter=name), *unseen)
        for name in ("ram-lak", "shepp-logan", "hamming", "hann")
    )


def network_error(network, unseen):
    return mean_error(lambda y: network(y[None]).detach()[0, 0], *unseen)


def run():
    page = manual()
    A, unseen = page["A"], page["random_scans"](32, seed=99)
    times, errors = [], []
    for seed in range(3):
        start = time.perf_counter()
        network = page["train"](500, seed)
        times.append(time.perf_counter() - start)
        errors.append(network_error(network, unseen))

    def tv_error(weight):
        return mean_error(lambda y: orc.tv(A, y[0], weight), *unseen)

    print(f"  training: {spread(times, 0)} s. RMSE: {spread(errors, 4)}")
    print(f"  FBP, best filter: {fbp_error(A, unseen):.4f}")
    print(f"  TV, best weight: {tv_error(best_weight(tv_error, 2)):.4f}")
