"""Dual-energy CT from one full scan and a sparse one (Wang 2017, chapter 2)."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

import odlrecon as orc
from odlrecon.operators.support.types import Array, ArrayLike, Space
from odlrecon.phantoms import Phantom
from odlrecon.phantoms.dual_energy import INSERTS, LINES
from odlrecon.studies.report import Report, Size, beside, turn

LOW, HIGH = 47, 61  # keV
PHOTONS = 2e5  # gives about 30 HU of noise in the prior, as in the paper's PICCS images
VIEWS = (50, 20, 10)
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
# Table 2-IV, for the five inserts and then the mean absolute error.
PAPER_DENSITY = {
    "Full + full FBP": (0.64, 0.81, -0.63, -0.45, -1.69, 0.84),
    "Full + 50": (0.32, 0.98, -0.57, -0.75, -1.65, 0.85),
    "Full + 20": (0.16, 1.01, -0.57, -0.95, -1.80, 0.90),
    "Full + 10": (-0.18, 0.60, -1.24, -0.88, -1.65, 0.91),
}


class Scanner:
    """The paper's scanner, or one with ``coarseness`` times fewer pixels, cells and full views."""

    def __init__(self, coarseness: int = 1) -> None:
        self.coarseness = coarseness
        self.rng = np.random.default_rng(0)
        self.space = orc.image_space((512 // coarseness,) * 2, 0.5 * coarseness)
        self.water = orc.materials.attenuation("water", LOW)

    def scan(self, phantom: Phantom, views: int) -> tuple[orc.Projector, Array]:
        n = self.coarseness
        geometry = orc.fan_beam(
            turn(views), 1024 // n, 0.388 * n, source_origin=1000, source_detector=1500
        )
        A = orc.Projector(self.space, geometry)
        exact = orc.simulate.line_integrals(A, phantom)
        return A, orc.simulate.transmission(exact, PHOTONS * n, seed=self.rng)

    def full_scan(self, phantom: Phantom) -> orc.Result:
        return orc.fbp(*self.scan(phantom, 655 // self.coarseness), filter="hamming")

    def hu(self, image: ArrayLike) -> Array:
        return orc.to_hu(image, self.water)


def run(report: Report, size: Size) -> None:
    scanner = Scanner(4 if size == "quick" else 1)
    report.text(
        "# SPIR (Wang 2017, chapter 2)\n\nOur values, with the paper's in brackets. "
        f"{scanner.space.shape[0]}² pixels, exact line integrals with Poisson noise, and a prior "
        f"from a noisy FBP at {HIGH} keV."
    )
    _rods(report, scanner)
    _electron_density(report, scanner)
    _line_pairs(report, scanner)


def _rods(report: Report, scanner: Scanner) -> None:
    phantom = orc.phantoms.rods(LOW)
    prior = scanner.full_scan(orc.phantoms.rods(HIGH))
    W = orc.SimilarityFilter(prior)
    rois = phantom.rois(scanner.space)
    narrow = orc.SimilarityFilter(prior, h=0.7 * W.h)
    images: dict[tuple[str, int], Array] = {}
    for views in VIEWS:
        A, y = scanner.scan(phantom, views)
        spir = orc.spir(A, y, W)
        fidelity = spir.parameters["fidelity"]
        results = {
            "SPIR": spir,
            "TV": orc.tv(A, y, fidelity=fidelity),
            "PICCS": orc.piccs(A, y, prior, fidelity=fidelity),
            "SPIR, 0.7 h": orc.spir(A, y, narrow, fidelity=fidelity),
            "TV, own weight": orc.tv(A, y),
        }
        images |= {(name, views): scanner.hu(result) for name, result in results.items()}

    def means(image: Array) -> list[float]:
        return [roi.mean for roi in orc.metrics.roi_statistics(image, rois).values()]

    truth = means(scanner.hu(phantom.image(scanner.space)))
    rows = [["Truth", "", *(beside(value, None, 0) for value in truth), ""]]
    for name, views in sorted(images, key=lambda key: list(results).index(key[0])):
        ours = means(images[name, views])
        paper = PAPER_MEANS.get((name, views), [None] * 10)
        cells = [beside(a, b, 0) for a, b in zip(ours, paper, strict=False)]
        rows.append([name, str(views), *cells, beside(orc.metrics.r_rmse(ours, truth), paper[-1])])
    report.table(
        "Table 2-I: CT numbers (HU). TV and PICCS have SPIR's data fidelity",
        ["Method", "Views", *rois, "R-RMSE (%)"],
        rows,
    )

    rows = []
    for name, paper in (PAPER_RESOLUTION | {"SPIR, 0.7 h": [None] * 5}).items():
        lines = [
            _resolution(images[name, v], scanner.space, line)
            for v in (50, 20)
            for line in ("line 1", "line 2")
        ]
        noise = np.mean([images[name, views][rois["9"]].std() for views in (50, 20)])
        cells = [beside(a, b) for a, b in zip(lines, paper, strict=False)]
        rows.append([name, *cells, beside(float(noise), paper[-1], 0)])
    header = [f"Line {line}, {views} views" for views in (50, 20) for line in (1, 2)]
    report.table(
        "Table 2-II: 10 % MTF frequency (lp/mm) and noise", ["Method", *header, "Noise (HU)"], rows
    )
    report.text(
        f"Our fit is limited to {1.18 / scanner.space.cell_sides[0]:.2f} lp/mm by the width of "
        "one pixel. The paper's fit has no such limit. 0 means that the line is not visible."
    )

    water = orc.materials.attenuation("water", HIGH)
    full = {
        f"{LOW} keV": scanner.hu(scanner.full_scan(phantom)),
        f"{HIGH} keV": orc.to_hu(prior, water),
    }
    report.images("rods-full", "Figure 2.1: full scans, ±250 HU", [full], (-250, 250))
    grid = [{f"{name}, {v} views": images[name, v] for v in VIEWS} for name in PAPER_RESOLUTION]
    report.images("rods-sparse", f"Figure 2.2: {LOW} keV, ±250 HU", grid, (-250, 250))
    vessel = _around(scanner.space, (0, -28), (8, 8))
    grid = [{title: image[vessel] for title, image in row.items()} for row in grid]
    report.images("vessel", "The vessel: iodine (480 HU) around calcium (400 HU)", grid, (360, 520))


def _around(space: Space, centre: Sequence[float], half: Sequence[float]) -> tuple[slice, ...]:
    """The pixels within ``half`` of the one nearest to ``centre``."""
    middle = [
        int(np.argmin(abs(x - c))) for x, c in zip(space.grid.coord_vectors, centre, strict=True)
    ]
    reach = (np.array(half) / space.cell_sides).astype(int)
    return tuple(slice(m - r, m + r + 1) for m, r in zip(middle, reach, strict=True))


def _resolution(image: Array, space: Space, line: str) -> float:
    """The 10 % MTF frequency across one of the phantom's lines, or 0 if it is not visible."""
    profile = image[_around(space, LINES[line][1], (10, 1.5))].mean(axis=1)
    middle = len(profile) // 2
    excess = profile - np.median(profile)
    peak = int(np.argmax(abs(excess)))
    noise = np.median(abs(excess))
    if abs(peak - middle) > _MOST_PEAK_SHIFT or excess[middle] < _LEAST_LINE_HEIGHT * noise:
        return 0.0
    return orc.metrics.mtf_frequency(profile, space.cell_sides[0])


def _pairs(
    scanner: Scanner, make: Callable[[float], Phantom]
) -> tuple[orc.Result, dict[str, orc.Result]]:
    """The high-energy image, and the low-energy ones by scan scheme."""
    high = scanner.full_scan(make(HIGH))
    lows = {"Full + full FBP": scanner.full_scan(make(LOW))}
    for views in VIEWS:
        A, y = scanner.scan(make(LOW), views)
        lows[f"Full + {views}"] = orc.spir(A, y, high)
    return high, lows


def _electron_density(report: Report, scanner: Scanner) -> None:
    high, lows = _pairs(scanner, orc.phantoms.contrast_rods)
    rois = orc.phantoms.contrast_rods(LOW).rois(scanner.space)
    rows = []
    maps = {}
    for scheme, low in lows.items():
        parts = orc.decompose(
            low, high, ("teflon", "polystyrene"), energies=(LOW, HIGH), method="iterative"
        )
        density = parts.electron_density()
        maps[scheme] = density
        errors = [
            100 * (density[rois[name]].mean() / orc.materials.electron_density(name) - 1)
            for name in INSERTS
        ]
        errors.append(np.mean(np.abs(errors)))
        rows.append([scheme, *map(beside, errors, PAPER_DENSITY[scheme])])
    report.table(
        "Table 2-IV: error of the electron density (%)", ["Scans", *INSERTS, "Mean absolute"], rows
    )
    report.images(
        "electron-density",
        "Figure 2.5: electrons per cm³, 2.5 to 6.5 × 10²³",
        [maps],
        (2.5e23, 6.5e23),
    )


def _line_pairs(report: Report, scanner: Scanner) -> None:
    high, lows = _pairs(scanner, orc.phantoms.line_pairs)
    lows["TV, 50 views"] = orc.tv(*scanner.scan(orc.phantoms.line_pairs(LOW), 50))
    middle = _around(scanner.space, (0, 0), (60, 60))
    ct = {name: scanner.hu(low)[middle] for name, low in lows.items()}
    report.images(
        "line-pairs", "Figure 2.3: 1 to 10 line pairs per cm, −500 to 2500 HU", [ct], (-500, 2500)
    )
    grid: list[dict[str, Array]] = [{}, {}]
    for scheme in PAPER_DENSITY:
        parts = orc.decompose(
            lows[scheme], high, ("aluminum", "water"), energies=(LOW, HIGH), method="iterative"
        )
        for row, name, image in zip(grid, ("aluminium", "water"), parts, strict=True):
            row[f"{scheme}: {name}"] = image[middle]
    report.images("materials", "Figure 2.4: volume fractions, 0.1 to 1.2", grid, (0.1, 1.2))
