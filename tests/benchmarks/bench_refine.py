"""What SPIR's second stage does to a head and to a measured slice, and log-TV's error over TV's."""

import os

import numpy as np
from scipy import ndimage

import odlrecon as orc
from odlrecon.methods.refinement import refined
from odlrecon.studies.runs import each_run, spread
from odlrecon.studies.spir_materials import _head
from odlrecon.studies.spir_scanner import HIGH, LOW, PHOTONS, Scanner

SCANNER = Scanner()


def measured(energy):
    """A CT slice as water and bone, which were measured at about 70 keV."""
    hu = np.maximum(orc.datasets.load("head").data, -1000)
    bone = 2.5 * np.maximum(hu - 100, 0) / 1500
    water, calcium = (
        [orc.materials.attenuation(m, e) for e in (energy, 70)] for m in ("water", ("CaCO3", 1))
    )
    return ((1 + hu / 1000 - bone) * water[0] + bone * water[1] * calcium[0] / calcium[1]).astype(
        "f4"
    )


def scan_of_slice(energy, views, run):
    """From a grid that is twice as fine as the image's."""
    A, _ = SCANNER.scan(orc.phantoms.disc(1), views, run)
    fine = ndimage.zoom(measured(energy), 2, grid_mode=True, mode="nearest")
    y = orc.Projector(orc.image_space(fine.shape, 0.25), A.geometry) @ fine
    return A, orc.simulate.transmission(y, PHOTONS, seed=run + views)


def second_stage(name, scan, truth):
    prior = orc.fbp(*scan(HIGH, SCANNER.full_views, 0), filter="hamming").image
    truth = SCANNER.hu(truth)
    soft = ndimage.binary_erosion(np.abs(truth) < 150, iterations=3)

    def errors(views, run):
        A, y = scan(LOW, views, run)
        first = orc.spir(A, y, prior, progress=False)
        second = refined(orc.prepare(orc.LeastSquares(A, y)), first, prior, False)
        return [
            orc.metrics.rmse(SCANNER.hu(x), truth, mask=m)
            for m in (None, soft)
            for x in (first, second)
        ]

    for views in (20, 10):
        found = [
            spread(each, 1)
            for each in np.transpose(each_run(lambda run, v=views: errors(v, run), 3))
        ]
        print("  {}, {} views, HU: all {} to {}; soft tissue {} to {}".format(name, views, *found))


def log_tv(views, photons, is_exact):
    space, ratios = orc.image_space((96, 96), 2.2), []
    for seed, phantom in enumerate(
        [orc.phantoms.shepp_logan(200, value=0.03), orc.phantoms.contrast_rods(60)] * 2
    ):
        A = orc.Projector(
            space, orc.parallel_beam((np.arange(views) + seed / 4) * np.pi / views, 140, 1.6)
        )
        truth = phantom.image(space) if is_exact else phantom.image(space, oversample=1)
        y = orc.simulate.line_integrals(A, phantom) if is_exact else A @ truth
        data = orc.LeastSquares(A, orc.simulate.transmission(y, photons, seed=10 + seed))
        TV, log = (orc.TotalVariation(space, potential=each) for each in (None, orc.Log(0.001)))
        results = [orc.reconstruct(data, each, progress=False) for each in (TV, log)]
        results.append(orc.choose_weight(data, log, progress=False).result)
        errors = [orc.metrics.rmse(each, truth) for each in results]
        ratios.append(np.divide(errors[1:], errors[0]))
    kind = "exact integrals" if is_exact else "the projector's own data"
    print(
        "  log-TV, {} views, {}: auto {}, held-out {}".format(
            views, kind, *map(spread, np.transpose(ratios))
        )
    )


def run():
    for scan in ((12, 1e5, False), (60, 5e3, False), (60, 5e3, True)):
        log_tv(*scan)
    head = _head(LOW).image(SCANNER.space)
    second_stage("head", lambda energy, *scan: SCANNER.scan(_head(energy), *scan), head)
    if os.environ.get("ODLRECON_DATA"):
        second_stage("measured slice", scan_of_slice, measured(LOW))
