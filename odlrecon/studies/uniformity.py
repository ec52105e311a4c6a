"""Uniform resolution and noise in a short axial cone-beam scan (Cho and Fessler 2015)."""

from __future__ import annotations

import numpy as np

import odlrecon as orc
from odlrecon.operators.support.errors import collecting
from odlrecon.operators.support.types import Array
from odlrecon.phantoms.cone_beam import WATER
from odlrecon.studies import uniform_peaks as peaks
from odlrecon.studies.report import Report, Size, of_paper, turn
from odlrecon.studies.runs import RUNS, each_run, spread
from odlrecon.studies.uniform_peaks import PHOTONS, nearest

_CENTRE_NOISE = 13.7  # in HU, as in the paper
# How many times coarser than the paper: in the plane, and along z.
COARSENESS = {"quick": (12, 4), "default": (6, 2), "full": (1, 1)}
# Table III: the noise in HU, in each region of the performance phantom.
PAPER_NOISE: dict[str, tuple[float, ...]] = {
    "Uniform": (14.0, 18.8, 15.1, 15.4, 16.9, 17.4, 16.1),
    "A-REG": (13.7, 16.0, 14.4, 9.3, 8.8, 8.7, 7.7),
    "R-REG": (13.7, 16.2, 14.5, 9.5, 6.8, 8.8, 8.8),
    "N-REG": (13.6, 16.4, 14.9, 11.8, 10.1, 10.7, 10.9),
}


def scanner(
    across: int, along: int, *, field: float = 500, slices: int = 122, run: int = 0
) -> orc.Projector:
    """The paper's scanner and grid, made coarser ``across`` the plane and ``along`` z.

    The paper gives no distances. These are typical of its kind of scanner. Each run starts 50°
    later.
    """
    pixels = 512 // across
    if along != 1:
        slices //= along
        if slices % 2 == 0:
            slices += 1  # an odd number puts one slice at z = 0
    geometry = orc.cone_beam(
        turn(622 // across, 227.6) + np.deg2rad(50 * run),
        (888 // across, 64 // along),
        (1.0239 * across, 1.09878 * along),
        source_origin=541,
        source_detector=949,
        curved=True,
    )
    voxel = (field / pixels, field / pixels, 0.625 * along)
    return orc.Projector(orc.image_space((pixels, pixels, slices), voxel), geometry)


def run(report: Report, size: Size) -> None:
    across, along = COARSENESS[size]
    A = scanner(across, along)
    report.text(
        "# Uniform resolution and noise (Cho and Fessler 2015)\n\n"
        f"A 227.6° scan of {A.range.shape} rays and {A.domain.shape} voxels. Each design has its own "
        f"β, set for a FWHM of three voxels. A figure is the mean over {RUNS} first angles, and its "
        "range is in brackets."
    )
    peaks.in_a_cone_beam(report, [scanner(across, along, run=run) for run in range(RUNS)])
    peaks.in_a_fan_beam(report)
    finer = max(across * 2 // 3, 1)
    _pictures(report, scanner(finer, along))
    _noise(
        report,
        [scanner(across * 4 // 3, along, field=230, slices=20, run=run) for run in range(RUNS)],
    )


def _pictures(report: Report, A: orc.Projector) -> None:
    space = A.domain
    exact = A @ orc.phantoms.thorax().image(space)
    y = orc.simulate.transmission(exact, PHOTONS, seed=0)
    w = PHOTONS * np.exp(-y)
    kappa = orc.r_reg(A, w)
    beta = orc.beta_for_fwhm(A, w, 1.5 * space.cell_sides[0], kappa=kappa, refine=False)
    designs = _designs(A, w, beta, nearest(space, (0, 0, 0)))
    del designs["Variance"]
    start = orc.FilteredBackProjection(A)(y)
    body = (
        slice(space.shape[0] // 10, -space.shape[0] // 10),
        slice(space.shape[1] // 5, -space.shape[1] // 5),
    )
    for number, label, potential in [
        (4, "quadratic", orc.Quadratic()),
        (6, "q-GGMRF", orc.QGGMRF(2, 1.2, 0.01 * WATER)),
    ]:
        grid: list[dict[str, Array]] = [{}, {}]
        for name, design in designs.items():
            penalty = beta * orc.Roughness(space, potential, kappa=design)
            image = orc.ordered_subsets(
                orc.LeastSquares(A, y, w) + penalty, start, n_iter=8, refresh=4
            ).image
            for row, z in zip(grid, (0, 17.2), strict=True):
                plane = image[..., nearest(space, (0, 0, z))[2]]
                row[f"{name}, z = {z} mm"] = orc.to_hu(plane[body], WATER)
        report.images(label, f"Figure {number}: {label} potential, ±200 HU", grid, (-200, 200))


def _designs(A: orc.Projector, w: Array, beta: float, centre: tuple[int, ...]) -> dict[str, Array]:
    """Each design of κ, scaled to agree with R-REG at the centre."""
    with collecting():  # the tables show how far each design misses its aim
        designs = {
            "Uniform": np.ones(A.domain.shape, A.domain.dtype),
            "A-REG": orc.a_reg(A, w),
            "R-REG": orc.r_reg(A, w),
            "N-REG": orc.n_reg(A, w, beta),
            "Variance": orc.variance_reg(A, w, beta),
        }
    return {name: k * (designs["R-REG"][centre] / k[centre]) for name, k in designs.items()}


def _noise_levels(A: orc.Projector) -> dict[str, Array]:
    """For each design, the noise in HU at each place of the performance phantom."""
    space = A.domain
    phantom = orc.phantoms.performance()
    w = np.exp(-A(phantom.image(space)).data)
    centres = [
        np.argwhere(roi).mean(axis=0).round().astype(int) for roi in phantom.rois(space).values()
    ]
    points = [(x, y, space.shape[2] // 2) for x, y, _ in centres]
    beta = orc.beta_for_fwhm(A, w, 3 * space.cell_sides[0], kappa=orc.r_reg(A, w), refine=False)
    levels = {}
    for name, kappa in _designs(A, w, beta, points[0]).items():
        penalty = beta * orc.Roughness(space, kappa=kappa)
        noise = np.sqrt(orc.voxel_variance(A, w, penalty, points, tol=1e-2))
        levels[name] = _CENTRE_NOISE * noise / noise[0]
    return levels


def _noise(report: Report, scanners: list[orc.Projector]) -> None:
    runs = each_run(lambda run: _noise_levels(scanners[run]))
    rows = []
    for name in runs[0]:
        levels = np.array([run[name] for run in runs])
        paper = PAPER_NOISE.get(name)
        paper_spread = float(np.std(paper, ddof=1)) if paper else None
        by_place = [spread(place, 1) for place in levels.T[1:]]
        rows.append(
            [name, *by_place, spread(levels.std(axis=1, ddof=1), 1), of_paper(paper_spread, 1)]
        )
    places = list(orc.phantoms.performance().regions)[1:]
    report.table(
        f"Table III: noise (HU), with the dose set for {_CENTRE_NOISE} HU at the centre",
        ["Design", *places, "Standard deviation", "The paper's"],
        rows,
    )
    report.text(
        "Ours are exact variances (equation 16) for the quadratic potential. The paper measures "
        "a real scan with the q-GGMRF."
    )
