"""The SPIR study's decompositions: electron density, line pairs, and a head without its iodine."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

import odlrecon as orc
from odlrecon.materials import Material
from odlrecon.methods.decompose import Decomposition
from odlrecon.operators.support.types import Array, ArrayLike
from odlrecon.phantoms.dual_energy import INSERTS
from odlrecon.phantoms.shapes import Phantom, disc, ellipse
from odlrecon.studies.report import Report, of_paper
from odlrecon.studies.runs import each_run, spread
from odlrecon.studies.spir_scanner import HIGH, LOW, VIEWS, Make, Scanner, around, at_best_weight

_FULL = "Full + full FBP"
# Table 2-IV: the mean absolute error in %.
PAPER_DENSITY = {_FULL: 0.84, "Full + 50": 0.85, "Full + 20": 0.90, "Full + 10": 0.91}
# Table 2-III: the mean and the standard deviation in HU.
PAPER_NOISE = {
    _FULL: "−4 ± 128",
    "Full + 50": "−4 ± 9",
    "Full + 20": "−7 ± 6",
    "Full + 10": "−4 ± 7",
    "Full + 50, TV": "−4 ± 16",
}
_IODINE = ("I", 0.01)  # 10 mg/mL
_VESSELS = [((-12, 22), 2.5), ((14, 24), 2.0), ((0, -76), 4.0), ((-42, -8), 1.5), ((40, -30), 1.5)]
_UNIFORM_BRAIN = [(0, -16), (-30, -45), (30, -50)]


class _Scans:
    """For each run, the high-energy image, and the low-energy one by each scheme.

    The last scheme is TV from ``tv_views``, at the weight with the least ``error(low, high)``.
    """

    def __init__(
        self,
        scanner: Scanner,
        make: Make,
        tv_views: int,
        error: Callable[[ArrayLike, ArrayLike], float],
        spir_views: Sequence[int] = VIEWS,
    ) -> None:
        def sparse(views: int, run: int) -> orc.Result:
            return orc.spir(*scanner.scan(make(LOW), views, run), self.highs[run])

        self.highs = each_run(partial(scanner.full_scan, make(HIGH)))
        self.lows = {_FULL: each_run(partial(scanner.full_scan, make(LOW)))}
        self.lows |= {f"Full + {views}": each_run(partial(sparse, views)) for views in spir_views}
        self.lows[f"Full + {tv_views}, TV"] = at_best_weight(
            lambda run, weight: orc.tv(*scanner.scan(make(LOW), tv_views, run), weight),
            lambda low: error(low, self.highs[0]),
        )

    def measured(self, measure: Callable[[ArrayLike, ArrayLike], ArrayLike]) -> dict[str, Array]:
        """For each scheme, ``measure(low, high)`` with one row for each run."""

        def of_runs(lows: list[orc.Result]) -> Array:
            return np.array(each_run(lambda run: measure(lows[run], self.highs[run])))

        return {scheme: of_runs(lows) for scheme, lows in self.lows.items()}

    def decomposed(self, basis: tuple[Material, Material]) -> dict[str, Decomposition]:
        """The first run's material images, with their noise suppressed."""
        return {
            scheme: orc.decompose(
                lows[0], self.highs[0], basis, energies=(LOW, HIGH), method="iterative"
            )
            for scheme, lows in self.lows.items()
        }


def electron_density(report: Report, scanner: Scanner) -> None:
    basis = ("teflon", "polystyrene")
    rois = orc.phantoms.contrast_rods(LOW).rois(scanner.space)

    def errors(low: ArrayLike, high: ArrayLike) -> list[float]:
        parts = orc.decompose(low, high, basis, energies=(LOW, HIGH), method="iterative")
        density = parts.electron_density()
        found = [
            100 * (density[rois[name]].mean() / orc.materials.electron_density(name) - 1)
            for name in INSERTS
        ]
        return [*found, float(np.mean(np.abs(found)))]

    scans = _Scans(scanner, orc.phantoms.contrast_rods, 10, lambda *pair: errors(*pair)[-1])
    rows = [
        [scheme, *map(spread, runs.T), of_paper(PAPER_DENSITY.get(scheme))]
        for scheme, runs in scans.measured(errors).items()
    ]
    report.table(
        "Table 2-IV: error of the electron density (%)",
        ["Scans", *INSERTS, "Mean absolute", "The paper's"],
        rows,
    )
    report.text("The sparse scan is reconstructed by default SPIR, or by TV at its best weight.")
    maps = {scheme: parts.electron_density() for scheme, parts in scans.decomposed(basis).items()}
    caption = "Figure 2.5: electrons per cm³, 2.5 to 6.5 × 10²³"
    report.images("electron-density", caption, [maps], (2.5e23, 6.5e23))


