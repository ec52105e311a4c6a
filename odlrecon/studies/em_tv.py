"""Diffusion pre-filters for EM-TV on half the views (Son, Kim and Lee 2014)."""

from __future__ import annotations

import numpy as np

import odlrecon as orc
from odlrecon import metrics
from odlrecon.methods.em_tv import prefiltered
from odlrecon.operators.support.types import Array
from odlrecon.phantoms import Phantom
from odlrecon.phantoms.emission import SPHERES
from odlrecon.studies.report import Report, Size, beside, turn

FIELD = 425  # mm, which is 128 bins of 3.32 mm
COLLIMATOR = orc.Collimator(1.466, 0.0163, radius=200)
EM_STEPS = 40
TOTAL_COUNTS = 8e6
# Table 1: NMSE, streak indicator, β and SNR gain.
PAPER = {
    "perona-malik": (0.5447, 0.1068, 0.9756, 6.8835),
    "geometric": (0.6982, 0.1829, 0.9713, 6.0036),
    "combined": (0.5606, 0.1156, 0.9755, 7.1285),
}


def run(report: Report, size: Size) -> None:
    pixels = 48 if size == "quick" else 128
    report.text(
        "# EM-TV with diffusion filters (Son et al. 2014)\n\nOur values, with the paper's in "
        f"brackets. {pixels}³ voxels and 60 of 120 views, simulated on a finer grid with "
        f"attenuation and blur. Every method takes {EM_STEPS} EM steps. The paper gives no count "
        "levels, so its K and δ cannot be used here: the filters use their defaults."
    )
    _filters(report)
    _torso(report, pixels)
    _nema(report, pixels)


def filter_errors(pixels: int) -> tuple[dict[str, list[float]], dict[str, Array]]:
    """The NMSE after each of 100 steps with the paper's settings, and the last images."""
    space = orc.image_space((pixels, pixels))
    truth = orc.phantoms.shepp_logan(pixels, value=255).image(space, oversample=1)
    noisy = truth + np.random.default_rng(0).normal(0, 10, truth.shape)
    steps = {
        "perona-malik": orc.PeronaMalik(space, K=1, step=1.5, n_iter=1),
        "geometric": orc.GeometricDiffusion(space, delta=10, step=0.25, n_iter=1),
        "combined": orc.CombinedDiffusion(space, K=1, delta=10, a=1, pm_step=1.5, n_iter=1),
    }
    errors: dict[str, list[float]] = {name: [] for name in steps}
    images = dict.fromkeys(["noisy", *steps], noisy)
    for name, step in steps.items():
        for _ in range(100):
            images[name] = step(images[name]).data
            errors[name].append(metrics.nmse(images[name], truth, noisy))
    return errors, images


def _filters(report: Report) -> None:
    errors, images = filter_errors(256)
    report.table(
        "The filters on noisy Shepp-Logan",
        ["Filter", "NMSE after 100 steps"],
        [[name, f"{e[-1]:.3f}"] for name, e in errors.items()],
    )
    report.images("filters", "Figure 6: after 100 steps", [images], (0, 130))
    report.curves("filter-errors", "Figure 7", "step", {"NMSE": errors})


def scan(
    phantoms: tuple[Phantom, Phantom], pixels: int, total: float
) -> tuple[orc.SPECTProjector, Array, Array]:
    """The projector of 120 views, expected counts that add up to ``total``, and measured ones."""
    activity, mu = phantoms
    geometry = orc.parallel_beam(turn(120), (pixels, pixels), FIELD / pixels)
    fine_pixels = pixels * 3 // 2
    fine = orc.image_space((fine_pixels,) * 3, FIELD / fine_pixels)
    space = orc.image_space((pixels,) * 3, FIELD / pixels)
    camera = orc.SPECTProjector(fine, geometry, attenuation=mu.image(fine), collimator=COLLIMATOR)
    mean = camera(activity.image(fine)).data
    A = orc.SPECTProjector(space, geometry, attenuation=mu.image(space), collimator=COLLIMATOR)
    mean *= total / mean.sum(dtype=np.float64)
    return A, mean, orc.simulate.emission(mean, seed=0)


