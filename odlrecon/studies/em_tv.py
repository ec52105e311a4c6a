"""Diffusion pre-filters for EM-TV on half the views (Son, Kim and Lee 2014)."""

from __future__ import annotations

from functools import cache, partial

import numpy as np

import odlrecon as orc
from odlrecon import metrics
from odlrecon.operators.support.types import Array, Space
from odlrecon.phantoms import Phantom
from odlrecon.phantoms.emission import SPHERES
from odlrecon.studies.report import Report, Size, of_paper, turn
from odlrecon.studies.runs import RUNS, best_weight, each_run, spread

FIELD = 425  # mm, which is 128 bins of 3.32 mm
COLLIMATOR = orc.Collimator(1.466, 0.0163, radius=200)
EM_STEPS = 40
# Table 1: NMSE, streak indicator, β and SNR gain.
PAPER = {
    "perona-malik": (0.5447, 0.1068, 0.9756, 6.8835),
    "geometric": (0.6982, 0.1829, 0.9713, 6.0036),
    "combined": (0.5606, 0.1156, 0.9755, 7.1285),
}


_SPHERE_RATIO = 8  # of activity, to the background
_BEST = "EM-TV, best α"
_DEFAULT = "Default"


def run(report: Report, size: Size) -> None:
    pixels = 48 if size == "quick" else 128
    counts = _counts_per_bin(pixels)
    report.text(
        f"# EM-TV with diffusion filters (Son et al. 2014)\n\n{pixels}² pixels and 60 views with "
        f"{counts:g} counts in the mean bin, simulated with attenuation on a finer grid. Every "
        f"method takes {EM_STEPS} EM steps. The paper gives no count levels, so its K and δ cannot be "
        f"used here: the filters use their defaults. A figure is the mean over {RUNS} runs with their "
        "own noise and first angle, and its range is in brackets. The best α is the one with the "
        "least error in the first run, to a factor of 2."
    )
    _filters(report)
    slices = {"quick": 4, "default": 16, "full": pixels}[size]
    _torso(report, (pixels, pixels, slices), None)
    _torso(report, (pixels, pixels, slices), COLLIMATOR)
    _nema(report, (pixels, pixels, slices))


def _counts_per_bin(pixels: int) -> float:
    """Coarser pixels get fewer counts, so that noise is as large a share of the error."""
    return pixels / 32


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


