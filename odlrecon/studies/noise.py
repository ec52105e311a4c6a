"""Noise maps from one scan, against 48 independent scans (Wang 2017, chapter 3)."""

from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

import odlrecon as orc
from odlrecon import metrics
from odlrecon.analysis.regions import power_spectrum
from odlrecon.analysis.tasks import outcomes
from odlrecon.methods.penalized import default_solver, minimize
from odlrecon.operators.arrays import Array
from odlrecon.operators.compiled import thread_count
from odlrecon.studies.report import Report, Size, beside, turn

WATER = 0.02
HU = 1000 / WATER
PHOTONS_PER_MA = 1500  # per cell of 0.388 mm in each of 655 views; 40 mA then gives about 10 HU
# Pixels, views, cells, and tube currents.
SIZES = {
    "quick": (64, 60, 72, (40,)),
    "default": (256, 218, 280, (40, 20, 8)),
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


@dataclass
class _Case:
    """One method at one dose. Images are in HU, and spectra add up to 1."""

    image: Array
    std: Array
    true_std: Array
    nps: Array
    true_nps: Array
    conventional_nps: Array
    truth_error: float  # the sampling variance of true_nps, from its two halves


def scanner(pixels: int, views: int, cells: int) -> orc.Projector:
    geometry = orc.fan_beam(
        turn(views), cells, 0.388 * 1024 / cells, source_origin=1000, source_detector=1500
    )
    return orc.Projector(orc.image_space((pixels, pixels), 256 / pixels), geometry)


def methods(A: Any, y: Array, w: Any) -> dict[str, Callable[[Any, Any], Any]]:
    """PWLS (3.15) with a FWHM of 1.5 pixels, and TV tuned to the same data fidelity."""
    diagonal = 2 * 2**0.5
    roughness = orc.Roughness(
        A.domain, directions={(0, 1): 2, (1, 0): 2, (1, 1): diagonal, (1, -1): diagonal}
    )
    beta = orc.beta_for_fwhm(A, w, 1.5 * A.domain.cell_sides[0], refine=False) / 2.3
    pwls = minimize(orc.LeastSquares(A, y, w), beta, roughness, orc.fbp(A, y), bounds=None)
    tv = orc.tv(A, y, weights=w, eps=1e-8, fidelity=pwls.parameters["fidelity"], bounds=None)
    penalties = {
        "PWLS": (beta * roughness, pwls),
        "TV": (tv.parameters["weight"] * orc.TotalVariation(A.domain, eps=1e-8), tv),
    }

    def solver(penalty: Any, start: Any) -> Callable[[Any, Any], Any]:
        return lambda y, x0: default_solver(
            orc.LeastSquares(A, y, w) + penalty,
            start if x0 is None else x0,
            tol=1e-4,
            progress=False,
        )

    return {name: solver(*pair) for name, pair in penalties.items()}


def run(report: Report, size: Size) -> None:
    pixels, views, cells, currents = SIZES[size]
    A, head = scanner(pixels, views, cells), orc.phantoms.head()
    report.text(
        "# Noise maps from a single scan (Wang 2017, chapter 3)\n\nOur values, with the paper's "
        f"in brackets. {pixels}² pixels, "
        f"{views} views and {cells} cells; 32 samples from one scan against 48 independent scans. "
        "Errors and bias are taken inside the head."
    )
    exact, inside = orc.simulate.line_integrals(A, head), head.image(A.domain) > 0.5 * WATER
    roi = np.s_[pixels * 3 // 8 : pixels * 5 // 8, pixels * 5 // 16 : pixels * 9 // 16]
    cases = {}
    with ThreadPoolExecutor(thread_count()) as executor:
        for weighting in ("uniform", "statistical"):
            for current in currents:
                photons = PHOTONS_PER_MA * current * 655 * 1024 / (views * cells)
                y = orc.simulate.transmission(exact, photons, seed=current)
                w = None if weighting == "uniform" else np.exp(-y)
                for name, reconstruct in methods(A, y, w).items():
                    cases[weighting, current, name] = _case(
                        reconstruct, y, exact, photons, roi, executor
                    )
    _table(report, cases, inside)
    _figures(report, cases, currents, A.domain)


def _case(
    reconstruct: Any, y: Array, exact: Array, photons: float, roi: Any, executor: Executor
) -> _Case:
    maps = orc.noise_maps(reconstruct, y, photons, seed=0, executor=executor)

    def rescan(seed: int) -> Array:
        return reconstruct(
            orc.simulate.transmission(exact, photons, seed=1000 + seed), maps.image
        ).image

    scans = np.array(list(outcomes(rescan, range(48), executor)))
    noise = (scans - scans.mean(axis=0)) * (48 / 47) ** 0.5
    spectra = np.array([power_spectrum(image[roi]) for image in noise])
    spectra /= spectra.mean(axis=0).sum()
    estimates = (s / s.sum() for s in (maps.nps(roi), metrics.conventional_nps(maps.image, roi)))
    halves = np.mean((spectra[:24].mean(axis=0) - spectra[24:].mean(axis=0)) ** 2) / 4
    true_std = HU * np.sqrt(np.mean(noise**2, axis=0))
    return _Case(
        orc.to_hu(maps.image, WATER),
        HU * maps.std,
        true_std,
        next(estimates),
        spectra.mean(axis=0),
        next(estimates),
        float(halves),
    )


def _table(report: Report, cases: dict[Any, _Case], inside: Array) -> None:
    rows, gains, corrected = [], [], []
    for (weighting, current, name), case in cases.items():
        paper = PAPER[weighting, current][int(name == "TV") :: 2]
        errors = np.array(
            [metrics.rmse(s, case.true_nps) for s in (case.nps, case.conventional_nps)]
        )
        gains.append(100 * (1 - errors[0] / errors[1]))
        own = np.sqrt(np.maximum(errors**2 - case.truth_error, 0))
        corrected.append(100 * (1 - own[0] / own[1]))
        level, true_level = case.std[inside].mean(), case.true_std[inside].mean()
        per_fine_bin = 1e6 * case.nps.size / 256**2  # the paper interpolates to 256² bins
        rows.append(
            [
                weighting,
                current,
                name,
                f"{true_level:.1f}",
                beside(metrics.rmse(case.std, case.true_std, mask=inside), paper[0]),
                f"{100 * (level / true_level - 1):+.1f}",
                *(beside(per_fine_bin * e, p, 1) for e, p in zip(errors, paper[1:], strict=True)),
            ]
        )
    header = [
        "Weights",
        "mA",
        "Method",
        "Noise (HU)",
        "STD RMSE (HU)",
        "Bias (%)",
        "NPS RMSE (1e-6)",
        "Conventional",
    ]
    report.table("Table 3-I", header, rows)
    report.text(
        f"The NPS error is on average {np.mean(gains):.0f} % below the conventional method's (92 "
        "%). The 48 scans "
        "have a sampling error of their own: with that taken out of both, it is "
        f"{np.mean(corrected):.0f} %."
    )


def _figures(report: Report, cases: dict[Any, _Case], currents: Any, space: Any) -> None:
    for current in sorted({currents[0], currents[-1]}):
        shown = {
            f"{name}, {weighting}": case
            for (weighting, mA, name), case in cases.items()
            if mA == current
        }
        top = 1.8 * float(np.median([np.percentile(case.true_std, 75) for case in shown.values()]))
        grid = [
            {
                label: c.image,
                "48 scans": c.true_std,
                "One scan": c.std,
                "Difference": c.std - c.true_std,
            }
            for label, c in shown.items()
        ]
        report.images(
            f"std-{current}mA",
            f"Figure 3.1: STD maps at {current} mA, 0 to {top:.0f} HU",
            grid,
            [(-500, 500), (0, top), (0, top), (-5, 5)],
        )
        grid = [
            {
                title: s / c.true_nps.max()
                for title, s in [
                    (f"{label}: 48 scans", c.true_nps),
                    ("One scan", c.nps),
                    ("Conventional", c.conventional_nps),
                ]
            }
            for label, c in shown.items()
        ]
        report.images(f"nps-{current}mA", f"Figure 3.2: NPS at {current} mA", grid, (0, 0.8))
    pair = {name: cases["uniform", currents[-1], name] for name in ("PWLS", "TV")}
    top = 1.5 * max(float(np.percentile(c.std, 95)) for c in pair.values())
    grid = [{name: c.image, "STD": c.std, "NPS": c.nps / c.nps.max()} for name, c in pair.items()]
    report.images(
        "methods",
        "Figure 3.3: the two methods on one scan",
        grid,
        [(-500, 500), (0, top), (0, 0.8)],
    )
    profiles = {name: c.std[:, space.shape[1] // 2] for name, c in pair.items()}
    report.curves(
        "profiles", "Figure 3.4", "x (mm)", {"STD (HU)": profiles}, x=space.grid.coord_vectors[0]
    )
    rings = {name: metrics.radial_profile(c.nps, space.cell_sides) for name, c in pair.items()}
    report.curves(
        "texture",
        "The NPS by frequency",
        "cycles per mm",
        {"Share of the power": {name: r[1] for name, r in rings.items()}},
        x=rings["TV"][0],
    )