def from_half_the_views(A: orc.SPECTProjector, counts: Array) -> dict[str, Array]:
    """Reconstruct from every second view: by EM, by EM-TV, and by EM-TV after each filter."""
    A = A.subset(slice(0, None, 2))
    counts = counts[::2]
    images = {"EM": orc.mlem(orc.PoissonLikelihood(A, counts), n_iter=EM_STEPS).image}
    for name in (None, *PAPER):
        images[name or "EM-TV"] = orc.em_tv(A, counts, prefilter=name, n_iter=EM_STEPS // 2).image
    return images


def _torso(report: Report, pixels: int) -> None:
    activity, mu = orc.phantoms.torso()
    A, mean, counts = scan((activity, mu), pixels, TOTAL_COUNTS)
    z = pixels // 2
    rois = activity.rois(A.domain)
    truth = activity.image(A.domain)
    volumes = {"EM, all views": orc.mlem(orc.PoissonLikelihood(A, counts), n_iter=EM_STEPS).image}
    volumes |= from_half_the_views(A, counts)
    scale = truth.sum() / volumes["EM, all views"].sum()
    images = {"Phantom": truth[..., z]} | {name: scale * x[..., z] for name, x in volumes.items()}
    rois = {name: roi[..., z] for name, roi in rois.items() if roi[..., z].sum() > 1}
    plain = images["EM-TV"]
    rows = []
    for name, paper in PAPER.items():
        ours = [
            metrics.nmse(prefiltered(A, counts, name), mean, counts),
            metrics.nmse(images[name], images["Phantom"], plain),
            metrics.streak_indicator(images[name], images["EM, all views"], plain),
            metrics.edge_beta(images[name], plain),
            metrics.snr_gain(images[name], plain, rois),
        ]
        papers = (paper[0], *paper)  # its one NMSE stands beside both of ours
        rows.append([name, *map(beside, ours, papers)])
    report.table(
        "Table 1: the torso's middle slice, relative to EM-TV without a filter",
        ["Pre-filter", "NMSE, views", "NMSE, image", "SI", "β", "SNR gain"],
        rows,
    )
    report.text("The paper does not say whether its NMSE is of the filtered views or of the image.")
    unfiltered = {name: image for name, image in images.items() if name not in PAPER}
    filtered = {name: images[name] for name in PAPER}
    report.images("torso", "Figure 8: the torso", [unfiltered, filtered], (0, 7))


def _nema(report: Report, pixels: int) -> None:
    activity, mu = orc.phantoms.nema_iec()
    A, _, counts = scan((activity, mu), pixels, TOTAL_COUNTS)
    images = from_half_the_views(A, counts)
    rois = activity.rois(A.domain)
    scale = 1 / images["EM"][rois["background"]].mean()
    spheres = [d for d in SPHERES if rois[str(d)].any() and rois[f"background {d}"].any()]
    cnr = {
        name: [metrics.cnr(scale * x, rois[str(d)], rois[f"background {d}"]) for d in spheres]
        for name, x in images.items()
    }
    rows = []
    for name, x in images.items():
        uniformity = metrics.uniformity(x, rois["background"])
        rows.append([name, *(f"{value:.0f}" for value in cnr[name]), f"{uniformity:.1f}"])
    report.table(
        "Figures 11 and 12: NEMA phantom, background scaled to 1",
        ["Method", *(f"CNR, {d} mm" for d in spheres), "Uniformity (%)"],
        rows,
    )
    report.text(
        "The paper plots these without numbers. It finds that the combined filter is more uniform "
        "than EM-TV at a similar CNR, and that the geometric one is the most uniform and has the "
        "lowest CNR."
    )
    report.images(
        "nema",
        "Figure 10: 60 views",
        [{name: scale * x[..., pixels // 2] for name, x in images.items()}],
        (0, 6),
    )
    report.curves("cnr", "Figure 11", "sphere diameter (mm)", {"CNR": cnr}, x=spheres)
