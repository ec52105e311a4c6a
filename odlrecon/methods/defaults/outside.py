"""Take the matter that lies outside the user's grid out of the data.

A solver would otherwise put that matter into the grid, most of it at the border. So the whole
object is first reconstructed roughly, and the projection of its outer part is subtracted. The
method then runs on the user's grid, with its start, bounds, prior and callback as they are.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from odlrecon.methods.defaults.body import Body
from odlrecon.methods.defaults.rough_image import fitted_body, projection, rough_image
from odlrecon.methods.options import NONNEGATIVE
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.types import Array, Bounds
from odlrecon.operators.tomography.extent.findings import Findings
from odlrecon.operators.tomography.extent.overflow import find_overflow
from odlrecon.operators.tomography.forward_model import PlainScan
from odlrecon.operators.tomography.grids import grid_around
from odlrecon.preprocessing.readings import warn_if_intensities

_Term = TypeVar("_Term", bound=DataTerm)


class Outside(NamedTuple):
    """What is known of an object that exceeds the grid. Both fields are None if it fits.

    Attributes
    ----------
    start : array or None
        The rough image, on the user's grid.
    shape : tuple of int or None
        The size of the grid that holds the whole object, in the user's pixels.
    """

    start: Array | None = None
    shape: tuple[int, ...] | None = None


class WideObject(NamedTuple):
    """The x-y box of an object that is wider than the grid, and its body if the views are truncated.

    The parts of one scan pass it as ``enclose``. Each would otherwise guess a level of its own.
    """

    low: Array
    high: Array
    body: Body | None

    @classmethod
    def of(cls, scan: PlainScan) -> WideObject | None:
        findings = Findings(scan.projector.geometry, scan.data, scan.weights)
        overflow = find_overflow(scan.projector, findings, roomy=True)
        space = scan.projector.domain
        if overflow is None or not np.any(
            (overflow.high - overflow.low > 1.001 * space.partition.extent)[:2]
        ):
            return None
        body = fitted_body(scan, overflow) if overflow.truncated else None
        return cls(overflow.low[:2], overflow.high[:2], body)


def inside_grid(term: _Term, bounds: Bounds, enclose: bool | WideObject) -> tuple[_Term, Outside]:
    """The data term with the matter outside the grid added to its model, and what was found there."""
    found = None
    is_emission = isinstance(term, PoissonLikelihood)
    if not term.is_enclosed and term.scan is not None and term.findings is not None:
        looks_wrong = not is_emission and warn_if_intensities(term.scan.data)
        if enclose and not looks_wrong:
            outline = enclose if isinstance(enclose, WideObject) else None
            found = _find_outside(
                term.scan, term.findings, NONNEGATIVE if is_emission else bounds, outline
            )
    shift = None
    if found is not None and term.model is not None:
        shift = term.model.as_measured(found[0])
    term = term.restated(shift=np.maximum(shift, 0) if is_emission and shift is not None else shift)
    term.is_enclosed = True
    return term, Outside() if found is None else found[1]


def _find_outside(
    scan: PlainScan, findings: Findings, bounds: Bounds, outline: WideObject | None
) -> tuple[Array, Outside] | None:
    """The line integrals of the matter outside. It may be negative only if ``bounds`` allow that."""
    overflow = find_overflow(scan.projector, findings, roomy=True)
    if overflow is None:
        return None
    body = None if outline is None else outline.body
    if outline is not None and body is not None and overflow.truncated:
        low, high = (
            np.append(outline.low, overflow.low[2:]),
            np.append(outline.high, overflow.high[2:]),
        )
        overflow = replace(overflow, low=low, high=high)
    space = scan.projector.domain
    signed = Box(space, bounds).lower.min() < 0
    layers = rough_image(scan, overflow, None if signed else NONNEGATIVE, body)
    if layers is None:
        return None
    *far, near = layers
    integrals = projection([*far, near.outside(space)], scan, scan.projector.geometry)
    whole = grid_around(space, overflow.low, overflow.high)
    return np.asarray(integrals), Outside(near.on(space), whole.shape)
