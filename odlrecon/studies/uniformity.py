"""Uniform resolution and noise in a short axial cone-beam scan (Cho and Fessler 2015)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import odl

import odlrecon as orc
from odlrecon.analysis.resolution import ImpulseResponse
from odlrecon.operators.support.errors import quietly
from odlrecon.operators.support.types import Array, ArrayLike, Functional, Space
from odlrecon.phantoms.cone_beam import WATER
from odlrecon.studies.report import Report, Size, beside, turn

PHOTONS = 1e6
_CENTRE_NOISE = 13.7  # in HU, as in the paper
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
# Table II: the CRC mismatch in %, overall and then for each entry of HEIGHTS.
PAPER_CRC = {"A-REG": (34.5, 12.3, 33.7, 46.8), "R-REG": (9.9, 8.7, 11.6, 7.4)}
# Table III: the noise in HU, in each region of the performance phantom.
PAPER_NOISE: dict[str, tuple[float, ...]] = {
    "Uniform": (14.0, 18.8, 15.1, 15.4, 16.9, 17.4, 16.1),
    "A-REG": (13.7, 16.0, 14.4, 9.3, 8.8, 8.7, 7.7),
    "R-REG": (13.7, 16.2, 14.5, 9.5, 6.8, 8.8, 8.8),
    "N-REG": (13.6, 16.4, 14.9, 11.8, 10.1, 10.7, 10.9),
}


def scanner(across: int, along: int, *, field: float = 500, slices: int = 122) -> orc.Projector:
    """The paper's scanner and grid, made coarser ``across`` the plane and ``along`` z.

    The paper gives no distances. These are typical of its kind of scanner.
    """
    pixels = 512 // across
    if along != 1:
        slices //= along
        if slices % 2 == 0:
            slices += 1  # an odd number puts one slice at z = 0
    geometry = orc.cone_beam(
        turn(622 // across, 227.6),
        (888 // across, 64 // along),
        (1.0239 * across, 1.09878 * along),
        source_origin=541,
        source_detector=949,
        curved=True,
    )
    voxel = (field / pixels, field / pixels, 0.625 * along)
    return orc.Projector(orc.image_space((pixels, pixels, slices), voxel), geometry)


def run(report: Report, size: Size) -> None:
    A = scanner(*COARSENESS[size])
    report.text(
        "# Uniform resolution and noise (Cho and Fessler 2015)\n\nOur values, with the paper's in "
        f"brackets. A 227.6° scan of {A.range.shape} rays and {A.domain.shape} voxels, with β set "
        "for a FWHM of three voxels."
    )
    _resolution(report, A, size)
    _noise(report, scanner(*COARSENESS[size], field=230, slices=40))


def _index(space: Space, place: Sequence[float]) -> tuple[int, ...]:
    """The index of the voxel that is nearest to a point."""
    return tuple(
        int(np.argmin(abs(x - c))) for x, c in zip(space.grid.coord_vectors, place, strict=True)
    )


def _raised(A: orc.Projector, slices: float) -> orc.Projector:
    """The same scan, with the grid moved along z."""
    space = A.domain
    lift = np.array([0, 0, slices * space.cell_sides[2]])
    moved = odl.uniform_discr(
        space.min_pt + lift, space.max_pt + lift, space.shape, dtype=space.dtype
    )
    return orc.Projector(moved, A.geometry)


def _mismatches(
    A: orc.Projector, w: Array, penalty: Functional, image: ArrayLike, batches: list[list[float]]
) -> tuple[dict[float, Array], dict[float, Array]]:
    """For each height: the CRC mismatch in % at each place, and the slice of the responses.

    The responses are divided by the peak of the response at the isocentre.
    """
    space = A.domain

    def respond(places: Sequence[Sequence[float]]) -> ImpulseResponse:
        points = [_index(space, place) for place in places]
        return orc.local_impulse_response(A, w, penalty, points, image=image, tol=3e-3)

    reference = float(respond([(0, 0, 0)]).crc[0])
    mismatches = {}
    pictures = {}
    for heights in batches:
        response = respond([(*place, z) for z in heights for place in PLACES])
        by_height = 100 * response.crc_mismatch(reference).reshape(-1, len(PLACES))
        for z, values in zip(heights, by_height, strict=True):
            mismatches[z] = values
            pictures[z] = response.image[..., _index(space, (0, 0, z))[2]] / reference
    return mismatches, pictures


def _row(mismatches: dict[float, Array], paper: Sequence[float | None]) -> list[str]:
    """The cells of Table II: the mean mismatch by place, overall, and by slice."""
    by_place = np.mean(list(mismatches.values()), axis=0)
    by_slice = [np.mean([mismatches[z] for z in heights]) for heights in HEIGHTS.values()]
    means = [by_place.mean(), *by_slice]
    return [
        *(f"{value:.1f}" for value in by_place),
        *(beside(float(a), b, 1) for a, b in zip(means, paper, strict=True)),
    ]


def _distance(objective: Functional, early: orc.Result) -> str:
    """The RMS distance from the minimiser in HU, in the body and the axial ROI."""
    image = orc.lbfgs(objective, early, variant="projected", tol=1e-5, n_iter=150).image
    region = (image > 0.1 * WATER) & (abs(objective.domain.meshgrid[2]) < 17.5)
    return f"{1000 / WATER * orc.metrics.rmse(early, image, mask=region):.2f}"


def _resolution(report: Report, centred: orc.Projector, size: Size) -> None:
    quick = size == "quick"
    batches = BATCHES[:2] if quick else BATCHES
    grids = {"centred": centred}
    if not quick:
        grids["raised"] = _raised(centred, 0.25)
    potentials = {"quadratic": orc.Quadratic(), "hyperbola": orc.Hyperbola(0.01 * WATER)}
    rows = []
    pictures = []
    passes = []
    for grid, A in grids.items():
        space = A.domain
        y = A(orc.phantoms.thorax().image(space)).data
        w = PHOTONS * np.exp(-y)
        fdk = orc.FilteredBackProjection(A)(y)
        for design, kappa in {"A-REG": orc.a_reg(A, w), "R-REG": orc.r_reg(A, w)}.items():
            beta = orc.beta_for_fwhm(A, w, 3 * space.cell_sides[0], kappa=kappa, refine=not quick)
            for label, potential in potentials.items():
                penalty = beta * orc.Roughness(space, potential, kappa=kappa)
                objective = orc.LeastSquares(A, y, w) + penalty
                early = orc.ordered_subsets(objective, fdk)
                mismatches, responses = _mismatches(A, w, penalty, early, batches)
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
        "The reference is the voxel at the isocentre. On a centred grid, that voxel is split evenly "
        "between two detector rows, or aligned exactly with one, in every view. So its peak differs "
        "from that of other voxels, with any design. On a grid that is raised by a quarter slice, "
        "it is a typical voxel."
    )
    report.images(
        "impulse-responses",
        "Figure 2: responses divided by the isocentre's peak, 0 to 1.2",
        pictures,
        (0, 1.2),
    )
    report.table(
        "Twenty passes of ordered_subsets from FDK",
        ["Design", "Potential", "RMS distance from the minimiser in the ROI (HU)"],
        passes,
    )


def _noise(report: Report, A: orc.Projector) -> None:
    space = A.domain
    phantom = orc.phantoms.performance()
    w = np.exp(-A(phantom.image(space)).data)
    rois = phantom.rois(space)
    centres = [np.argwhere(roi).mean(axis=0).round().astype(int) for roi in rois.values()]
    points = [(x, y, space.shape[2] // 2) for x, y, _ in centres]
    kappa = orc.r_reg(A, w)
    beta = orc.beta_for_fwhm(A, w, 3 * space.cell_sides[0], kappa=kappa, refine=False)
    with quietly():  # N-REG is clipped in the air
        designs: dict[str, Array | float] = {
            "Uniform": 1,
            "A-REG": orc.a_reg(A, w),
            "R-REG": kappa,
            "N-REG": orc.n_reg(A, w, beta),
            "Variance": orc.variance_reg(A, w, beta),
        }
    columns = {}
    spreads = []
    for name, design in designs.items():
        at_centre = np.broadcast_to(design, space.shape)[points[0]]
        same_at_centre = design * kappa[points[0]] / at_centre
        penalty = beta * orc.Roughness(space, kappa=same_at_centre)
        noise = np.sqrt(orc.voxel_variance(A, w, penalty, points, tol=1e-2))
        noise = _CENTRE_NOISE * noise / noise[0]
        paper = PAPER_NOISE.get(name)
        columns[name] = [
            beside(value, paper[n] if paper else None, 1) for n, value in enumerate(noise)
        ]
        paper_spread = float(np.std(paper, ddof=1)) if paper else None
        spreads.append(beside(np.std(noise, ddof=1), paper_spread, 1))
    rows = list(zip(rois, *columns.values(), strict=True))
    report.table(
        f"Table III: noise (HU), with the dose set for {_CENTRE_NOISE} HU at the centre",
        ["Place", *columns],
        [*rows, ["Standard deviation", *spreads]],
    )
    report.text(
        "Ours are exact variances (equation 16) for the quadratic potential. The paper measures "
        "a real scan with the q-GGMRF."
    )
