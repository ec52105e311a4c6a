"""Filtered back-projection, with checks that the scan is suitable for it."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array, ArrayLike, Geometry, Operator
from odlrecon.operators.tomography.circular_scan import CircularScan
from odlrecon.operators.tomography.extent.findings import Findings
from odlrecon.operators.tomography.filtered_back_projection import FilteredBackProjection
from odlrecon.operators.tomography.forward_model import require_scan
from odlrecon.operators.tomography.redundancy import Coverage
from odlrecon.preprocessing.bad_views import without_blank_views
from odlrecon.preprocessing.bare_scan import bare_scan
from odlrecon.preprocessing.readings import warn_if_intensities
from odlrecon.solvers.result import Result

_LEAST_ARC = 170  # in degrees
_SPARE_ARC = 4  # degrees that a fan's short scan may lack. They cost only lines near the outline.
_OFFSET_RATIO = 1.5  # an offset detector's long side is more than this many times its short side


def fbp(
    A: Operator, y: ArrayLike, *, filter: str = "ram-lak", weights: ArrayLike | None = None
) -> Result:
    """Reconstruct by filtered back-projection (FBP).

    It checks the scan and applies `FilteredBackProjection`: each view is filtered with a ramp and
    then back-projected. If the object is wider than the detector, the views are padded, with a
    warning. It also warns if the views miss lines through the object: a parallel beam needs
    180°, and a fan beam needs 180° plus the fan across the object.

    Parameters
    ----------
    A : Projector
        The scan's projector. An ODL ``RayTransform`` works too.
    y : array-like
        The line integrals, in the shape of ``A.range``.
    filter : {"ram-lak", "shepp-logan", "hamming", "hann"}, default "ram-lak"
        The window on the ramp filter, listed from the sharpest to the smoothest.
    weights : array-like, optional
        Statistical weight of each ray. A view whose weights are all zero is dropped, and other
        rays of zero weight are filled in from their neighbours. Other weights have no effect. The
        default uses every ray.

    Returns
    -------
    Result
        The image. Its ``parameters`` hold the ``filter``, and ``pad``: whether views were padded.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((64, 64)), orc.parallel_beam(np.arange(90) / 28.6, 64, 1))
    >>> y = orc.simulate.line_integrals(A, orc.phantoms.disc(20, value=0.02))
    >>> round(float(orc.fbp(A, y).image[32, 32]), 3)
    0.02
    """
    require_scan(A).require_invertible()
    A, y = bare_scan(A, y, weights)
    A, y = bare_scan(A, y, without_blank_views(y, None))
    pad = needs_padding(CircularScan.of(A.rays, A.geometry), A.geometry, y)
    image = FilteredBackProjection(A, filter=filter, pad=pad)(y).data
    return Result(image=image, space=A.domain, parameters={"filter": filter, "pad": pad})


def needs_padding(scan: CircularScan, geometry: Geometry, y: Array) -> bool:
    """Check that the scan suits FBP, and say if it is truncated. Some views and rows are enough."""
    findings = Findings(geometry, y)
    coverage = Coverage.of(scan.angles)
    short_side, long_side = scan.reach
    misses_axis = short_side <= 0
    needs_full_turn = (
        long_side > _OFFSET_RATIO * short_side
        and findings.cut_sides == (True, False)  # only the short side cuts the object off
    )
    if misses_axis or (needs_full_turn and not coverage.closed):
        raise InputError(
            "The detector is offset so far that part of the object is never seen. FBP needs a "
            "full 360° turn and a detector that covers the axis. Use an iterative method."
        )
    arc = np.rad2deg(coverage.arc)
    needed = 0 if coverage.closed else np.rad2deg(_needed_arc(scan, coverage, findings))
    if arc < _LEAST_ARC:
        warn(
            f"The views cover only {arc:.0f}°, so FBP will smear. An iterative method does better."
        )
    elif arc < needed - _SPARE_ARC:
        warn(
            f"The views cover {arc:.0f}°, and a fan across this object needs {needed:.0f}°. Some "
            "lines are never measured, so FBP will be shaded. An iterative method does better."
        )
    return not warn_if_intensities(y) and findings.warn_if_truncated()


def _needed_arc(scan: CircularScan, coverage: Coverage, findings: Findings) -> float:
    """The arc that measures every line through the object, from its shadow at both ends of the arc.

    The rays (β, γ) and (β + π − 2γ, −γ) lie on one line. So the first view's ray with the lowest γ
    and the last view's ray with the highest say how much more than half a turn is needed.
    """
    lit = findings.shadow.matter.max(axis=2)
    gamma = scan.fan_angle(scan.coordinates)
    views = findings.views * len(scan.angles) // len(findings.data)
    order = np.argsort((scan.angles[views] - coverage.start) % (2 * np.pi))
    first, last = (gamma[lit[view]] for view in order[[0, -1]])
    return float(np.pi - first.min() + last.max()) if first.size and last.size else 0.0
