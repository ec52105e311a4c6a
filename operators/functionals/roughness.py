"""The roughness penalty: a potential summed over pairs of neighbouring pixels."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

import numpy as np

from odlrecon.operators.algebra.splitting.compound import Compound
from odlrecon.operators.filters.neighbours import (
    PairCombination,
    neighbour_offsets,
    opposite,
    pairs_along,
)
from odlrecon.operators.functionals.potential_sum import PotentialSum
from odlrecon.operators.functionals.potentials import (
    Potential,
    PotentialCode,
    Quadratic,
    compiled_code,
    evaluate_potential,
    is_convex,
    largest_bend,
    require_potential,
)
from odlrecon.operators.support.arrays import as_array, broadcast_in, require_space
from odlrecon.operators.support.compiled import in_parallel, reducing_kernel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, ArrayLike, Functional, Space
from odlrecon.operators.support.validation import positive

_SLABS = 16  # a fixed number, so that the order of sums does not depend on the threads
_PIXELS_FOR_SLABS = 20_000  # a smaller image is not cut into slabs

_Slices: TypeAlias = tuple[slice, ...]


class Roughness(Compound):
    """A penalty on the differences between neighbouring pixels.

    ``R(x) = Σⱼ Σₗ κⱼ κⱼ₋ₗ βₗ ψ((xⱼ − xⱼ₋ₗ) / |l|)`` (Cho and Fessler 2015, equation 5). The offsets
    l reach the 8 neighbours of a pixel or the 26 neighbours of a voxel, and each pair counts once.
    The distance ``|l|`` is 1, √2 or √3. It does not depend on the pixel size.

    Parameters
    ----------
    space : Space
        The space of the images, with 1 to 3 dimensions.
    potential : Potential, default Quadratic()
        The cost ψ of a difference between neighbours, such as `Huber`.
    kappa : array-like, optional
        The local strength κ of the penalty, such as `r_reg` gives. It is an image or a number, and
        must not be negative. The default is 1. A stack of 4 images, or of 13 volumes, gives each
        offset its own κ, in the order of ``Roughness(space).directions``.
    directions : dict, optional
        The factor βₗ for some offsets, such as ``{(0, 0, 1): 0.5}``. An offset and its opposite
        share one factor, and 0 leaves that direction out. The default for each offset is 1.
    isotropic : bool, default False
        Whether to smooth over the same length along every axis, on pixels with unequal sides. βₗ
        is then raised along the shorter sides. It has no effect on equal sides.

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
        kappa: ArrayLike | None = None,
        directions: Mapping[tuple[int, ...], float] | None = None,
        isotropic: bool = False,
    ) -> None:
        require_space(space)
        super().__init__(space)
        require_potential(potential)
        if space.ndim > 3:
            raise InputError(
                f"Roughness takes up to 3 dimensions, not the {space.ndim} of this space."
            )
        self.potential = potential
        self.kappa = _checked_kappa(space, 1 if kappa is None else kappa)
        betas = dict.fromkeys(neighbour_offsets(space.ndim), 1.0)
        for offset, beta in dict(directions or {}).items():
            forward = max(tuple(offset), opposite(offset))
            if forward not in betas:
                raise InputError(f"directions has the offset {offset}. Use some of {list(betas)}.")
            betas[forward] = positive(beta, "Each value in directions", or_zero=True)
        if isotropic:
            betas = _isotropic(betas, getattr(space, "cell_sides", np.ones(space.ndim)))
        self.directions = {offset: beta for offset, beta in betas.items() if beta}

    def _kappas(self) -> tuple[Array, Array]:
        """κ as a stack of images, and the index in that stack of each direction."""
        if self.kappa.ndim == self.domain.ndim:
            return self.kappa[None], np.zeros(len(self.directions), np.int64)
        offsets = neighbour_offsets(self.domain.ndim)
        return self.kappa, np.array([offsets.index(each) for each in self.directions], np.int64)

    def _pairs(self) -> Iterator[tuple[_Slices, _Slices, float, Array]]:
        """For each direction: the slices of the pairs' two ends, their distance, and κκβ."""
        kappas, layers = self._kappas()
        for (offset, beta), layer in zip(self.directions.items(), layers, strict=True):
            here, there, distance = pairs_along(offset, self.domain.shape)
            strength = beta * kappas[layer][here] * kappas[layer][there]
            yield here, there, distance, strength

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        code = compiled_code(self.potential)
        if code is not None:
            return self._evaluate_compiled(code, x)
        value = 0.0
        partials = np.zeros_like(x)
        for here, there, distance, strength in self._pairs():
            t = (x[here] - x[there]).astype(np.float64) / distance
            value += float(np.sum(strength * self.potential.value(t)))
            pull = strength / distance * self.potential.derivative(t)
            partials[here] += pull
            partials[there] -= pull
        return value, partials

    def _evaluate_compiled(self, code: PotentialCode, x: Array) -> tuple[float, Array]:
        """Evaluate a built-in potential with the compiled kernel, on slabs of the image.

        A slab also writes to the plane before it. So the even slabs run first, and then the odd.
        """
        axes = {1: [2], 2: [0, 2], 3: [0, 1, 2]}[x.ndim]  # their places in the kernel's 3-D arrays
        shape = np.ones(3, int)
        shape[axes] = x.shape
        offsets = np.zeros((len(self.directions), 3), np.int64)
        offsets[:, axes] = np.reshape(list(self.directions), (-1, x.ndim))
        betas = np.array(list(self.directions.values()))
        partials = np.zeros_like(x)
        kappas, layers = self._kappas()
        arrays = x.reshape(shape), partials.reshape(shape), kappas.reshape(-1, *shape), layers
        slabs = min(_SLABS, shape[0]) if x.size > _PIXELS_FOR_SLABS else 1
        cuts = np.arange(slabs + 1) * shape[0] // slabs
        values = np.zeros(slabs)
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
        stiffness = []
        for here, there, distance, strength in self._pairs():
            t = (x[here] - x[there]) / distance
            factor = strength / distance**2 * self.potential.second_derivative(t)
            stiffness.append((here, there, factor.astype(x.dtype)))

        def multiply(v: Array) -> Array:
            result = np.zeros_like(v)
            for here, there, factor in stiffness:
                pull = factor * (v[here] - v[there])
                result[here] += pull
                result[there] -= pull
            return result

        return multiply

    def _hessian_bound(self) -> Callable[[Array], Array] | None:
        largest = largest_bend(self.potential)
        if not np.isfinite(largest):
            return None
        quadratic = Roughness(self.domain, kappa=self.kappa)
        quadratic.directions = self.directions
        return lambda v: largest * quadratic._evaluate(v)[1]

    @property
    def _has_proximal(self) -> bool:
        return bool(self.directions) and is_convex(self.potential)

    def _written_out(self, near: Array) -> Functional | None:
        if not self._has_proximal:
            return None
        D = PairCombination(self.domain, self.directions, -1)
        each = PotentialSum(D.range, self.potential)
        each._strength = D.placed(strength for *_, strength in self._pairs())
        return each @ D

    def _curvature(self) -> Array | None:
        return self.curvature() if np.isfinite(self.potential.max_curvature()) else None

    def curvature(self, x: ArrayLike | None = None) -> Array:
        """Give the curvature of a separable quadratic surrogate of the penalty.

        The surrogate is a sum of one parabola for each pixel, and it lies above the penalty. Each
        pair of neighbours adds ``2 κⱼ κⱼ₋ₗ βₗ ω / |l|²`` to the curvature of both its pixels.

        Parameters
        ----------
        x : array-like, optional
            The image at which the surrogate touches the penalty. Then ω is Huber's curvature
            ψ′(t) / t. By default ω is the largest ψ″, which is valid for every image.

        Returns
        -------
        ndarray
            The second derivative of each pixel's parabola, without ODL's cell volume.

        Examples
        --------
        >>> orc.Roughness(orc.image_space((3,))).curvature().tolist()
        [2.0, 4.0, 2.0]
        """
        diagonal = np.zeros(self.domain.shape, self.domain.dtype)
        image = None if x is None else broadcast_in(self.domain, x, "x").astype(np.float64)
        for here, there, distance, strength in self._pairs():
            omega: float | Array = self.potential.max_curvature()
            if image is not None:
                t = (image[here] - image[there]) / distance
                slope = self.potential.derivative(t)
                omega = np.divide(slope, t, out=np.full(t.shape, omega), where=t != 0)
            for end in (here, there):
                diagonal[end] += 2 * strength * omega / distance**2
        return diagonal

    def __repr__(self) -> str:
        return f"Roughness({self.domain.shape}, {self.potential!r})"


