"""A potential summed over pairs of neighbours."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.functionals.potentials import (
    Potential,
    Quadratic,
    compiled_code,
    evaluate_potential,
    require_potential,
)
from odlrecon.operators.support.arrays import broadcast_in
from odlrecon.operators.support.compiled import in_parallel, reducing_kernel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import positive

_SLABS = 16  # a fixed number, so that the order of sums does not depend on the threads


class Roughness(ArrayFunctional):
    """``Σⱼ Σₗ κⱼ κⱼ₋ₗ βₗ ψ((xⱼ − xⱼ₋ₗ) / |l|)`` (Cho and Fessler 2015, equation 5).

    The offsets l reach the 8 neighbours of a pixel or the 26 of a voxel, and each pair counts once.
    ``|l|`` is 1, √2 or √3, whatever the pixel size.

    Parameters
    ----------
    space : ODL space of 1 to 3 dimensions
    potential : Potential
    kappa : array, optional
        The local strength, such as `r_reg`.
    directions : dict, optional
        βₗ for some offsets, such as ``{(0, 0, 1): 0.5}``. The others have 1, and 0 drops one.

    Examples
    --------
    >>> orc.Roughness(orc.image_space((2, 2)))([[0, 0], [0, 2]])
    5.0
    """

    symbol = "R"

    def __init__(
        self,
        space: Space,
        potential: Potential = Quadratic(),  # noqa: B008 (it has no state)
        *,
        kappa: Any = None,
        directions: Mapping[tuple[int, ...], float] | None = None,
    ) -> None:
        super().__init__(space)
        require_potential(potential)
        if space.ndim > 3:
            raise InputError(
                f"Roughness takes up to 3 dimensions, not the {space.ndim} of this space."
            )
        self.potential = potential
        self.kappa = broadcast_in(space, 1 if kappa is None else kappa, "kappa").copy()
        if self.kappa.min() < 0:
            raise InputError("kappa must not be negative.")
        betas = {
            o: 1.0
            for o in itertools.product((-1, 0, 1), repeat=space.ndim)
            if o > (0,) * space.ndim
        }
        for offset, beta in dict(directions or {}).items():
            forward = max(tuple(offset), tuple(-step for step in offset))
            if forward not in betas:
                raise InputError(f"directions has the offset {offset}. Use some of {list(betas)}.")
            betas[forward] = positive(beta, "Each value in directions", or_zero=True)
        self.directions = {offset: beta for offset, beta in betas.items() if beta}

    def _pairs(self) -> Iterator[tuple[Any, Any, float, Array]]:
        """For each direction: the slices of the pairs' two ends, their distance, and κκβ."""
        for offset, beta in self.directions.items():
            here, there = (
                tuple(
                    slice(max(s * step, 0), n + min(s * step, 0))
                    for step, n in zip(offset, self.domain.shape, strict=True)
                )
                for s in (1, -1)
            )
            yield (
                here,
                there,
                float(np.linalg.norm(offset)),
                beta * self.kappa[here] * self.kappa[there],
            )

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        if (code := compiled_code(self.potential)) is not None:
            return self._fused(code, x)
        value, partials = 0.0, np.zeros_like(x)
        for here, there, distance, strength in self._pairs():
            t = (x[here] - x[there]).astype(np.float64) / distance
            value += float(np.sum(strength * self.potential.value(t)))
            pull = strength / distance * self.potential.derivative(t)
            partials[here] += pull
            partials[there] -= pull
        return value, partials

    def _fused(self, code: tuple[int, float, float, float], x: Array) -> tuple[float, Array]:
        """A slab writes to the plane before it, so the even slabs run first and then the odd."""
        axes = {1: [2], 2: [0, 2], 3: [0, 1, 2]}[x.ndim]
        shape, offsets = np.ones(3, int), np.zeros((len(self.directions), 3), np.int64)
        shape[axes], offsets[:, axes] = x.shape, np.reshape(list(self.directions), (-1, x.ndim))
        betas, partials = np.array(list(self.directions.values())), np.zeros_like(x)
        arrays = [array.reshape(shape) for array in (x, self.kappa, partials)]
        slabs = min(_SLABS, shape[0]) if x.size > 20_000 else 1
        cuts, values = np.arange(slabs + 1) * shape[0] // slabs, np.zeros(slabs)
        for parity in range(min(2, slabs)):
            own = range(parity, slabs, 2)

            def run(start: int, stop: int, own: range = own) -> None:
                for slab in own[start:stop]:
                    values[slab] = _roughness(
                        *arrays, offsets, betas, code, cuts[slab], cuts[slab + 1]
                    )

            in_parallel(run, len(own), len(betas) * x.size)
        return float(values.sum()), partials

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        if type(self.potential) is Quadratic:
            return lambda v: self._evaluate(v)[1]
        stiffness = [
            (
                here,
                there,
                (
                    strength / d**2 * self.potential.second_derivative((x[here] - x[there]) / d)
                ).astype(x.dtype),
            )
            for here, there, d, strength in self._pairs()
        ]

        def multiply(v: Array) -> Array:
            result = np.zeros_like(v)
            for here, there, factor in stiffness:
                pull = factor * (v[here] - v[there])
                result[here] += pull
                result[there] -= pull
            return result

        return multiply

    def _curvature(self) -> Array | None:
        return self.curvature() if np.isfinite(self.potential.max_curvature()) else None

    def curvature(self, x: Any = None) -> Array:
        """The diagonal of a separable quadratic surrogate, in plain second derivatives.

        At ``x`` it uses Huber's curvature ψ′(t) / t. Without, it uses the largest, and holds
        anywhere.
        """
        diagonal = np.zeros(self.domain.shape, self.domain.dtype)
        image = None if x is None else broadcast_in(self.domain, x, "x").astype(np.float64)
        for here, there, distance, strength in self._pairs():
            omega: Any = self.potential.max_curvature()
            if image is not None:
                t = (image[here] - image[there]) / distance
                omega = np.divide(
                    self.potential.derivative(t), t, out=np.full(t.shape, omega), where=t != 0
                )
            for end in (here, there):
                diagonal[end] += 2 * strength * omega / distance**2
        return diagonal

    def __repr__(self) -> str:
        return f"Roughness({self.domain.shape}, {self.potential!r})"


