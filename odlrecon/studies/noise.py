"""Noise maps from one scan, against 48 independent scans (Wang 2017, chapter 3)."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import numpy as np

import odlrecon as orc
from odlrecon import metrics
from odlrecon.operators.support.compiled import thread_count
from odlrecon.operators.support.types import Array, Space
from odlrecon.studies.noise_cases import (
    SAMPLES,
    SCANS,
    Case,
    inside_head,
    measure,
    methods,
    scanner,
)
from odlrecon.studies.report import Report, Size, beside
from odlrecon.studies.runs import spread

_Key: TypeAlias = tuple[str, int, str]
"""The weighting, the tube current in mA, and the name of the method."""

PHOTONS_PER_MA = 1500  # per cell of 0.388 mm in each of 655 views
# Pixels, views, cells, and tube currents. Like the paper's, each scan has more rays than pixels.
SIZES = {
    "quick": (64, 82, 96, (40,)),
    "default": (192, 246, 288, (40, 30, 20, 8)),
    "full": (256, 655, 1024, (40, 35, 30, 25, 20, 8)),
}
# Table 3-I: the RMSE of the STD map in HU, then of the NPS in 1e-6 by the proposed and the
# conventional method, each for PWLS and TV.
PAPER = {
    ("uniform", 40): (1.51, 1.85, 5.47, 17.90, 46.09, 217.92),
    ("uniform", 35): (1.88, 2.38, 5.83, 19.65, 41.93, 200.87),
    ("uniform", 30): (1.54, 1.97, 6.11, 18.54, 51.12, 203.42),
    ("uniform", 25): (1.84, 2.26, 5.58, 19.07, 48.23, 202.21),
    ("uniform", 20): (1.80, 2.51, 5.94, 22.34, 67.61, 173.82),
    ("uniform", 8): (2.62, 3.31, 5.81, 20.82, 80.06, 183.35),
    ("statistical", 40): (2.98, 2.83, 4.88, 20.43, 51.88, 180.48),
    ("statistical", 35): (3.22, 3.26, 5.29, 22.49, 45.57, 160.19),
    ("statistical", 30): (2.69, 2.96, 6.19, 31.92, 40.89, 186.96),
    ("statistical", 25): (2.91, 3.20, 5.77, 22.61, 56.67, 198.14),
    ("statistical", 20): (3.27, 3.36, 4.92, 28.66, 52.70, 176.50),
    ("statistical", 8): (4.53, 4.55, 5.09, 20.15, 58.49, 175.56),
}


def paper_noise(weighting: str, current: int) -> float:
    """The noise of the paper's PWLS image in HU.

    The paper does not state it. But PWLS is linear, so its RMSE in the table is the sampling error
    of the two maps, which is a known fraction of the noise.
    """
    return PAPER[weighting, current][0] / (0.5 / SAMPLES + 0.5 / SCANS) ** 0.5


def run(report: Report, size: Size) -> None:
    pixels, views, cells, currents = SIZES[size]
    report.text(
        "# Noise maps from a single scan (Wang 2017, chapter 3)\n\nOur values, with the paper's "
        f"in brackets. {pixels}² pixels, {views} views and {cells} cells; {SAMPLES} samples from "
        f"one scan against {SCANS} independent scans.\n\nEach dose has its own seed and first angle. "
        "At each dose, PWLS is tuned to the noise "
        "that the paper's RMSE for it implies, so its RMSE agrees by construction. TV is "
        "tuned to the data fidelity of PWLS. *Published* is the paper's estimator. *Refined* is "
        "`noise_maps` with `projector`, and a blurred FBP as `control`. The figures show the "
        "refined one unless they say otherwise."
    )
    cases = {}
    # With fewer rays, each gets more photons, so the dose is the same. Coarser pixels get a lower
    # dose, so that they are as noisy as the paper's.
    per_ma = PHOTONS_PER_MA * 655 * 1024 / (views * cells) * (pixels / 256) ** 4
    with ThreadPoolExecutor(thread_count()) as executor:
        for weighting in ("uniform", "statistical"):
            for run, current in enumerate(currents):
                A = scanner(pixels, views, cells, run)
                exact = orc.simulate.line_integrals(A, orc.phantoms.head())
                photons = per_ma * current
                noise = paper_noise(weighting, current)
                y = orc.simulate.transmission(exact, photons, seed=current)
                w = None if weighting == "uniform" else np.exp(-y)
                for name, reconstruct in methods(A, y, w, photons, noise).items():
                    cases[weighting, current, name] = measure(
                        reconstruct, A, y, exact, photons, executor
                    )
    _std_table(report, cases, inside_head(A.domain))
    _nps_table(report, cases)
    for current in sorted({currents[0], currents[-1]}):
        shown = {f"{name}, {w}": case for (w, mA, name), case in cases.items() if mA == current}
        _dose_figures(report, shown, current)
    pair = {name: cases["statistical", currents[-1], name] for name in ("PWLS", "TV")}
    _method_figures(report, pair, A.domain)


def _in_paper(weighting: str, current: int, name: str) -> tuple[float, ...]:
    """The paper's RMSE for one method: of the STD map, the proposed NPS and the conventional NPS."""
    first = 1 if name == "TV" else 0
    return PAPER[weighting, current][first::2]


