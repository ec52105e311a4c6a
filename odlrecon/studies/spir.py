"""Dual-energy CT from one full scan and a sparse one (Wang 2017, chapter 2)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial
from typing import TypeAlias

import numpy as np

import odlrecon as orc
from odlrecon.methods.defaults.solver import quick_lbfgs
from odlrecon.methods.refinement import refined
from odlrecon.methods.weights.tv_weight import default_eps
from odlrecon.operators.support.types import Array, ArrayLike, Space
from odlrecon.phantoms.dual_energy import LINES
from odlrecon.studies import spir_materials
from odlrecon.studies.report import Report, Size, beside, of_paper
from odlrecon.studies.runs import RUNS, best_weight, each_run, spread
from odlrecon.studies.spir_scanner import HIGH, LOW, VIEWS, Scanner, around, at_best_weight

# A line is visible if the profile's peak is near its middle, and the middle is above the noise.
_MOST_PEAK_SHIFT = 2  # in pixels
_LEAST_LINE_HEIGHT = 4.5  # in median absolute deviations

# Table 2-I, for ROIs 1 to 9 and then the R-RMSE.
PAPER_MEANS: dict[tuple[str, int], Sequence[float | None]] = {
    ("SPIR", 50): (-88, -59, 1017, 127, 96, 63, 850, -114, 0, 0.50),
    ("SPIR", 20): (-87, -60, 1016, 127, 96, 63, 849, -114, 0, 0.60),
    ("SPIR", 10): (-83, -61, 1015, 125, 92, 65, 847, -114, 4, 1.33),
    ("TV", 50): (-87, -59, 1018, 128, 95, 63, 851, -114, 0, 0.48),
    ("TV", 20): (-85, -60, 1016, 128, 95, 61, 850, -112, 0, 0.61),
    ("TV", 10): (-69, -46, 1004, 114, 87, 51, 836, -95, 6, 6.18),
}
# Table 2-II: lines 1 and 2 at 50 views, then at 20, then the noise.
PAPER_RESOLUTION: dict[str, Sequence[float | None]] = {
    "SPIR": (13.90, 8.80, 15.20, 8.34, 5),
    "TV": (3.31, 2.90, 1.77, 2.97, 5),
    "PICCS": (6.76, 11.43, 6.29, 11.48, 34),
}

_LABELS = {"SPIR": "SPIR, default", "TV": "TV, best weight", "PICCS": "PICCS, best weight"}
_JOINT_SHARE = 1 / 30  # of the full scan's data term, or the penalty would not act on its image

_Images: TypeAlias = dict[tuple[str, int], list[Array]]
"""For a method and a number of views, the image of each run in HU."""


def run(report: Report, size: Size) -> None:
    scanner = Scanner(4 if size == "quick" else 1)
    report.text(
        f"# SPIR (Wang 2017, chapter 2)\n\n{scanner.space.shape[0]}² pixels, exact line integrals "
        f"with Poisson noise, and a prior from a noisy FBP at {HIGH} keV. A figure is the mean over "
        f"{RUNS} runs with their own noise and first angle, and its range is in brackets. SPIR has "
        "its defaults. The other methods have the weight with the least error, to a factor of 2."
    )
    images = _rods(scanner)
    _ct_numbers(report, scanner, images)
    _lines(report, scanner, images)
    _pictures(report, scanner, images)
    spir_materials.electron_density(report, scanner)
    spir_materials.line_pairs(report, scanner)
    spir_materials.head(report, scanner)


class _RodMeans:
    """The CT numbers of the rods and the background, and their error."""

    def __init__(self, scanner: Scanner) -> None:
        phantom = orc.phantoms.rods(LOW)
        self.scanner = scanner
        self.rois = phantom.rois(scanner.space)
        self.truth = self(scanner.hu(phantom.image(scanner.space)))

    def __call__(self, hu: Array) -> list[float]:
        return [roi.mean for roi in orc.metrics.roi_statistics(hu, self.rois).values()]

    def error(self, image: ArrayLike) -> float:
        return orc.metrics.r_rmse(self(self.scanner.hu(image)), self.truth)


def _rods(scanner: Scanner) -> _Images:
    priors = each_run(lambda run: scanner.full_scan(orc.phantoms.rods(HIGH), run))
    images: _Images = {}
    for views in VIEWS:
        for name, results in _methods(scanner, priors, views).items():
            images[name, views] = [scanner.hu(result) for result in results]
    return images


def _methods(scanner: Scanner, priors: list[orc.Result], views: int) -> dict[str, list[orc.Result]]:
    scans = each_run(lambda run: scanner.scan(orc.phantoms.rods(LOW), views, run))
    error = _RodMeans(scanner).error
    n_runs = RUNS if views < 50 else 1  # with many views, the weight matters little
    results = {
        "SPIR": each_run(lambda run: orc.spir(*scans[run], priors[run])),
        "TV": at_best_weight(lambda run, weight: orc.tv(*scans[run], weight), error, n_runs),
        "PICCS": at_best_weight(
            lambda run, weight: orc.piccs(*scans[run], priors[run], weight), error, n_runs
        ),
    }

    def second_stage(name: str, run: int) -> orc.Result:
        """What ``spir(refine=True)`` adds. TV gets the same, without the prior."""
        prior = priors[run].image if name == "SPIR" else None
        return refined(orc.prepare(orc.LeastSquares(*scans[run])), results[name][run], prior)

    return results | {
        f"{name}, refined": each_run(partial(second_stage, name)) for name in ("SPIR", "TV")
    }


def _joint_errors(scanner: Scanner, views: int) -> list[float]:
    """The R-RMSE of both energies reconstructed together, with the nuclear TV, in each run."""
    low, high = orc.unknowns(scanner.space, scanner.space)

    @cache
    def error(run: int, weight: float) -> float:
        few = orc.LeastSquares(*scanner.scan(orc.phantoms.rods(LOW), views, run))
        A, y = scanner.scan(orc.phantoms.rods(HIGH), scanner.full_views, run)
        first = orc.fbp(A, y, filter="hann").image
        TV = orc.TotalVariation(scanner.space**2, eps=default_eps(first), coupling="nuclear")
        objective = few @ low + _JOINT_SHARE * orc.LeastSquares(A, y) @ high + weight * TV
        both = quick_lbfgs(
            objective,
            [orc.prepare(few).starting_from(first, fit_values=True).start, first],
            tol=1e-4,
            progress=False,
        )
        return _RodMeans(scanner).error(both.image[0])

    best = best_weight(partial(error, 0), 0.01 * scanner.coarseness)
    return each_run(lambda run: error(run, best))


def _ct_numbers(report: Report, scanner: Scanner, images: _Images) -> None:
    means = _RodMeans(scanner)
    found = {key: [means(image) for image in runs] for key, runs in images.items()}
    rows = []
    for name in dict.fromkeys(name for name, _ in images):
        errors = [[orc.metrics.r_rmse(m, means.truth) for m in found[name, v]] for v in VIEWS]
        rows.append([_LABELS.get(name, name), *map(spread, errors)])
    coarse = Scanner(2 * scanner.coarseness)  # each iteration projects the full scan
    joint = [spread(_joint_errors(coarse, v)) if v == 10 else "" for v in VIEWS]
    rows.append([f"Joint, best weight, {coarse.space.shape[0]}² pixels", *joint])
    for name in ("SPIR", "TV"):
        rows.append([f"The paper's {name}", *(of_paper(PAPER_MEANS[name, v][-1]) for v in VIEWS)])
    report.table("R-RMSE of the rods (%)", ["Method", *(f"{v} views" for v in VIEWS)], rows)

    rows = [["Truth", "", *(beside(value, None, 0) for value in means.truth)]]
    for key, paper in PAPER_MEANS.items():
        ours = np.mean(found[key], axis=0)
        rows.append(
            [key[0], str(key[1]), *(beside(a, b, 0) for a, b in zip(ours, paper, strict=False))]
        )
    report.table(
        "Table 2-I: mean CT numbers (HU), with the paper's in brackets",
        ["Method", "Views", *means.rois],
        rows,
    )


def _lines(report: Report, scanner: Scanner, images: _Images) -> None:
    background = _RodMeans(scanner).rois["9"]
    rows = []
    for name, paper in PAPER_RESOLUTION.items():
        for views, of_lines in ((50, paper[:2]), (20, paper[2:4])):
            runs = images[name, views]
            cells = [spread([_resolution(x, scanner.space, line) for x in runs]) for line in LINES]
            noise = spread([x[background].std() for x in runs], 0)
            rows.append([name, views, *cells, noise, "{}, {}, 0; {}".format(*of_lines, paper[-1])])
    report.table(
        "Table 2-II: 10 % MTF frequency (lp/mm) and noise",
        ["Method", "Views", *map(str.capitalize, LINES), "Noise (HU)", "The paper's"],
        rows,
    )
    report.text(
        f"Our fit is limited to {1.18 / scanner.space.cell_sides[0]:.2f} lp/mm by the width of "
        "one pixel. The paper's fit has no such limit. 0 means that the line is not visible. "
        "Line 3 is missing from the prior."
    )


def _pictures(report: Report, scanner: Scanner, images: _Images) -> None:
    full = {}
    for energy in (LOW, HIGH):
        water = orc.materials.attenuation("water", energy)
        full[f"{energy} keV"] = orc.to_hu(scanner.full_scan(orc.phantoms.rods(energy)), water)
    report.images("rods-full", "Figure 2.1: full scans, ±250 HU", [full], (-250, 250))
    shown = (*PAPER_RESOLUTION, "SPIR, refined")
    grid = [{f"{name}, {v} views": images[name, v][0] for v in VIEWS} for name in shown]
    report.images("rods-sparse", f"Figure 2.2: {LOW} keV, ±250 HU", grid, (-250, 250))
    vessel = around(scanner.space, (0, -28), (8, 8))
    grid = [{title: image[vessel] for title, image in row.items()} for row in grid]
    report.images("vessel", "The vessel: iodine (480 HU) around calcium (400 HU)", grid, (360, 520))


def _resolution(image: Array, space: Space, line: str) -> float:
    """The 10 % MTF frequency across one of the phantom's lines, or 0 if it is not visible."""
    profile = image[around(space, LINES[line][1], (10, 1.5))].mean(axis=1)
    middle = len(profile) // 2
    excess = profile - np.median(profile)
    peak = int(np.argmax(abs(excess)))
    noise = np.median(abs(excess))
    if abs(peak - middle) > _MOST_PEAK_SHIFT or excess[middle] < _LEAST_LINE_HEIGHT * noise:
        return 0.0
    return orc.metrics.mtf_frequency(profile, space.cell_sides[0])
