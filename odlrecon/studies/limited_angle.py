"""POCS-TV on a 150° arc from three starts (Guo et al. 2016)."""

from __future__ import annotations

import numpy as np

import odlrecon as orc
from odlrecon.operators.support.errors import quietly
from odlrecon.operators.support.types import Array, Element
from odlrecon.phantoms import Phantom
from odlrecon.studies.report import Report, Size, beside

# The paper's MSE, and its SNR in dB, for each start.
PAPER = {"zero": (0.0024, 12.42), "FBP": (None, None), "symmetric": (0.0002, 22.99)}
# Two places for a lesion, near the top of the head.
ERASED = (-45, 53)  # in the rim that the mirror image replaces
DOUBLED = (45, 53)  # in the rim that is copied
LESION_RADIUS = 3.0
LESION_CONTRAST = 0.2


def paper_projector(start: float = 0, coarseness: int = 1) -> orc.Projector:
    """The paper's scan of 150°, beginning at ``start`` degrees.

    The paper gives no pixel or cell size. Here the field is 200 mm and the detector 432 mm wide.
    ``coarseness`` divides the numbers of pixels, cells and views.
    """
    pixels = 256 // coarseness
    angles = np.deg2rad(start + np.arange(0, 150, coarseness))
    geometry = orc.fan_beam(
        angles, 2 * pixels, 216 / pixels, source_origin=400, source_detector=800
    )
    return orc.Projector(orc.image_space((pixels, pixels), 200 / pixels), geometry)


def run(report: Report, size: Size) -> None:
    coarseness = 3 if size == "quick" else 1
    A = paper_projector(0, coarseness)
    head = orc.phantoms.shepp_logan(200)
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
        zero = orc.metrics.mse(orc.pocs_tv(B, y), truth)
        mirrored = orc.metrics.mse(orc.pocs_tv(B, y, orc.symmetric_start(B, y)), truth)
        rows.append([label, f"{zero:.5f}", f"{mirrored:.5f}", f"{mirrored / zero:.2f}"])
    report.table("Other scans", ["Scan", "MSE from zero", "MSE from the mirror", "Ratio"], rows)


def _three_starts(report: Report, A: orc.Projector, truth: Array) -> None:
    y = A(truth)
    with quietly():  # FBP warns that the arc is short
        smeared = orc.fbp(A, y).image
    starts = {
        "zero": np.zeros_like(truth),
        "FBP": smeared,
        "symmetric": orc.symmetric_start(A, y).image,
        "symmetric, not refined": orc.symmetric_start(A, y, n_refine=0).image,
    }
    iterates: dict[str, list[Element]] = {name: [] for name in starts}
    for name, start in starts.items():
        orc.pocs_tv(A, y, start, callback=iterates[name].append)
    mse = {name: [orc.metrics.mse(x, truth) for x in xs] for name, xs in iterates.items()}
    snr = {name: [orc.metrics.snr(x, truth) for x in xs] for name, xs in iterates.items()}
    rows = []
    for name in starts:
        paper_mse, paper_snr = PAPER[name.partition(",")[0]]
        rows.append([name, beside(mse[name][-1], paper_mse, 5), beside(snr[name][-1], paper_snr)])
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


def _lesions(report: Report, A: orc.Projector, head: Phantom) -> None:
    rows = []
    grid = []
    left_site = orc.phantoms.disc(0.7 * LESION_RADIUS, center=ERASED).image(A.domain) > 0.5
    plain = head.image(A.domain)
    for label, centre in [("Erased by the mirror", ERASED), ("Doubled by the mirror", DOUBLED)]:
        lesion = orc.phantoms.disc(LESION_RADIUS, value=LESION_CONTRAST, center=centre)
        truth = plain + lesion.image(A.domain)
        start = orc.symmetric_start(A, A(truth)).image
        images = {
            "Phantom": truth,
            "Symmetric start": start,
            "Result": orc.pocs_tv(A, A(truth), start).image,
        }
        contrasts = [(image - plain)[left_site].mean() for image in images.values()]
        rows.append([label, *(f"{contrast:.2f}" for contrast in contrasts)])
        grid.append(images | {"Result from zero": orc.pocs_tv(A, A(truth)).image})
    report.table("Contrast at the left site", ["Lesion", *images], rows)
    report.images("lesions", "Figures 6 to 9: asymmetric phantoms", grid, (0, 0.6))
