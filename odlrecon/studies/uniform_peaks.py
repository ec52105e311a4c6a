"""The uniformity study's impulse responses: how far their peaks differ from place to place."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache, partial

import numpy as np

import odlrecon as orc
from odlrecon.analysis.resolution import ImpulseResponse
from odlrecon.operators.functionals.potentials import Potential
from odlrecon.operators.support.types import Array, Space
from odlrecon.phantoms.cone_beam import WATER
from odlrecon.studies.report import Report, of_paper, turn
from odlrecon.studies.runs import each_run, spread

PHOTONS = 1e6
# The paper marks its six places on another phantom. These lie in uniform tissue of ours.
PLACES = [(0, 0), (3, 66), (-98, 45), (-98, -45), (98, 45), (98, -45)]
# Nine slices, as in the paper. Those solved together are far apart, or their responses would mix.
BATCHES: list[list[float]] = [[0, -17.2, 17.2], [-19.7, 19.7], [-12, 6], [12, -6]]
CENTRAL = [(x, y, z) for x in (-35, 35) for y in (-35, 35) for z in (-10, 0, 10)]
PAPER = {"A-REG": 34.5, "R-REG": 9.9}  # Table II: the overall CRC mismatch in %
_REFERENCES = ["Against the isocentre", "Against the central median"]


def nearest(space: Space, place: Sequence[float]) -> tuple[int, ...]:
    """The index of the voxel that is nearest to a point."""
    return tuple(
        int(np.argmin(abs(x - c))) for x, c in zip(space.grid.coord_vectors, place, strict=True)
    )


class _Thorax:
    """A scan of the thorax, with the β and the κ of each design."""

    def __init__(self, A: orc.Projector, fwhm: float) -> None:
        space = A.domain
        self.A = A
        self.truth = orc.phantoms.thorax().image(space)
        self.w = PHOTONS * np.exp(-(A @ self.truth))
        self.body = self.truth > 0.1 * WATER
        if space.ndim == 3:
            self.body &= abs(space.meshgrid[2]) < 21
        self._images: dict[str, orc.Result] = {}
        self.designs: dict[str, tuple[float, Array]] = {}
        for name, kappa in {"A-REG": orc.a_reg(A, self.w), "R-REG": orc.r_reg(A, self.w)}.items():
            beta = orc.beta_for_fwhm(
                A, self.w, fwhm * space.cell_sides[0], kappa=kappa, refine=False
            )
            self.designs[name] = (beta, kappa)
        refined = orc.refine_kappa(A, self.w, beta, kappa, region=self.body)
        self.designs["R-REG, refined"] = (beta, refined)

    def respond(
        self, design: str, places: Iterable[Sequence[float]], potential: Potential | None = None
    ) -> ImpulseResponse:
        beta, kappa = self.designs[design]
        space = self.A.domain
        penalty = beta * orc.Roughness(space, potential or orc.Quadratic(), kappa=kappa)
        points = [nearest(space, place) for place in places]
        image = None
        if potential is not None:  # its curvature depends on the reconstruction
            if design not in self._images:
                data = orc.LeastSquares(self.A, self.A @ self.truth, self.w)
                self._images[design] = orc.ordered_subsets(data + penalty, self.truth)
            image = self._images[design]
        return orc.local_impulse_response(self.A, self.w, penalty, points, image=image, tol=3e-3)


def _mismatches(peaks: Array, isocentre: float, central: Array) -> list[float]:
    """The mean CRC mismatch in % (equation 52), for each of the two references."""
    return [100 * np.mean(abs(peaks / peak - 1)) for peak in (isocentre, np.median(central))]


def in_a_cone_beam(report: Report, scanners: list[orc.Projector]) -> None:
    scans = each_run(lambda run: _Thorax(scanners[run], 3))
    batches = [[(*place, z) for z in heights for place in PLACES] for heights in BATCHES]

    @cache
    def responses(design: str, potential: Potential | None, run: int) -> list[ImpulseResponse]:
        groups: list[Sequence[Sequence[float]]] = [[(0, 0, 0)], CENTRAL, *batches]
        return [scans[run].respond(design, places, potential) for places in groups]

    def mismatches(design: str, potential: Potential | None, run: int) -> list[float]:
        isocentre, central, *others = (each.crc for each in responses(design, potential, run))
        return _mismatches(np.concatenate(others), isocentre[0], central)

    rows = []
    for design in scans[0].designs:
        found = np.transpose(each_run(partial(mismatches, design, None)))
        rows.append([design, *(spread(runs, 1) for runs in found), of_paper(PAPER.get(design), 1)])
    hyperbola = mismatches(design, orc.Hyperbola(0.01 * WATER), 0)
    rows.append([f"{design}, hyperbola, first run", *(f"{each:.1f}" for each in hyperbola), ""])
    header = ["Design", *_REFERENCES, "The paper's"]
    report.table("Table II: CRC mismatch (%) at 54 places of a cone-beam scan", header, rows)
    report.text(
        "The paper's reference is the voxel at the isocentre. That voxel is split evenly between two "
        "detector rows in every view, so its peak is not typical. The other reference is the median "
        f"of {len(CENTRAL)} voxels around it. The refinement does not know the 54 places."
    )
    _figure(report, {design: responses(design, None, 0)[2:4] for design in scans[0].designs})


def _figure(report: Report, responses: dict[str, list[ImpulseResponse]]) -> None:
    grid = []
    for design, (inner, outer) in responses.items():
        planes = {0: inner, -17.2: inner, -19.7: outer}
        grid.append(
            {
                f"{design}, z = {z} mm": response.image[..., nearest(response.space, (0, 0, z))[2]]
                / inner.crc[0]
                for z, response in planes.items()
            }
        )
    caption = "Figure 2: responses divided by the isocentre's peak, 0 to 1.2"
    report.images("impulse-responses", caption, grid, (0, 1.2))


def in_a_fan_beam(report: Report) -> None:
    def mismatches(run: int) -> list[list[float]]:
        angles = turn(78, 227.6) + np.deg2rad(50 * run)
        geometry = orc.fan_beam(
            angles, 111, 8.19, source_origin=541, source_detector=949, curved=True
        )
        scan = _Thorax(orc.Projector(orc.image_space((64, 64), 6), geometry), 2)
        places = (np.argwhere(scan.body) - 31.5) * 6
        sample = np.random.default_rng(run).choice(places, 60, replace=False)
        central = [(x, y) for x in (-21, 3, 27) for y in (-21, 3, 27)]
        found = []
        for design in scan.designs:
            peaks = np.array(
                [scan.respond(design, [place]).crc[0] for place in (*central, *sample)]
            )
            found.append(_mismatches(peaks[9:], peaks[4], peaks[:9]))
        return found

    by_design = np.transpose(each_run(mismatches), (1, 2, 0))
    rows = [
        [design, *(spread(runs, 1) for runs in found)]
        for design, found in zip([*PAPER, "R-REG, refined"], by_design, strict=True)
    ]
    title = "CRC mismatch (%) at 60 random places of a short fan scan, with 64² pixels"
    report.table(title, ["Design", *_REFERENCES], rows)
