"""Estimates of a scan's columns, rays and edges, from which defaults are set."""

from __future__ import annotations

import math

import numpy as np

from odlrecon.operators.algebra.expressions import apply_transpose
from odlrecon.operators.filters.differences import differences
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.types import Array, Operator
from odlrecon.operators.support.typical import typical_value
from odlrecon.operators.tomography.forward_model import pixel_path


def noise_response(A: Operator, weights: Array | None) -> Array:
    """``Aᵀ √w n`` for unit noise n. Its mean square in a pixel is the diagonal of AᵀWA."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], A.range.shape).astype(A.range.dtype)
    return apply_transpose(A, signs if weights is None else signs * np.sqrt(weights))


def column_norm(A: Operator, image: Array, weights: Array | None = None) -> float:
    """The weighted ``‖A eⱼ‖`` of a typical pixel of the object."""
    response = noise_response(A, weights)
    mass = np.abs(image) if image.any() else np.ones_like(image)
    return math.sqrt(dot(mass * response, response) / float(mass.sum(dtype=np.float64)))


def edge_sizes(image: Array) -> tuple[float, float]:
    """The mean difference between neighbours over the object, and the height of a typical edge."""
    lengths = np.sqrt(np.sum(differences(image.astype(np.float64)) ** 2, axis=0))
    total = float(lengths.sum())
    if total == 0:
        return 0.0, 0.0
    area = float(np.abs(image).sum(dtype=np.float64)) / typical_value(image)
    return total / area, dot(lengths, lengths) / total


def ray_in_pixel(data: LeastSquares) -> float | None:
    """The weighted length of a typical ray in a pixel, or None if the operator has no rays."""
    scan = data.scan
    if scan is None:
        length = pixel_path(data.operator)
        y = data.data
        weights = data.weights
    else:
        length = math.sqrt(np.prod(scan.projector.domain.cell_sides[:2]))
        y = scan.data
        weights = scan.weights
    if length is None or weights is None:
        return length
    through_object = np.abs(y) * (weights > 0)
    return length * math.sqrt(dot(weights, through_object) / (float(through_object.sum()) or 1))