def line_pairs(report: Report, scanner: Scanner) -> None:
    phantom = orc.phantoms.line_pairs(LOW)
    truth = phantom.image(scanner.space)
    background = phantom.rois(scanner.space)["background"]

    def statistics(low: ArrayLike, _: ArrayLike) -> list[float]:
        hu = scanner.hu(low)
        return [
            hu[background].mean(),
            hu[background].std(),
            orc.metrics.rmse(hu, scanner.hu(truth)),
        ]

    scans = _Scans(
        scanner, orc.phantoms.line_pairs, 50, lambda low, _: orc.metrics.rmse(low, truth)
    )
    rows = [
        [scheme, *(spread(figure, 1) for figure in runs.T), PAPER_NOISE[scheme]]
        for scheme, runs in scans.measured(statistics).items()
    ]
    report.table(
        "Table 2-III: the water between the line pairs (HU)",
        ["Scans", "Mean", "Noise", "RMSE of the whole image", "The paper's mean and noise"],
        rows,
    )
    middle = around(scanner.space, (0, 0), (60, 60))
    ct = {scheme: scanner.hu(lows[0])[middle] for scheme, lows in scans.lows.items()}
    caption = "Figure 2.3: 1 to 10 line pairs per cm, −500 to 2500 HU"
    report.images("line-pairs", caption, [ct], (-500, 2500))
    parts = scans.decomposed(("aluminum", "water"))
    grid = [
        {f"{scheme}: {name}": parts[scheme].images[index][middle] for scheme in PAPER_DENSITY}
        for index, name in enumerate(("aluminium", "water"))
    ]
    report.images("materials", "Figure 2.4: volume fractions, 0.1 to 1.2", grid, (0.1, 1.2))


def _head(energy: int, *, iodine: bool = True) -> Phantom:
    """A skull around a brain of 35 HU, with two ventricles and five vessels that hold iodine."""
    water = orc.materials.attenuation("water", energy)
    skull = orc.materials.attenuation(("CaCO3", 0.9), energy) + 0.8 * water
    phantom = ellipse((76, 98), value=water) + ellipse((71, 93), value=skull - water)
    phantom += ellipse((65, 86), value=1.035 * water - skull)
    for side in (-1, 1):
        phantom += ellipse(
            (6, 16), value=-0.03 * water, center=(side * 12, 48), rotation=-side * 0.3
        )
    for centre, radius in _VESSELS if iodine else []:
        phantom += disc(
            radius, value=0.5 * orc.materials.attenuation(_IODINE, energy), center=centre
        )
    return phantom


def head(report: Report, scanner: Scanner) -> None:
    space = scanner.space
    truth = scanner.hu(_head(LOW).image(space))
    unenhanced = scanner.hu(_head(LOW, iodine=False).image(space))
    vessels = truth - unenhanced > 0.99 * np.max(truth - unenhanced)
    uniform = [disc(10, center=centre).image(space) > 0.5 for centre in _UNIFORM_BRAIN]
    # The second material is water with iodine in it. Replacing it by water removes the iodine.
    basis = [
        [water, water + orc.materials.attenuation(_IODINE, energy)]
        for energy in (LOW, HIGH)
        for water in [orc.materials.attenuation("water", energy)]
    ]

    def virtual(low: ArrayLike, high: ArrayLike) -> Array:
        return scanner.hu(orc.decompose(low, high, basis, method="iterative").virtual_unenhanced())

    def errors(low: ArrayLike, high: ArrayLike) -> list[float]:
        worst = max(orc.metrics.rmse(scanner.hu(low), truth, mask=roi) for roi in uniform)
        return [worst, np.mean((virtual(low, high) - unenhanced)[vessels])]

    scans = _Scans(
        scanner, _head, 20, lambda low, _: orc.metrics.rmse(scanner.hu(low), truth), (20, 10)
    )
    rows = [
        [scheme, *(spread(figure, 1) for figure in runs.T)]
        for scheme, runs in scans.measured(errors).items()
    ]
    report.table(
        "The head (HU)",
        ["Scans", "Largest RMSE of three uniform regions", "Iodine left in the vessels"],
        rows,
    )
    report.text(
        f"The iodine adds {np.mean((truth - unenhanced)[vessels]):.0f} HU. The paper's largest RMSE, "
        "on a patient's head, is 7.2 HU at 10 views."
    )
    brain = around(space, (0, 0), (80, 100))
    grid = [
        {scheme: scanner.hu(lows[0])[brain] for scheme, lows in scans.lows.items()},
        {
            f"{scheme}: unenhanced": virtual(lows[0], scans.highs[0])[brain]
            for scheme, lows in scans.lows.items()
        },
    ]
    report.images(
        "head", "Figures 2.8 and 2.9: CT and virtual unenhanced, 0 to 80 HU", grid, (0, 80)
    )
