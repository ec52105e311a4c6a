"""Plug and play beside TV, on the public head slice from few noisy views."""

import os
import time
from functools import partial
from pathlib import Path

import numpy as np
from skimage.restoration import denoise_nl_means

import odlrecon as orc
from odlrecon.studies.runs import best_weight, each_run, spread
from tests.helpers import turn

HU = 1000 / 0.02


def denoiser(image, sigma):
    return denoise_nl_means(image, patch_size=5, patch_distance=4, h=sigma)


METHODS = {
    "TV": lambda A, y, weight: orc.tv(A, y, weight),
    **{
        name: lambda A, y, weight, name=name: orc.plug_and_play(
            orc.LeastSquares(A, y), denoiser, method=name, weight=weight
        )
        for name in ("admm", "red")
    },
}


def run():
    if "ODLRECON_DATA" not in os.environ:
        print("  skipped: ODLRECON_DATA does not name the public scans")
        return
    image = orc.load_image(Path(os.environ["ODLRECON_DATA"], "ct-slices/head.dcm"))
    fine = np.array(orc.from_hu(image, 0.02))
    truth = fine.reshape(128, 4, 128, 4).mean(axis=(1, 3))
    space = orc.image_space(truth.shape, 4 * image.space.cell_sides)

    def scan(run):
        angles = turn(40, 180, start=1.1 * run)
        A = orc.Projector(space, orc.parallel_beam(angles, 182, space.cell_sides[0]))
        return A, orc.simulate.transmission(orc.simulate.line_integrals(A, fine), 1e4, seed=run)

    scans = each_run(scan)
    errors = [HU * orc.metrics.rmse(orc.fbp(*each, filter="hann"), truth) for each in scans]
    print(f"  FBP: {spread(errors, 0)} HU")
    for name, method in METHODS.items():

        def error(weight, run=0, method=method):
            return HU * orc.metrics.rmse(method(*scans[run], weight), truth)

        start = time.perf_counter()
        automatic = method(*scans[0], "auto").parameters["weight"]
        seconds = time.perf_counter() - start
        best = best_weight(error, automatic)
        default, tuned = (spread(each_run(partial(error, w)), 1) for w in ("auto", best))
        print(
            f"  {name}: {default} HU in {seconds:.1f} s, {tuned} at {best / automatic:g} × that weight"
        )
