"""POCS-TV on a 150° arc from three starts (Guo et al. 2016)."""

from __future__ import annotations

import math
from functools import cache, partial
from typing import Literal, NamedTuple

import numpy as np

import odlrecon as orc
from odlrecon.operators.support.types import Array, Metrics
from odlrecon.phantoms import Phantom
from odlrecon.studies.report import Report, Size, of_paper
from odlrecon.studies.runs import RUNS, best_weight, each_run, spread

PAPER_MSE = {"Zero": 0.0024, "Mirror": 0.0002}
SKULL = 0.05  # in 1/mm. Figures are for a skull of 1, as in the paper.
PHOTONS = 1e5
# Two places for a lesion, near the top of the head.
ERASED = (-45, 53)  # in the rim that the mirror image replaces
DOUBLED = (45, 53)  # in the rim that is copied
LESION_RADIUS = 3.0
LESION_CONTRAST = 0.2


def paper_projector(start: float = 0, coarseness: int = 1, arc: int = 150) -> orc.Projector:
    """The paper's scan over ``arc`` degrees, beginning at ``start`` degrees.

    The paper gives no pixel or cell size. Here the field is 200 mm and the detector 432 mm wide.
    ``coarseness`` divides the numbers of pixels, cells and views.
    """
    pixels = 256 // coarseness
    angles = np.deg2rad(start + np.arange(0, arc, coarseness))
    geometry = orc.fan_beam(
        angles, 2 * pixels, 216 / pixels, source_origin=400, source_detector=800
    )
    return orc.Projector(orc.image_space((pixels, pixels), 200 / pixels), geometry)


class _Setting(NamedTuple):
    """A row of the main table."""

    phantom: Phantom
    data: Literal["noisy", "exact", "own"] = "noisy"
    arc: int = 150

    def scan(self, coarseness: int, run: int) -> tuple[orc.Projector, Array, Array]:
        """The projector, the data and the truth. Each run starts 10° earlier."""
        A = paper_projector(-10 * run, coarseness, self.arc)
        truth = self.phantom.image(A.domain)
        y = A @ truth if self.data == "own" else orc.simulate.line_integrals(A, self.phantom)
        if self.data == "noisy":
            y = orc.simulate.transmission(SKULL * y, PHOTONS, seed=run) / SKULL
        return A, y, truth


def run(report: Report, size: Size) -> None:
    coarseness = 3 if size == "quick" else 1
    A = paper_projector(0, coarseness)
    shepp_logan = orc.phantoms.shepp_logan(200)
    report.text(
        f"# Limited angle (Guo et al. 2016)\n\nPOCS-TV after 50 iterations at {A.domain.shape[0]}² "
        f"pixels. A figure is the mean over {RUNS} runs with their own noise and first angle, and "
        "its range is in brackets. The best relaxation or weight is the one with the least error "
        "in the first run, to a factor of 2."
    )
    head = _Setting((1 / SKULL) * orc.phantoms.head().moved(rotation=0.05), arc=120)
    settings = {
        "Exact line integrals with noise": _Setting(shepp_logan),
        "Exact line integrals": _Setting(shepp_logan, "exact"),
        "The paper's set-up: the projector's own data": _Setting(shepp_logan, "own"),
        "A tilted head over 120°, with noise": head,
    }
    rows = [[name, *_row(setting, coarseness)] for name, setting in settings.items()]
    paper = [of_paper(1000 * PAPER_MSE[start], 1) for start in ("Zero", "Mirror")]
    rows.append(["The paper", paper[0], "", "", paper[1], "0.08"])
    header = ["Zero start", "Zero start, best relaxation", "tv, best weight", "Mirrored start"]
    report.table("MSE × 1000", ["Data", *header, "Mirrored over zero"], rows)
    _three_starts(report, "starts", "Figures 3 to 5", *_Setting(shepp_logan).scan(coarseness, 0))
    _three_starts(report, "head", "Figure 10", *head.scan(coarseness, 0))
    _lesions(report, A, shepp_logan)


def _row(setting: _Setting, coarseness: int) -> list[str]:
    scans = each_run(partial(setting.scan, coarseness))
    prepared = [orc.prepare(orc.LeastSquares(A, y)) for A, y, _ in scans]
    TV = orc.TotalVariation(scans[0][0].domain)

    @cache
    def error(method: str, value: float | None, run: int) -> float:
        A, y, truth = scans[run]
        if method == "tv":
            result = prepared[run].solve(TV, float(value or 0))
        else:
            start = orc.symmetric_start(A, y) if method == "mirror" else None
            result = orc.pocs_tv(A, y, start, relaxation=value or "auto")
        return 1000 * orc.metrics.mse(result, truth)

    def errors(method: str, value: float | None = None) -> Array:
        return np.array(each_run(partial(error, method, value)))

    baselines = ["", ""]
    if setting.data == "noisy":
        relaxation = best_weight(lambda r: error("zero", r, 0) if r <= 1 else math.inf, 0.5)
        first = prepared[0].weight_for(TV)
        weight = best_weight(lambda value: error("tv", value, 0), first)
        baselines = [spread(errors("zero", relaxation)), spread(errors("tv", weight))]
    zero, mirrored = errors("zero"), errors("mirror")
    return [spread(zero), *baselines, spread(mirrored), spread(mirrored / zero)]


def _three_starts(
    report: Report, name: str, caption: str, A: orc.Projector, y: Array, truth: Array
) -> None:
    smeared = orc.FilteredBackProjection(A)(y).data
    starts = {"zero": 0 * truth, "FBP": smeared, "the mirror": orc.symmetric_start(A, y).image}
    measures: Metrics = {
        "MSE": partial(orc.metrics.mse, truth=truth),
        "SNR (dB)": partial(orc.metrics.snr, truth=truth),
    }
    results = {
        f"From {start}": orc.pocs_tv(A, y, x, metrics=measures) for start, x in starts.items()
    }
    first = {"Phantom": truth, "FBP": smeared, "Mirrored start": starts["the mirror"]}
    report.images(name, f"{caption}: starts and results", [first, results], (0, 0.6))
    curves = {
        measure: {start: result.history[measure] for start, result in results.items()}
        for measure in ("MSE", "SNR (dB)")
    }
    report.curves(f"{name}-convergence", caption, "iteration", curves, log=["MSE"])


def _lesions(report: Report, A: orc.Projector, head: Phantom) -> None:
    rows = []
    grid = []
    left_site = orc.phantoms.disc(0.7 * LESION_RADIUS, center=ERASED).image(A.domain) > 0.5
    plain = head.image(A.domain)
    for label, centre in [("Erased by the mirror", ERASED), ("Doubled by the mirror", DOUBLED)]:
        lesion = orc.phantoms.disc(LESION_RADIUS, value=LESION_CONTRAST, center=centre)
        truth = plain + lesion.image(A.domain)
        start = orc.symmetric_start(A, A(truth)).image
        images = {
            "Phantom": truth,
            "Symmetric start": start,
            "Result": orc.pocs_tv(A, A(truth), start).image,
        }
        contrasts = [(image - plain)[left_site].mean() for image in images.values()]
        rows.append([label, *(f"{contrast:.2f}" for contrast in contrasts)])
        grid.append(images | {"Result from zero": orc.pocs_tv(A, A(truth)).image})
    report.table(
        "Contrast at the left site, on the projector's own data", ["Lesion", *images], rows
    )
    report.images("lesions", "Figures 6 to 9: asymmetric phantoms", grid, (0, 0.6))
