"""POCS-TV on a 150° arc from three starts (Guo et al. 2016)."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

import odlrecon as orc
from odlrecon.studies.report import Report, Size, beside

PAPER = {"zero": (0.0024, 12.42), "FBP": (None, None), "symmetric": (0.0002, 22.99)}
# Near the top of the head, in the rim that is replaced, and in the rim that is copied.
ERASED, DOUBLED = (-45, 53), (45, 53)
LESION_RADIUS, LESION_CONTRAST = 3.0, 0.2


def paper_projector(start: float = 0, coarseness: int = 1) -> orc.Projector:
    """The paper gives no pixel or cell size: the field is 200 mm and the detector 432 mm."""
    pixels, angles = 256 // coarseness, np.deg2rad(start + np.arange(0, 150, coarseness))
    geometry = orc.fan_beam(
        angles, 2 * pixels, 216 / pixels, source_origin=400, source_detector=800
    )
    return orc.Projector(orc.image_space((pixels, pixels), 200 / pixels), geometry)


def run(report: Report, size: Size) -> None:
    coarseness = 3 if size == "quick" else 1
    A, head = paper_projector(0, coarseness), orc.phantoms.shepp_logan(200)
    report.text(
        "# Limited angle (Guo et al. 2016)\n\nOur values, with the paper's in brackets, after 50 "
        f"iterations at {A.domain.shape[0]}² pixels. As in the paper, the data are the projector's "
        "own, without noise."
    )
    _three_starts(report, A, head.image(A.domain))
    _lesions(report, A, head)

    rows = []
    for label, start, phantom, exact in [
        ("Arc from 40°", 40, head, False),
        ("Arc from 200°, head shifted by (6, −3) mm", 200, head.moved(shift=(6, -3)), False),
        ("Head tilted by 12°", 0, head.moved(rotation=np.deg2rad(-12)), False),
        ("Exact line integrals, which the grid cannot fit", 0, head, True),
    ]:
        B = paper_projector(start, coarseness)
        truth = phantom.image(B.domain)
        y = orc.simulate.line_integrals(B, phantom) if exact else B(truth)
        zero, mirrored = (
            orc.metrics.mse(orc.pocs_tv(B, y, x0), truth)
            for x0 in (None, orc.symmetric_start(B, y))
        )
        rows.append([label, f"{zero:.5f}", f"{mirrored:.5f}", f"{mirrored / zero:.2f}"])
    report.table("Other scans", ["Scan", "MSE from zero", "MSE from the mirror", "Ratio"], rows)


def _three_starts(report: Report, A: orc.Projector, truth: Any) -> None:
    y = A(truth)
    with warnings.catch_warnings(action="ignore"):  # that the arc is short
        smeared = orc.fbp(A, y).image
    starts = {
        "zero": np.zeros_like(truth),
        "FBP": smeared,
        "symmetric": orc.symmetric_start(A, y).image,
        "symmetric, not refined": orc.symmetric_start(A, y, n_refine=0).image,
    }
    iterates: dict[str, list[Any]] = {name: [] for name in starts}
    for name, start in starts.items():
        orc.pocs_tv(A, y, start, callback=iterates[name].append)
    mse, snr = (
        {name: [metric(x, truth) for x in xs] for name, xs in iterates.items()}
        for metric in (orc.metrics.mse, orc.metrics.snr)
    )
    rows = []
    for name in starts:
        paper = PAPER[name.partition(",")[0]]
        rows.append([name, beside(mse[name][-1], paper[0], 5), beside(snr[name][-1], paper[1])])
    report.table("The starts", ["Start", "MSE", "SNR (dB)"], rows)
    first = {
        "Phantom": truth,
        "FBP": smeared,
        "Air-corrected FBP": smeared * orc.support(A, y),
        "Symmetric start": starts["symmetric"],
    }
    final = {f"From {name}": xs[-1].data for name, xs in iterates.items()}
    report.images("starts", "Figures 3 and 4: starts and results", [first, final], (0, 0.6))
    report.curves(
        "convergence", "Figure 5", "iteration", {"MSE": mse, "SNR (dB)": snr}, log=["MSE"]
    )


def _lesions(report: Report, A: orc.Projector, head: Any) -> None:
    rows, grid = [], []
    spots = [
        orc.phantoms.disc(0.7 * LESION_RADIUS, center=c).image(A.domain) > 0.5
        for c in (ERASED, DOUBLED)
    ]
    plain = head.image(A.domain)
    for label, centre in [("Erased by the mirror", ERASED), ("Doubled by the mirror", DOUBLED)]:
        truth = plain + orc.phantoms.disc(
            LESION_RADIUS, value=LESION_CONTRAST, center=centre
        ).image(A.domain)
        start = orc.symmetric_start(A, A(truth)).image
        images = {
            "Phantom": truth,
            "Symmetric start": start,
            "Result": orc.pocs_tv(A, A(truth), start).image,
        }
        rows.append(
            [label, *(f"{(image - plain)[spots[0]].mean():.2f}" for image in images.values())]
        )
        grid.append(images | {"Result from zero": orc.pocs_tv(A, A(truth)).image})
    report.table("Contrast at the left site", ["Lesion", *images], rows)
    report.images("lesions", "Figures 6 to 9: asymmetric phantoms", grid, (0, 0.6))
