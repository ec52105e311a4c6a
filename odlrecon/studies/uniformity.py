"""Uniform resolution and noise in a short axial cone-beam scan (Cho and Fessler 2015)."""

import warnings
from typing import Any

import numpy as np

import odlrecon as orc
from odlrecon.operators.arrays import Array
from odlrecon.phantoms.cone_beam import WATER
from odlrecon.studies.report import Report, Size, beside, turn

PHOTONS = 1e6
# How many times coarser than the paper: in the plane, and along z.
COARSENESS = {"quick": (12, 4), "default": (4, 2), "full": (1, 1)}
# The paper marks its six places on another phantom. These lie in uniform tissue of ours.
PLACES = [(0, 0), (3, 66), (-98, 28), (-98, -28), (98, 28), (98, -28)]
HEIGHTS: dict[str, list[float]] = {
    "centre slice": [0],
    "within": [-13, -9, -4.5, 4.5, 9, 13],
    "end of ROI": [-17.2, 17.2],
    "outside ROI": [-19.7, 19.7],
}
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
        "brackets. "
        f"A 227.6° scan of {A.range.shape} rays and {A.domain.shape} voxels, with β set for a FWHM "
        "of three voxels."
    )
    _resolution(report, A, size)
    _noise(report, scanner(*COARSENESS[size], field=230, slices=40))


def _index(space: Any, place: Any) -> tuple[int, ...]:
    return tuple(
        int(np.argmin(abs(x - c))) for x, c in zip(space.grid.coord_vectors, place, strict=True)
    )


def _resolution(report: Report, A: orc.Projector, size: Size) -> None:
    space = A.domain
    y = A(orc.phantoms.thorax().image(space)).data
    w = PHOTONS * np.exp(-y)
    kappas, centre = {"A-REG": orc.a_reg(A, w), "R-REG": orc.r_reg(A, w)}, _index(space, (0, 0, 0))
    # Slices that are solved together must be far apart, or their responses would mix.
    batches = [[0, -17.2, 17.2], [-19.7, 19.7]] + (
        [] if size == "quick" else [[-13, 4.5], [13, -4.5], [-9, 9]]
    )
    rows, pictures, passes = [], {}, []
    for design, kappa in kappas.items():
        beta = orc.beta_for_fwhm(A, w, 3 * space.cell_sides[0], kappa=kappa, refine=size != "quick")
        for label, potential in (
            ("quadratic", orc.Quadratic()),
            ("hyperbola", orc.Hyperbola(0.01 * WATER)),
        ):
            penalty = beta * orc.Roughness(space, potential, kappa=kappa)
            objective = orc.LeastSquares(A, y, w) + penalty
            early = orc.ordered_subsets(objective, orc.FilteredBackProjection(A)(y))
            image = orc.lbfgs(objective, early, variant="projected", tol=1e-5, n_iter=300).image
            region = (image > 0.1 * WATER) & (abs(space.meshgrid[2]) < 17.5)
            passes.append(
                [design, label, f"{1000 / WATER * orc.metrics.rmse(early, image, mask=region):.2f}"]
            )

            def respond(points: Any, penalty: Any = penalty, image: Array = image) -> Any:
                return orc.local_impulse_response(A, w, penalty, points, image=image, tol=1e-3)

            reference, mismatch = float(respond(centre).crc[0]), dict[float, Array]()
            for heights in batches:
                response = respond(
                    [_index(space, (*place, z)) for z in heights for place in PLACES]
                )
                mismatch |= dict(
                    zip(
                        heights,
                        100 * response.crc_mismatch(reference).reshape(-1, len(PLACES)),
                        strict=True,
                    )
                )
                for z in {0, -17.2, -19.7} & set(heights) if label == "quadratic" else ():
                    pictures[design, z] = (
                        response.image[..., _index(space, (0, 0, z))[2]] / reference
                    )
            means = [np.mean(list(mismatch.values()))]
            means += [
                np.mean([mismatch[z] for z in HEIGHTS[name]])
                for name in HEIGHTS
                if name != "within"
            ]
            paper: Any = PAPER_CRC[design] if label == "quadratic" else [None] * 4
            by_place = (f"{value:.1f}" for value in np.mean(list(mismatch.values()), axis=0))
            rows.append(
                [
                    design,
                    label,
                    *by_place,
                    *(beside(a, b, 1) for a, b in zip(means, paper, strict=True)),
                ]
            )
    header = [
        "Design",
        "Potential",
        *range(1, 7),
        "Overall",
        "Centre slice",
        "End of ROI",
        "Outside ROI",
    ]
    report.table("Table II: CRC mismatch (%), by place and by slice", header, rows)
    grid = [
        {f"{design}, z = {z} mm": pictures[design, z] for z in (0, -17.2, -19.7)}
        for design in kappas
    ]
    report.images(
        "impulse-responses",
        "Figure 2: responses over the isocentre's peak, 0 to 1.2",
        grid,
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
