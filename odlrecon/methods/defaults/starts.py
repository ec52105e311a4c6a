"""First images for the iterative methods, from the data alone or from a prior image."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.algebra.expressions import apply, apply_transpose, linearised
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.support.arrays import dot, reciprocal, weighted
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.filtered_back_projection import FilteredBackProjection
from odlrecon.preprocessing.bare_scan import bare_scan

_KNOTS = 16  # of the curve of grey values
_STIFFNESS = 1e-6  # the weight on the curve's second differences


def mapped_prior(terms: list[LeastSquares], prior: Array) -> Array:
    """The prior, with its grey values changed by the piecewise-linear curve that fits the data best.

    SPIR's penalty removes smooth errors very slowly, so a start without them saves most iterations.
    """
    if np.ptp(prior) == 0:
        return np.zeros_like(prior)
    knots = np.linspace(prior.min(), prior.max(), _KNOTS)
    # The image is a sum of one hat function of the prior for each knot. Fit their factors.
    normal_matrix, right_side = np.zeros((_KNOTS, _KNOTS)), np.zeros(_KNOTS)
    for term in terms:
        root = 1 if term.weights is None else np.sqrt(term.weights)
        hats = (np.interp(prior, knots, unit).astype(prior.dtype) for unit in np.eye(_KNOTS))
        columns = np.array([(root * apply(term.operator, hat)).ravel() for hat in hats], np.float64)
        normal_matrix += columns @ columns.T
        right_side += columns @ (root * term.data).ravel()
    # A small penalty on bending continues the curve across grey values that few pixels have.
    bend = np.diff(np.eye(_KNOTS), 2, axis=0)
    normal_matrix += _STIFFNESS * np.trace(normal_matrix) * bend.T @ bend
    curve = np.linalg.lstsq(normal_matrix, right_side)[0]
    return np.interp(prior, knots, curve).astype(prior.dtype)


def smooth_start(data: LeastSquares) -> Array:
    """A start for iterations: a smooth FBP, or a scaled back-projection where there is no FBP."""
    try:
        projector, y = bare_scan(data.operator, data.data, data.weights)
        pad = data.findings is not None and data.findings.is_truncated
        return FilteredBackProjection(projector, filter="hann", pad=pad)(y).data
    except InputError:
        A = data.operator
        back_projection = apply_transpose(A, weighted(data.data, data.weights))
        projection = apply(A, back_projection)
        size = dot(projection, weighted(projection, data.weights))
        return back_projection * (dot(back_projection, back_projection) / size if size else 0)


def as_squares(terms: list[tuple[float, DataTerm]], near: Array | None) -> list[LeastSquares]:
    """The least squares closest to these terms, one for each operator, linearised at ``near``."""
    groups: dict[int, list[LeastSquares]] = {}
    for factor, term in terms:
        A = term.operator
        y = term.measured[0]
        if near is not None and not A.is_linear:
            output, A = linearised(A, near)
            y = y - output + apply(A, near)
        if not (isinstance(term, LeastSquares) and A is term.operator):
            term = LeastSquares(A, y, None if term.precision is None else factor * term.precision)
        groups.setdefault(id(A), []).append(term)
    return [_merged(group) if len(group) > 1 else group[0] for group in groups.values()]


def _merged(terms: list[LeastSquares]) -> LeastSquares:
    """One term with the same sum up to a constant, for terms of one operator."""
    weights = sum(weighted(np.ones_like(term.data), term.weights) for term in terms)
    total = sum(weighted(term.data, term.weights) for term in terms)
    return LeastSquares(terms[0].operator, total * reciprocal(np.asarray(weights), 0), weights)
