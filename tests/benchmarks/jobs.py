"""Whole jobs, each as a projector, noisy data and the truth. They use only names of release 0.1."""

import os
import sys
import time
from pathlib import Path

import numpy as np

import odlrecon as orc


def angles(views, degrees=360):
    return np.deg2rad(degrees) * np.arange(views) / views


def head(beam):
    """The public head slice if ODLRECON_DATA names its folder, or else the head phantom."""
    space = orc.image_space((512, 512), 0.5)
    if beam == "fan":
        geometry = orc.fan_beam(angles(360), 768, 0.75, source_origin=600, source_detector=900)
    else:
        geometry = orc.parallel_beam(angles(360, 180), 728, 0.5)
    A = orc.Projector(space, geometry)
    if folder := os.environ.get("ODLRECON_DATA"):
        truth = np.array(orc.from_hu(orc.load_image(Path(folder, "ct-slices/head.dcm")), 0.02))
        source = np.kron(truth, np.ones((2, 2), truth.dtype))
    else:
        source = orc.phantoms.head()
        truth = source.image(space)
    return A, orc.simulate.transmission(orc.simulate.line_integrals(A, source), 1e5, seed=0), truth


def cone():
    geometry = orc.cone_beam(angles(180), (192, 192), 1.5, source_origin=500, source_detector=750)
    A = orc.Projector(orc.image_space((128,) * 3), geometry)
    phantom = orc.phantoms.ellipse((55, 48, 52), value=0.03)
    phantom += orc.phantoms.ellipse((51, 44, 48), value=-0.01)
    for index in range(6):
        centre = (28 * np.cos(index), 24 * np.sin(index), 10 * index - 25)
        phantom += orc.phantoms.ellipse([3 + index] * 3, value=0.004 * (-1) ** index, center=centre)
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, phantom), 1e4, seed=0)
    return A, y, phantom.image(A.domain)


def stack():
    """svmbir's 3-D Shepp-Logan. The data are our projector's, with white noise."""
    import svmbir

    truth = 0.02 * np.ascontiguousarray(
        svmbir.phantom.gen_shepp_logan_3d(256, 256, 16).T, "float32"
    )
    A = orc.Projector(
        orc.image_space(truth.shape), orc.parallel_beam(angles(180, 180), (256, 16), 1)
    )
    noise = np.random.default_rng(0).normal(0, 0.02, A.range.shape)
    return A, (A(truth).data + noise).astype("float32"), truth


def walnut():
    """Twenty views of the public walnut. There is no truth."""
    from tests.odlrecon.test_measured_scans import WALNUT

    scan = orc.load(Path(os.environ["ODLRECON_DATA"], "walnut/walnut_sinogram.png"), **WALNUT)
    return scan.projector().subset(slice(0, None, 6)), np.asarray(scan.data)[::6], None


def best_time(job):
    """The least time of as many runs as begin within five seconds, and the result."""
    times = []
    while sum(times) < 5:
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times), result


def default_tv(A, y, truth):
    """The time of a default `tv`, and its relative error."""
    orc.tv(A, y, 1.0, n_iter=1)  # loads the kernels
    seconds, result = best_time(lambda: orc.tv(A, y))
    error = (
        np.nan if truth is None else np.linalg.norm(result.image - truth) / np.linalg.norm(truth)
    )
    return seconds, error


def pair(A):
    """The time of a forward and a back projection, and the mean of their result."""
    seconds, image = best_time(lambda: A.adjoint(A(A.domain.one())))
    return seconds, image.data.mean()


def fan():
    geometry = orc.fan_beam(angles(655), 1024, 0.388, source_origin=1000, source_detector=1500)
    return orc.Projector(orc.image_space((512, 512), 0.5), geometry)


def noise(method):
    """The time of 32 noise samples at the size of Wang (2017), and the mean of their map."""
    from odlrecon.studies.noise import paper_noise
    from odlrecon.studies.noise_cases import methods, scanner

    A = scanner(256, 655, 1024)
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, orc.phantoms.head()), 6e4, seed=0)
    reconstruct = methods(A, y, None, 6e4, paper_noise("uniform", 40))[method]
    start = time.perf_counter()
    maps = orc.noise_maps(reconstruct, y, 6e4, seed=0)
    return time.perf_counter() - start, maps.std.mean()


JOBS = {
    "fan pair": lambda: pair(fan()),
    "cone pair": lambda: pair(cone()[0]),
    "head, parallel": lambda: default_tv(*head("parallel")),
    "head, fan": lambda: default_tv(*head("fan")),
    "cone": lambda: default_tv(*cone()),
    "walnut": lambda: default_tv(*walnut()),
    "PWLS": lambda: noise("PWLS"),
    "TV": lambda: noise("TV"),
}

if __name__ == "__main__":
    print(*JOBS[sys.argv[1]]())
