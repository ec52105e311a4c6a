"""The one place that knows the weights in ODL's inner products.

ODL's ``x.inner(y)`` is Σ wᵢ xᵢ yᵢ. So a gradient is the partial derivatives over w, and an adjoint
is the transpose between two such scalings.
"""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Space


def inner_weights(space: Space) -> float | Array:
    """The w of a space: one number if it is the same everywhere."""
    weighting = space.weighting
    weights = getattr(weighting, "const", getattr(weighting, "array", None))
    if weights is None:
        raise InputError("A space with a custom inner product is not supported. Use a weighting.")
    if getattr(space, "is_uniform", False) and not space.is_uniformly_weighted:
        weights = weights * boundary_fractions(space)
    return float(weights) if np.ndim(weights) == 0 else np.asarray(weights, space.dtype)


def boundary_fractions(space: Space) -> Array:
    """How much of each cell lies in the domain: less than all where nodes sit on the boundary."""
    fractions = np.ones(space.shape, space.dtype)
    for axis, (first, last) in enumerate(space.partition.boundary_cell_fractions):
        np.moveaxis(fractions, axis, 0)[0] *= first
        np.moveaxis(fractions, axis, 0)[-1] *= last
    return fractions
