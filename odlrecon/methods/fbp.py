"""Filtered back-projection, with the checks that need to see the data."""

from __future__ import annotations

from typing import Any

import numpy as np

from odlrecon.operators.functionals.least_squares import weighted_data
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.tomography.circular_scan import CircularScan
from odlrecon.operators.tomography.filtered_back_projection import FilteredBackProjection
from odlrecon.operators.tomography.projector import as_projector
from odlrecon.operators.tomography.redundancy import Coverage
from odlrecon.preprocessing.bad_cells import fill_missing
from odlrecon.preprocessing.truncation import cut_sides, warn_if_truncated
from odlrecon.solvers.result import Result


def fbp(A: Any, y: Any, *, filter: str = "ram-lak", weights: Any = None) -> Result:
    """Reconstruct by `FilteredBackProjection`. Truncated views are padded, with a warning.

    Parameters
    ----------
    A : Projector
    y : array
        Line integrals.
    filter : {"ram-lak", "shepp-logan", "hamming", "hann"}
    weights : array, optional
        Rays of zero weight are replaced from their neighbours. Other weights have no effect.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((64, 64)), orc.parallel_beam(np.arange(90) / 28.6, 64, 1))
    >>> y = orc.simulate.line_integrals(A, orc.phantoms.disc(20, value=0.02))
    >>> round(float(orc.fbp(A, y).image[32, 32]), 3)
    0.02
    """
    scan = CircularScan.of(as_projector(A)._rays, A.geometry)
    y, weights = weighted_data(A.range, y, weights)
    if weights is not None:
        y = fill_missing(y, weights > 0)
    turn, (short, long) = Coverage.of(scan.angles), scan.reach
    if short <= 0 or (
        long > 1.5 * short and cut_sides(y, A.geometry) == (True, False) and not turn.closed
    ):
        raise InputError(
            "The detector is offset so far that part of the object is never seen. FBP needs a "
            "full 360° turn and a detector that covers the axis. Use an iterative method."
        )
    if (arc := np.rad2deg(turn.arc)) < 170:
        warn(
            f"The views cover only {arc:.0f}°, so FBP will smear. An iterative method does better."
        )
    pad = warn_if_truncated(y, A.geometry)
    image = FilteredBackProjection(A, filter=filter, pad=pad)(y).data
    return Result(image=image, space=A.domain, parameters={"filter": filter, "pad": pad})
