"""The sums over the rays through each voxel, from which every design starts."""

from __future__ import annotations

import numpy as np

from odlrecon.methods.designs.full_scan import full_scan
from odlrecon.operators.algebra.expressions import apply_transpose, require_operator
from odlrecon.operators.support.arrays import broadcast_in, reciprocal
from odlrecon.operators.support.errors import InputError, collecting
from odlrecon.operators.support.types import Array, ArrayLike, Geometry, Operator
from odlrecon.operators.tomography.forward_model import require_scan, scan_model
from odlrecon.operators.tomography.projector import Projector, as_projector
from odlrecon.operators.tomography.spect_projector import SPECTProjector

WEAKEST = 0.01  # of the usual κ²: some smoothing everywhere keeps the problem well posed


class Certainty:
    """λ² of equation 38 or 39: the weight of a voxel's rays, relative to a fully sampled scan G."""

    def __init__(self, A: Operator, G: Operator | Geometry | None, exact: bool) -> None:
        require_operator(A, "A", linear=True)
        space = A.domain
        if G is None:
            G = full_scan(space, require_scan(A).projector.geometry)
        elif not hasattr(G, "domain"):
            G = Projector(space, G)
        elif G.domain.shape != space.shape:
            raise InputError("G must project the same grid as A.")
        self.G: Operator = G
        self._dtype = space.dtype
        self._sums = _RaySums(A, exact)
        full = _RaySums(G, exact)(np.ones(G.range.shape, G.range.dtype))
        if full.shape != space.shape:  # the slab of a helix
            full = full.mean(axis=2, keepdims=True)
        self._scale = reciprocal(full)

    def __call__(self, weights: Array) -> Array:
        """λ² for these weights. It is zero where no ray passes."""
        return np.maximum(self.signed(weights), 0)

    def signed(self, values: Array) -> Array:
        """The same sums, for values that may be negative."""
        return (self._scale * self._sums(values)).astype(self._dtype)


class _RaySums:
    """``Σᵢ aᵢⱼ tᵢⱼ² valuesᵢ``, or with aᵢⱼ² if ``exact``.

    aᵢⱼ is the entry of the bare projector. tᵢⱼ is the share of the signal that arrives: a gain on
    the ray, or what attenuation leaves. It is squared, as it is in AᵀWA.
    """

    def __init__(self, A: Operator, exact: bool) -> None:
        self._exact = exact
        self._model = require_scan(A) if exact else scan_model(A)
        self._projector = A if self._model is None else self._model.projector
        self._dimmed = None
        if isinstance(self._projector, SPECTProjector):
            mu = self._projector.attenuation
            self._projector = as_projector(self._projector)
            if mu is not None:
                with collecting():  # the map was checked before it was doubled
                    geometry = self._projector.geometry
                    self._dimmed = SPECTProjector(A.domain, geometry, attenuation=2 * mu)

    def __call__(self, values: Array) -> Array:
        if self._model is not None:
            values = np.asarray(self._model.bare_weights(values))
        if not self._exact:
            return apply_transpose(
                self._projector if self._dimmed is None else self._dimmed, values
            )
        bare = as_projector(self._projector)
        if self._dimmed is None:
            return bare._transpose_squared(values)
        total = np.zeros(bare.domain.shape)
        ones = np.ones_like(values[:1])
        for view in range(len(values)):  # within one view, a voxel has one transmission
            plain, dimmed = bare.subset(view), self._dimmed.subset(view)
            share = apply_transpose(dimmed, ones) * reciprocal(apply_transpose(plain, ones))
            total += share * plain._transpose_squared(values[view : view + 1])
        return total


def total_weights(A: Operator, w: ArrayLike, extra: ArrayLike | None) -> Array:
    """``w * extra``, in the shape of the data."""
    require_operator(A, "A", linear=True)
    w = broadcast_in(A.range, w, "w")
    extra = broadcast_in(A.range, 1 if extra is None else extra, "extra")
    product = w * extra
    if product.min() < 0:
        raise InputError("w and extra must not be negative.")
    return product