def _checked_kappa(space: Space, kappa: ArrayLike) -> Array:
    """A copy of κ: one image, or one for each offset."""
    count = len(neighbour_offsets(space.ndim))
    values = as_array(kappa, "kappa")
    if values.ndim <= space.ndim:
        checked = broadcast_in(space, kappa, "kappa").copy()
    elif len(values) == count:
        checked = np.stack([broadcast_in(space, image, "kappa") for image in values])
    else:
        raise InputError(
            f"kappa has the shape {values.shape}. Give one image of shape {space.shape}, or a "
            f"stack of {count}, with one for each direction."
        )
    if checked.min() < 0:
        raise InputError("kappa must not be negative.")
    return checked


def _isotropic(betas: dict[tuple[int, ...], float], sides: Array) -> dict[tuple[int, ...], float]:
    """Raise βₗ along the axes, so that a ramp of a given slope costs the same along each.

    A unit ramp along an axis with pixels of size h costs ``h² Σₗ βₗ (lₐ / |l|)²``. With all βₗ = 1,
    that sum is the number of directions over the number of axes.
    """
    raised = dict(betas)
    for offset, side in zip(np.eye(len(sides), dtype=int).tolist(), sides, strict=True):
        lacking = round((sides.max() / side) ** 2 - 1, 9)
        raised[tuple(offset)] *= float(1 + lacking * len(betas) / len(sides))
    return raised


