"""Uniform resolution and noise in a short axial cone-beam scan (Cho and Fessler 2015)."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import odl

import odlrecon as orc
from odlrecon.operators.support.types import Array
from odlrecon.phantoms.cone_beam import WATER
from odlrecon.studies.report import Report, Size, beside, turn

PHOTONS = 1e6
# How many times coarser than the paper: in the plane, and along z.
COARSENESS = {"quick": (12, 4), "default": (4, 2), "full": (1, 1)}
# The paper marks its six places on another phantom. These lie in uniform tissue of ours.
PLACES = [(0, 0), (3, 66), (-98, 45), (-98, -45), (98, 45), (98, -45)]
HEIGHTS: dict[str, list[float]] = {
    "centre slice": [0],
    "end of ROI": [-17.2, 17.2],
    "outside ROI": [-19.7, 19.7],
}
# Nine slices, as in the paper. Those solved together are far apart, or their responses would mix.
BATCHES: list[list[float]] = [[0, -17.2, 17.2], [-19.7, 19.7], [-12, 6], [12, -6]]
PAPER_CRC = {"A-REG": (34.5, 12.3, 33.7, 46.8), "R-REG": (9.9, 8.7, 11.6, 7.4)}
PAPER_NOISE: dict[str, Any] = {
    "Uniform": (14.0, 18.8, 15.1, 15.4, 16.9, 17.4, 16.1),
    "A-REG": (13.7, 16.0, 14.4, 9.3, 8.8, 8.7, 7.7),
    "R-REG": (13.7, 16.2, 14.5, 9.5, 6.8, 8.8, 8.8),
    "N-REG": (13.6, 16.4, 14.9, 11.8, 10.1, 10.7, 10.9),
    "Variance": [None] * 7,
}


def scanner(across: int, along: int, *, field: float = 500, slices: int = 122) -> orc.Projector:
    """The paper's scanner and grid, coarsened. It gives no distances: these are typical of its kind."""
    pixels, slices = 512 // across, slices if along == 1 else slices // along | 1
    geometry = orc.cone_beam(
        turn(622 // across, 227.6),
        (888 // across, 64 // along),
        (1.0239 * across, 1.09878 * along),
        source_origin=541,
        source_detector=949,
        curved=True,
    )
    return orc.Projector(
        orc.image_space((pixels, pixels, slices), (field / pixels,) * 2 + (0.625 * along,)),
        geometry,
    )


def run(report: Report, size: Size) -> None:
    A = scanner(*COARSENESS[size])
    report.text(
        "# Uniform resolution and noise (Cho and Fessler 2015)\n\nOur values, with the paper's in "
        f"brackets. A 227.6° scan of {A.range.shape} rays and {A.domain.shape} voxels, with β set "
        "for a FWHM of three voxels."
    )
    _resolution(report, A, size)
    _noise(report, scanner(*COARSENESS[size], field=230, slices=40))


def _index(space: Any, place: Any) -> tuple[int, ...]:
    return tuple(
        int(np.argmin(abs(x - c))) for x, c in zip(space.grid.coord_vectors, place, strict=True)
    )


def _raised(A: orc.Projector, slices: float) -> orc.Projector:
    """The same scan, with the grid moved along z."""
    space, lift = A.domain, np.array([0, 0, slices * A.domain.cell_sides[2]])
    moved = odl.uniform_discr(
        space.min_pt + lift, space.max_pt + lift, space.shape, dtype=space.dtype
    )
    return orc.Projector(moved, A.geometry)


def _mismatches(
    A: orc.Projector, w: Array, penalty: Any, image: Any, batches: list[list[float]]
) -> tuple[dict[float, Array], dict[float, Array]]:
    """By height: each place's CRC mismatch in %, and the responses over the isocentre's peak."""
    space = A.domain

    def respond(places: list[Any]) -> Any:
        points = [_index(space, place) for place in places]
        return orc.local_impulse_response(A, w, penalty, points, image=image, tol=3e-3)

    reference, mismatches, pictures = float(respond([(0, 0, 0)]).crc[0]), {}, {}
    for heights in batches:
        response = respond([(*place, z) for z in heights for place in PLACES])
        by_height = 100 * response.crc_mismatch(reference).reshape(-1, len(PLACES))
        for z, values in zip(heights, by_height, strict=True):
            mismatches[z] = values
            pictures[z] = response.image[..., _index(space, (0, 0, z))[2]] / reference
    return mismatches, pictures


def _row(mismatches: dict[float, Array], paper: Any) -> list[str]:
    by_place = np.mean(list(mismatches.values()), axis=0)
    means = [by_place.mean(), *(np.mean([mismatches[z] for z in zs]) for zs in HEIGHTS.values())]
    return [
        *(f"{value:.1f}" for value in by_place),
        *(beside(a, b, 1) for a, b in zip(means, paper, strict=True)),
    ]


def _distance(objective: Any, early: orc.Result) -> str:
    """The RMS distance from the minimiser in HU, in the body and the axial ROI."""
    image = orc.lbfgs(objective, early, variant="projected", tol=1e-5, n_iter=150).image
    region = (image > 0.1 * WATER) & (abs(objective.domain.meshgrid[2]) < 17.5)
    return f"{1000 / WATER * orc.metrics.rmse(early, image, mask=region):.2f}"


def _resolution(report: Report, centred: orc.Projector, size: Size) -> None:
    quick = size == "quick"
    grids = {"centred": centred} | ({} if quick else {"raised": _raised(centred, 0.25)})
    potentials = {"quadratic": orc.Quadratic(), "hyperbola": orc.Hyperbola(0.01 * WATER)}
    rows, pictures, passes = [], [], []
    for grid, A in grids.items():
        space = A.domain
        y = A(orc.phantoms.thorax().image(space)).data
        w, fdk = PHOTONS * np.exp(-y), orc.FilteredBackProjection(A)(y)
        for design, kappa in {"A-REG": orc.a_reg(A, w), "R-REG": orc.r_reg(A, w)}.items():
            beta = orc.beta_for_fwhm(A, w, 3 * space.cell_sides[0], kappa=kappa, refine=not quick)
            for label, potential in potentials.items():
                penalty = beta * orc.Roughness(space, potential, kappa=kappa)
                objective = orc.LeastSquares(A, y, w) + penalty
                early = orc.ordered_subsets(objective, fdk)
                mismatches, responses = _mismatches(
                    A, w, penalty, early, BATCHES[: 2 if quick else None]
                )
                paper = PAPER_CRC[design] if label == "quadratic" else [None] * 4
                rows.append([grid, design, label, *_row(mismatches, paper)])
                if grid == "centred":
                    passes.append([design, label, _distance(objective, early)])
                if grid == "centred" and label == "quadratic":
                    pictures.append(
                        {f"{design}, z = {z} mm": responses[z] for z in (0, -17.2, -19.7)}
                    )
    header = [
        "Grid",
        "Design",
        "Potential",
        *range(1, 7),
        "Overall",
        "Centre slice",
        "End of ROI",
        "Outside ROI",
    ]
    report.table("Table II: CRC mismatch (%), by place and by slice", header, rows)
    report.text(
        "The reference is the voxel at the isocentre. On a centred grid it meets the detector's "
        "rows in the same extreme way in every view, evenly split or exactly aligned, so its peak "
        "is unlike other voxels' whatever the design. On a grid raised by a quarter slice it is "
        "typical."
    )
    report.images(
        "impulse-responses",
        "Figure 2: responses over the isocentre's peak, 0 to 1.2",
        pictures,
        (0, 1.2),
    )
    report.table(
        "Twenty passes of ordered_subsets from FDK",
        ["Design", "Potential", "RMS distance from the minimiser in the ROI (HU)"],
        passes,
    )


def _noise(report: Report, A: orc.Projector) -> None:
    space, phantom = A.domain, orc.phantoms.performance()
    w = np.exp(-A(phantom.image(space)).data)
    rois = phantom.rois(space)
    points = [
        (*np.argwhere(roi).mean(axis=0).round().astype(int)[:2], space.shape[2] // 2)
        for roi in rois.values()
    ]
    kappa = orc.r_reg(A, w)
    beta = orc.beta_for_fwhm(A, w, 3 * space.cell_sides[0], kappa=kappa, refine=False)
    with warnings.catch_warnings(action="ignore"):  # N-REG is clipped in the air
        kappas: list[Any] = [
            1,
            orc.a_reg(A, w),
            kappa,
            orc.n_reg(A, w, beta),
            orc.variance_reg(A, w, beta),
        ]
    columns = {}
    for name, design in zip(PAPER_NOISE, kappas, strict=True):
        same_at_centre = design * kappa[points[0]] / np.broadcast_to(design, space.shape)[points[0]]
        noise = np.sqrt(
            orc.voxel_variance(
                A, w, beta * orc.Roughness(space, kappa=same_at_centre), points, tol=1e-2
            )
        )
        columns[name] = 13.7 * noise / noise[0]
    rows = [
        [place, *(beside(columns[name][n], PAPER_NOISE[name][n], 1) for name in columns)]
        for n, place in enumerate(rois)
    ]
    spreads = [
        beside(np.std(columns[name], ddof=1), paper[0] and np.std(paper, ddof=1), 1)
        for name, paper in PAPER_NOISE.items()
    ]
    report.table(
        "Table III: noise (HU), with the dose set for 13.7 HU at the centre",
        ["Place", *columns],
        [*rows, ["Standard deviation", *spreads]],
    )
    report.text(
        "Ours are exact variances (16) for the quadratic potential. The paper measures a real "
        "scan with the q-GGMRF."
    )