def _std_table(report: Report, cases: dict[_Key, Case], inside: Array) -> None:
    rows = []
    found: dict[tuple[str, str], list[list[float]]] = {}
    for key, case in cases.items():
        truth = case.truth.std[inside]
        values = [truth.mean()]
        row = [*key, f"{truth.mean():.1f}"]
        for estimate, paper in ((case.published, _in_paper(*key)[0]), (case.refined, None)):
            std = estimate.std[inside]
            bias = 100 * (std.mean() / truth.mean() - 1)
            row += [beside(metrics.rmse(std, truth), paper), beside(bias, None, 1)]
            values += [metrics.rmse(std, truth), bias]
        rows.append(row)
        found.setdefault((key[0], key[2]), []).append(values)
    header = ["Weights", "mA", "Method", "Noise (HU)"]
    header += [
        "Published: RMSE (HU)",
        "Published: bias (%)",
        "Refined: RMSE (HU)",
        "Refined: bias (%)",
    ]
    report.table("Table 3-I: STD maps, inside the head", header, rows)
    summary = [
        [*kind, *(spread(doses, 1) for doses in np.transpose(values))]
        for kind, values in found.items()
    ]
    report.table("The mean and the range over the doses", [header[0], *header[2:]], summary)


def _nps_table(report: Report, cases: dict[_Key, Case]) -> None:
    rows = []
    gains = []
    for key, case in cases.items():
        per_fine_bin = 1e6 * case.truth.nps.size / 256**2  # the paper interpolates to 256² bins
        published, refined, *conventional = (
            per_fine_bin * metrics.rmse(nps, case.truth.nps)
            for nps in (case.published.nps, case.refined.nps, *case.conventional)
        )
        cubic = conventional[-1]
        _, paper_proposed, paper_conventional = _in_paper(*key)
        ratios = np.array([published / cubic, refined / cubic, refined / min(conventional)])
        gain = 100 * (1 - ratios)
        gains.append(gain)
        errors = [
            beside(cubic, paper_conventional, 1),
            beside(published, paper_proposed, 1),
            f"{refined:.1f}",
        ]
        rows.append([*key, *errors, f"{gain[0]:.0f}", f"{gain[1]:.0f}"])
    header = ["Weights", "mA", "Method", "Conventional", "Published", "Refined"]
    header += ["Published: gain (%)", "Refined: gain (%)"]
    report.table("Table 3-I: RMSE of the NPS (1e-6)", header, rows)
    published, refined, against_best = np.mean(gains, axis=0)
    limit = 100 * (1 - ((1 / SAMPLES + 1 / SCANS) / (1 + 1 / SCANS)) ** 0.5)
    report.text(
        f"On average, the published estimator's NPS error is {published:.0f} % (92 %) below the "
        f"conventional method's. Sampling errors limit this gain to about {limit:.0f} %. The "
        f"refined estimator's gain is {refined:.0f} %. It is {against_best:.0f} % if the "
        "conventional method uses its best polynomial of degree 0 to 3 in each case."
    )


def _dose_figures(report: Report, cases: dict[str, Case], current: int) -> None:
    high_noise = max(np.percentile(c.truth.std, 90) for c in cases.values())
    top = 10 * np.ceil(0.13 * high_noise)  # 1.3 times that, rounded up to 10 HU
    grid = [
        {
            label: c.image,
            f"{SCANS} scans": c.truth.std,
            "One scan, published": c.published.std,
            "One scan, refined": c.refined.std,
            "Refined − scans, ±10 HU": c.refined.std - c.truth.std,
        }
        for label, c in cases.items()
    ]
    report.images(
        f"std-{current}mA",
        f"Figure 3.1: STD maps at {current} mA, 0 to {top:.0f} HU",
        grid,
        [(-500, 500), *[(0, top)] * 3, (-10, 10)],
    )
    grid = []
    for label, case in cases.items():
        spectra = {
            f"{label}: {SCANS} scans": case.truth.nps,
            "One scan, published": case.published.nps,
            "One scan, refined": case.refined.nps,
            "Conventional": case.conventional[-1],
        }
        grid.append({title: nps / case.truth.nps.max() for title, nps in spectra.items()})
    report.images(f"nps-{current}mA", f"Figure 3.2: NPS at {current} mA", grid, (0, 0.8))


def _method_figures(report: Report, pair: dict[str, Case], space: Space) -> None:
    noise = {name: case.refined for name, case in pair.items()}
    grid = [
        {name: pair[name].image, "STD, 0 to 80 HU": std, "NPS": nps / nps.max()}
        for name, (std, nps) in noise.items()
    ]
    report.images(
        "methods",
        "Figure 3.3: the two methods on one scan",
        grid,
        [(-500, 500), (0, 80), (0, 0.8)],
    )
    profiles = {name: std[:, space.shape[1] // 2] for name, (std, _) in noise.items()}
    report.curves(
        "profiles", "Figure 3.4", "x (mm)", {"STD (HU)": profiles}, x=space.grid.coord_vectors[0]
    )
    rings = {name: metrics.radial_profile(n.nps, space.cell_sides) for name, n in noise.items()}
    report.curves(
        "texture",
        "The NPS by frequency",
        "cycles per mm",
        {"Share of the power": {name: r[1] for name, r in rings.items()}},
        x=rings["TV"][0],
    )
