"""Take the matter that lies outside the user's grid out of the data.

A solver would otherwise put that matter into the grid, most of it at the border. So the whole
object is first reconstructed roughly, and the projection of its outer part is subtracted. The
method then runs on the user's grid, with its start, bounds, prior and callback as they are.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import reduce
from operator import add
from typing import NamedTuple, TypeVar

import numpy as np

from odlrecon.methods.defaults.body import Body
from odlrecon.methods.defaults.rough_image import fitted_body, projection, rough_image
from odlrecon.methods.options import NONNEGATIVE
from odlrecon.operators.algebra.expressions import require_operator
from odlrecon.operators.algebra.terms import summands
from odlrecon.operators.functionals.fits.data_terms import as_data_term
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.fits.scan_term import ScanTerm
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError, quietly
from odlrecon.operators.support.layouts import is_plain
from odlrecon.operators.support.types import Array, Bounds, Functional
from odlrecon.operators.tomography.extent.overflow import find_overflow
from odlrecon.operators.tomography.forward_model import PlainScan
from odlrecon.operators.tomography.grids import grid_around
from odlrecon.preprocessing.readings import warn_if_intensities

_Term = TypeVar("_Term", bound=ScanTerm)


class Outside(NamedTuple):
    """What is known of an object that exceeds the grid. Every field is None if it fits.

    Attributes
    ----------
    data : array or None
        What the matter outside adds to the data.
    start : array or None
        The rough image, on the user's grid.
    shape : tuple of int or None
        The size of the grid that holds the whole object, in the user's pixels.
    """

    data: Array | None = None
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
        overflow = find_overflow(scan, roomy=True)
        space = scan.projector.domain
        if overflow is None or not np.any(
            (overflow.high - overflow.low > 1.001 * space.partition.extent)[:2]
        ):
            return None
        body = fitted_body(scan, overflow) if overflow.truncated else None
        return cls(overflow.low[:2], overflow.high[:2], body)


def inside_grid(
    data: LeastSquares, bounds: Bounds, enclose: bool | WideObject
) -> tuple[LeastSquares, Outside]:
    """The data term of what lies inside the grid, and what was found outside."""
    require_operator(data.operator, "A", linear=True, any_space=True)
    if not is_plain(data.domain):
        raise InputError(
            "This method finds one real image. For a complex image or several unknowns, compose "
            "the objective, as in pdhg(LeastSquares(A, y) + weight * TotalVariation(A.domain))."
        )
    scan = data._plain_scan()
    if scan is not None and warn_if_intensities(scan.data):
        enclose = False
    outline = enclose if isinstance(enclose, WideObject) else None
    outside = find_outside(data, bounds, outline) if enclose else Outside()
    if outside.data is not None:
        data = LeastSquares(data.operator, data.data - outside.data, data.weights)
    data._accept_grid()
    return data, outside


def counts_inside_grid(likelihood: _Term, enclose: bool) -> tuple[_Term, Outside]:
    """The same for counts. What lies outside the grid is added to the model of their mean."""
    outside = find_outside(likelihood, NONNEGATIVE) if enclose else Outside()
    if outside.data is not None:
        shift = np.maximum(outside.data, 0)
        likelihood = likelihood._restated(likelihood.operator, shift) or likelihood
    likelihood._accept_grid()
    return likelihood, outside


def terms_inside_grid(
    data: Functional, bounds: Bounds, enclose: bool
) -> tuple[Functional, Outside]:
    """The same for each data term in a sum. What was found outside is that of the last."""
    found = Outside()
    parts = []
    for part in summands(data):
        factor, term = as_data_term(part) or (1, None)
        outside = Outside()
        if is_plain(data.domain) and isinstance(term, LeastSquares):
            term, outside = inside_grid(copy.copy(term), bounds, enclose)
        elif is_plain(data.domain) and term is not None:
            term, outside = counts_inside_grid(copy.copy(term), enclose)
        parts.append(part if term is None else factor * term)
        found = found if outside.data is None else outside
    return reduce(add, parts), found


def find_outside(term: ScanTerm, bounds: Bounds, outline: WideObject | None = None) -> Outside:
    """Look for matter outside the grid. It may be negative only if ``bounds`` allow that."""
    model = term._model
    if model is None:
        return Outside()
    scan = model.restated(*term._measured())
    overflow = find_overflow(scan, roomy=True)
    if overflow is None:
        return Outside()
    body = None if outline is None else outline.body
    if outline is not None and body is not None and overflow.truncated:
        low, high = (
            np.append(outline.low, overflow.low[2:]),
            np.append(outline.high, overflow.high[2:]),
        )
        overflow = replace(overflow, low=low, high=high)
    space = scan.projector.domain
    signed = Box(space, bounds).lower.min() < 0
    with quietly():
        layers = rough_image(scan, overflow, None if signed else NONNEGATIVE, body)
    if layers is None:
        return Outside()
    *far, near = layers
    integrals = projection([*far, near.outside(space)], scan, scan.projector.geometry)
    whole = grid_around(space, overflow.low, overflow.high)
    return Outside(model.as_measured(np.asarray(integrals)), near.on(space), whole.shape)
