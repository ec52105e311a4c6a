"""Filtered back-projection, with the checks that need to see the data."""

from typing import Any

import numpy as np

from odlrecon.operators.arrays import Array
from odlrecon.operators.circular_scan import CircularScan
from odlrecon.operators.errors import InputError, warn
from odlrecon.operators.filtered_back_projection import FilteredBackProjection
from odlrecon.operators.least_squares import weighted_data
from odlrecon.operators.redundancy import Coverage
from odlrecon.preprocess import fill_missing
from odlrecon.solvers.result import Result


def fbp(A: Any, y: Any, *, filter: str = "ram-lak", weights: Any = None) -> Result:
    """Reconstruct by `FilteredBackProjection`.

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
    inverse = FilteredBackProjection(A, filter=filter)
    y, weights = weighted_data(A.range, y, weights)
    if weights is not None:
        y = fill_missing(y, weights > 0)
    _check_truncation(inverse._scan, y)
    if (arc := np.rad2deg(Coverage.of(inverse._scan.angles).arc)) < 170:
        warn(
            f"The views cover only {arc:.0f}°, so FBP will smear. An iterative method does better."
        )
    return Result(image=inverse(y).data, space=A.domain, parameters={"filter": filter})


def smooth_start(A: Any, y: Array, weights: Array | None = None) -> Array:
    """A start for iterations: a smooth FBP, or a scaled back-projection where there is no FBP."""
    if weights is not None:
        y = fill_missing(y, weights > 0)
    try:
        return FilteredBackProjection(A, filter="hann")(y).data
    except InputError:
        image = A.adjoint(A.range.element(y))
        size = A(image).norm()
        return image.data * ((image.norm() / size) ** 2 if size else 0)


def _check_truncation(scan: CircularScan, y: Array) -> None:
    profile = y.mean(axis=0, dtype=np.float64).reshape(y.shape[1], -1).mean(axis=1)
    ends = profile[[0, -1]] if scan.coordinates.mean() * scan.step > 0 else profile[[-1, 0]]
    short_cut, long_cut = ends > 0.1 * np.abs(profile).max()
    short, long = scan.reach
    offset, full_turn = long > 1.5 * short, Coverage.of(scan.angles).closed
    if short <= 0 or (offset and short_cut and not long_cut and not full_turn):
        raise InputError(
            "The detector is offset so far that part of the object is never seen. FBP needs a "
            "full 360° turn and a detector that covers the axis. Use an iterative method."
        )
    if long_cut or (short_cut and not full_turn):
        warn(
            "The projections are truncated: the object reaches beyond the detector. Values will "
            "be too high towards the rim of the field."
        )
