"""Read the weights of ODL's inner products from a space.

ODL's ``x.inner(y)`` is Σ wᵢ xᵢ yᵢ. So a gradient is the partial derivatives divided by w. An
adjoint multiplies by the range's w, applies the transpose, and divides by the domain's w.
"""

from __future__ import annotations

import numpy as np
import odl

from odlrecon.operators.support.arrays import broadcast_in
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import Layout, joined, layout
from odlrecon.operators.support.types import Array, Space


def inner_weights(space: Space) -> float | Array:
    """The weights w of a space's inner product. They are one number if they are all equal."""
    weighting = space.weighting
    weights = getattr(weighting, "const", getattr(weighting, "array", None))
    if weights is None:
        raise InputError("A space with a custom inner product is not supported. Use a weighting.")
    if isinstance(space, odl.ProductSpace):
        factors = np.broadcast_to(weights, len(space)).tolist()
        parts = [
            factor * inner_weights(part) for factor, part in zip(factors, space.spaces, strict=True)
        ]
        if all(isinstance(part, float) and part == parts[0] for part in parts):
            return parts[0]
        return joined(space, list(map(Layout.full, map(layout, space.spaces), parts)))
    if getattr(space, "is_uniform", False) and not space.is_uniformly_weighted:
        weights = weights * boundary_fractions(space)
    return float(weights) if np.ndim(weights) == 0 else broadcast_in(space, weights, "weighting")


def boundary_fractions(space: Space) -> Array:
    """The fraction of each cell inside the domain. It is below 1 for nodes on the boundary."""
    fractions = np.ones(space.shape, layout(space).dtype)
    for axis, (first, last) in enumerate(space.partition.boundary_cell_fractions):
        np.moveaxis(fractions, axis, 0)[0] *= first
        np.moveaxis(fractions, axis, 0)[-1] *= last
    return fractions