@reducing_kernel
def _roughness(
    x: Array,
    kappa: Array,
    partials: Array,
    offsets: Array,
    betas: Array,
    code: tuple[int, float, float, float],
    start: int,
    stop: int,
) -> float:
    """The value of the pairs that end in planes ``start:stop``. Adds their derivatives."""
    rows, length = x.shape[1:]
    (t, psi, slope), value = np.empty((3, length)), 0.0
    for i in range(start, stop):
        for j in range(rows):
            for direction in range(len(betas)):
                di, dj, dk = offsets[direction, 0], offsets[direction, 1], offsets[direction, 2]
                if i - di < 0 or not 0 <= j - dj < rows:
                    continue
                inverse, beta = 1 / np.sqrt(di * di + dj * dj + dk * dk), betas[direction]
                here, there = np.uint64(max(dk, 0)), np.uint64(max(-dk, 0))
                a, b, m, n = np.uint64(i), np.uint64(j), np.uint64(i - di), np.uint64(j - dj)
                count = np.uint64(length - abs(dk))
                for k in range(count):
                    t[k] = (x[a, b, k + here] - x[m, n, k + there]) * inverse
                evaluate_potential(code, t, np.int64(count), psi, slope)
                for k in range(count):
                    strength = beta * kappa[a, b, k + here] * kappa[m, n, k + there]
                    value += strength * psi[k]
                    slope[k] *= strength * inverse
                    partials[a, b, k + here] += slope[k]
                for k in range(count):
                    partials[m, n, k + there] -= slope[k]
    return value
