"""A first image from a prior of the same object in other grey values."""

from __future__ import annotations

from typing import Any

import numpy as np

from odlrecon.operators.algebra.expressions import apply
from odlrecon.operators.functionals.least_squares import LeastSquares
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.filtered_back_projection import FilteredBackProjection
from odlrecon.preprocessing.bad_cells import fill_missing

_KNOTS = 16


def mapped_prior(data: LeastSquares, prior: Array) -> Array:
    """The prior through the piecewise-linear curve of grey values that fits the data best.

    SPIR's penalty barely sees smooth errors, so a start that lacks them saves most iterations.
    """
    if np.ptp(prior) == 0:
        return np.zeros_like(prior)
    knots = np.linspace(prior.min(), prior.max(), _KNOTS)
    root = 1 if data.weights is None else np.sqrt(data.weights)
    hats = (np.interp(prior, knots, unit).astype(prior.dtype) for unit in np.eye(_KNOTS))
    columns = np.array([(root * apply(data.operator, hat)).ravel() for hat in hats], np.float64)
    normal = columns @ columns.T
    # A little stiffness carries the curve across grey values that few pixels have.
    bend = np.diff(np.eye(_KNOTS), 2, axis=0)
    normal += 1e-6 * np.trace(normal) * bend.T @ bend
    curve = np.linalg.lstsq(normal, columns @ (root * data.data).ravel())[0]
    return np.interp(prior, knots, curve).astype(prior.dtype)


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