class _Scans:
    """The scans of each run, of the middle slices of a phantom."""

    def __init__(
        self,
        phantoms: tuple[Phantom, Phantom],
        shape: tuple[int, int, int],
        collimator: orc.Collimator | None,
    ) -> None:
        self.activity, self.mu = phantoms
        self.collimator = collimator
        self.space = orc.image_space(shape, FIELD / shape[0])
        self.truth = self.activity.image(self.space)
        self.middle = np.s_[..., shape[2] // 2]

    def projector(self, space: Space, views: int, run: int) -> orc.SPECTProjector:
        cells = self.space.shape[1:]
        geometry = orc.parallel_beam(turn(views, run=run), cells, self.space.cell_sides[0])
        return orc.SPECTProjector(
            space, geometry, attenuation=self.mu.image(space), collimator=self.collimator
        )

    def expected(self, views: int, run: int) -> tuple[orc.SPECTProjector, Array, float]:
        """The projector, the expected counts, and the counts for a unit of activity."""
        fine = orc.image_space([n * 3 // 2 for n in self.space.shape], self.space.cell_sides / 1.5)
        mean = self.projector(fine, views, run) @ self.activity.image(fine)
        scale = _counts_per_bin(self.space.shape[0]) / float(mean.mean(dtype=np.float64))
        return self.projector(self.space, views, run), scale * mean, scale

    def reference(self) -> Array:
        """EM from all 120 views, without noise."""
        A, mean, scale = self.expected(120, 0)
        return (
            orc.em_tv(A, mean, prefilter=None, alpha=0, n_iter=EM_STEPS // 2, enclose=False).image
            / scale
        )

    def reconstructions(self) -> list[dict[str, Array]]:
        """For each run, the image by each method, in the phantom's unit."""
        scans = each_run(partial(self.expected, 60))

        @cache
        def image(run: int, prefilter: str | None, alpha: float) -> Array:
            A, mean, scale = scans[run]
            counts = orc.simulate.emission(mean, seed=run)
            result = orc.em_tv(
                A, counts, prefilter=prefilter, alpha=alpha, n_iter=EM_STEPS // 2, enclose=False
            )
            return result.image / scale

        best = best_weight(lambda alpha: metrics.rmse(image(0, None, alpha), self.truth), 0.2)
        settings: dict[str, tuple[str | None, float]] = {"EM-TV": (None, 0.1), _BEST: (None, best)}
        settings |= {name: (name, 0.1) for name in PAPER} | {_DEFAULT: ("auto", 0.1)}
        return each_run(lambda run: {name: image(run, *how) for name, how in settings.items()})


def _torso(report: Report, shape: tuple[int, int, int], collimator: orc.Collimator | None) -> None:
    scans = _Scans(orc.phantoms.torso(), shape, collimator)
    truth, reference = scans.truth[scans.middle], scans.reference()[scans.middle]
    rois = {name: roi[scans.middle] for name, roi in scans.activity.rois(scans.space).items()}
    rois = {name: roi for name, roi in rois.items() if roi.sum() > 1}
    runs = [{name: x[scans.middle] for name, x in run.items()} for run in scans.reconstructions()]

    def measures(image: Array, plain: Array) -> list[float]:
        return [
            metrics.nmse(image, truth, plain),
            metrics.streak_indicator(image, reference, plain),
            metrics.edge_beta(image, reference),
            metrics.snr_gain(image, plain, rois),
        ]

    rows = []
    for name in list(runs[0])[1:]:
        found = np.transpose([measures(run[name], run["EM-TV"]) for run in runs])
        paper = "" if collimator else ", ".join(map(of_paper, PAPER.get(name, ())))
        rows.append([name, *map(spread, found), paper])
    case = "with a collimator" if collimator else "no collimator, as in the paper"
    report.table(
        f"Table 1: the torso, {case}",
        ["Method", "NMSE", "SI", "β", "SNR gain", "The paper's"],
        rows,
    )
    report.text(
        "These are of the middle slice, relative to EM-TV with no filter. The streak indicator SI "
        "and the edge measure β compare with EM from 120 views without noise."
    )
    images = list(({"Phantom": truth, "EM, 120 views, no noise": reference} | runs[0]).items())
    name = "torso-collimator" if collimator else "torso"
    report.images(
        name, f"Figure 8: the torso, {case}", [dict(images[:4]), dict(images[4:])], (0, 7)
    )


def _nema(report: Report, shape: tuple[int, int, int]) -> None:
    scans = _Scans(orc.phantoms.nema_iec(), shape, COLLIMATOR)
    rois = scans.activity.rois(scans.space)
    spheres = [d for d in SPHERES[2:] if rois[str(d)].any()]
    discs = [orc.phantoms.disc(16, center=(x, y)) for x in (-105, 105) for y in (-25, 25)]
    background = sum(discs, Phantom()).image(scans.space) > 0.5
    background &= abs(scans.space.meshgrid[2]) < 12
    runs = scans.reconstructions()

    def measures(image: Array) -> list[float]:
        level, noise = metrics.roi_statistics(image, {"background": background})["background"]
        excess = np.array([image[rois[str(d)]].mean() - level for d in spheres])
        recovery = excess / level / (_SPHERE_RATIO - 1)
        return [*recovery, *(excess / noise), metrics.uniformity(image, background)]

    found = {name: np.transpose([measures(run[name]) for run in runs]) for name in runs[0]}
    n = len(spheres)
    sizes = [f"{d} mm" for d in spheres]
    report.table(
        "The NEMA phantom, with a collimator: contrast recovery",
        ["Method", *sizes],
        [[name, *map(spread, figures[:n])] for name, figures in found.items()],
    )
    report.table(
        "Figures 11 and 12: CNR and uniformity",
        ["Method", *sizes, "Uniformity (%)"],
        [[name, *(spread(runs, 0) for runs in figures[n:])] for name, figures in found.items()],
    )
    report.text(
        "The contrast recovery is the sphere's contrast over its true contrast. The CNR is (sphere − "
        "background) / the background's σ, which does not depend on the unit as the paper's does."
    )
    images = {name: x[scans.middle] for name, x in runs[0].items()}
    report.images("nema", "Figure 10: 60 views", [images], (0, 6))