@reducing_kernel
def _roughness(
    x: Array,
    partials: Array,
    kappas: Array,
    layers: Array,
    offsets: Array,
    betas: Array,
    code: PotentialCode,
    start: int,
    stop: int,
) -> float:
    """Sum the pairs that end in planes ``start:stop``, and add their derivatives to ``partials``."""
    rows, length = x.shape[1:]
    t, psi, slope = np.empty((3, length))
    value = 0.0
    for i in range(start, stop):
        for j in range(rows):
            for direction in range(len(betas)):
                di, dj, dk = offsets[direction, 0], offsets[direction, 1], offsets[direction, 2]
                if i - di < 0 or not 0 <= j - dj < rows:
                    continue
                inverse = 1 / np.sqrt(di * di + dj * dj + dk * dk)
                beta = betas[direction]
                layer = np.uint64(layers[direction])
                # Unsigned indices need no test for negative values.
                here = np.uint64(max(dk, 0))
                there = np.uint64(max(-dk, 0))
                a, b = np.uint64(i), np.uint64(j)  # this row
                m, n = np.uint64(i - di), np.uint64(j - dj)  # the neighbours' row
                count = np.uint64(length - abs(dk))
                for k in range(count):
                    t[k] = (x[a, b, k + here] - x[m, n, k + there]) * inverse
                evaluate_potential(code, t, np.int64(count), psi, slope)
                for k in range(count):
                    strength = beta * kappas[layer, a, b, k + here] * kappas[layer, m, n, k + there]
                    value += strength * psi[k]
                    slope[k] *= strength * inverse
                    partials[a, b, k + here] += slope[k]
                for k in range(count):
                    partials[m, n, k + there] -= slope[k]
    return value
