"""Total variation, with its weights, potential, axes, guide and channels."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
import odl

from odlrecon.operators.algebra.base import LinearArrayOperator
from odlrecon.operators.algebra.expressions import apply, apply_transpose
from odlrecon.operators.algebra.splitting.compound import Compound
from odlrecon.operators.filters.differences import Differences, differences, differences_transpose
from odlrecon.operators.functionals.potentials import (
    Potential,
    compiled_code,
    largest_bend,
    require_potential,
)
from odlrecon.operators.functionals.sparse_norms import SparseNorm
from odlrecon.operators.functionals.tv_kernels import total_variation
from odlrecon.operators.support.arrays import array_in, as_array, dot
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import image_axes, is_plain, layout
from odlrecon.operators.support.types import Array, ArrayLike, Functional, Operator, Space
from odlrecon.operators.support.validation import one_of, positive

_RELATIVE_EPS = 1e-6  # as a fraction of the image's variance
_FAINTEST_EDGE = 0.01  # of the guide's largest gradient
_EDGE_PER_NOISE = 3  # times the guide's median gradient


class TotalVariation(Compound):
    """The total-variation penalty ``Σⱼ sqrt(Σₐ (xⱼ − xⱼ₋ₐ)² + eps)``, in any number of dimensions.

    The inner sum is over each pixel's preceding neighbour along every axis, with no division by
    the pixel size (Wang 2017, equations 2.8 and 2.9). There are no differences across the border.

    Parameters
    ----------
    space : Space
        The space of the images, such as ``A.domain``. A product such as ``space ** 2`` holds an
        image with several channels.
    eps : float, optional
        Rounds off the corner at zero, in the image's unit squared. With 0 the gradient is a
        subgradient, so use `pdhg`, `admm` or `fista`. The default is 1e-6 times the variance of the
        image being evaluated. That keeps the penalty convex, and makes it scale exactly with the
        image. Gradient solvers converge faster with a larger value, such as (1 % of the contrast)².
    axes : int or sequence of int, optional
        The axes of an image along which to take differences. The default is all of them. With
        ``(0, 1)``, each slice of a volume is on its own.
    guide : array-like, optional
        An image with the same edges, in any unit, such as a CT image for SPECT. An edge that runs
        along one of the guide's then costs almost nothing. Each gradient g becomes ``g − ξ (ξ·g)``,
        where ``ξ = ∇v / sqrt(|∇v|² + edge²)`` for the guide v. This is the directional TV of
        Ehrhardt and Betcke (2016, SIAM J. Imaging Sci. 9, 1084). The default is no guide.
    edge : float, optional
        The least difference between neighbours of the guide that counts as an edge. The default is
        three times the median of ``|∇v|``, but at least 1 % of the largest.
    coupling : {"joint", "nuclear", "separate"}, optional
        How the channels share their edges. "joint" adds their squares under the one root, which
        favours edges in the same places. "nuclear" adds the singular values of each pixel's matrix
        of differences, which also favours the same direction (Rigie and La Rivière 2015, Phys. Med.
        Biol. 60, 1741). "separate" adds the TV of each channel. The default is "joint" in a product
        of spaces. Given for a single array, it makes channels of the axes that ``axes`` leaves out.
    weights : array-like, optional
        A factor wⱼ on each pixel's term, in the shape of one image. It must not be negative. The
        default is 1.
    potential : Potential, optional
        The cost ψ of each pixel's root r, which makes the penalty ``Σⱼ wⱼ ψ(rⱼ)``. `Log` and `Lp`
        keep edges sharper, but are not convex: solve with `reconstruct`, which begins at the convex
        solution. The default is r itself.

    Examples
    --------
    >>> space = orc.image_space((2, 2))
    >>> x = np.array([[4, 1], [0, 4]])
    >>> orc.TotalVariation(space, eps=0)(x), orc.TotalVariation(space, eps=0, axes=0)(x)
    (12.0, 7.0)
    >>> orc.TotalVariation(space**2, eps=0, coupling="joint")([3 * x, 4 * x])
    60.0
    """

    symbol = "TV"
    _settled = ("axes", "coupling", "edge", "weights")

    def __init__(
        self,
        space: Space,
        *,
        eps: float | None = None,
        axes: int | Sequence[int] | None = None,
        guide: ArrayLike | None = None,
        edge: float | None = None,
        coupling: Literal["joint", "nuclear", "separate"] | None = None,
        weights: ArrayLike | None = None,
        potential: Potential | None = None,
    ) -> None:
        super().__init__(space)
        self.eps = None if eps is None else positive(eps, "eps", or_zero=True)
        D = Differences(space, axes=axes)
        self.axes = D.axes
        self.coupling = coupling
        self._channels = _channel_axes(D, coupling)
        self._field: Operator = D
        if guide is not None:
            along_edges = _AlongEdges(D, guide, edge)
            self._field = along_edges @ D
            edge = along_edges.edge
        elif edge is not None:
            raise InputError("edge belongs to the guide. Give a guide too, or leave edge out.")
        self.edge = edge
        self._is_plain = is_plain(space) and guide is None and len(D.axes) == space.ndim
        self.potential = None if potential is None else require_potential(potential)
        if self.eps == 0 and self.potential is not None:
            nearer, near = self.potential.derivative(np.array([1e-140, 1e-20]))
            if nearer > near / 2 > 0:
                raise InputError("This potential has a corner at zero, so eps must be above zero.")
        self.weights = None if weights is None else _checked_weights(D, weights, self._channels)

    @property
    def _relative(self) -> float:
        """Without a fixed eps, the eps in use is this times ``‖x − mean(x)‖²``."""
        return _RELATIVE_EPS / layout(self.domain).size if self.eps is None else 0.0

    @property
    def follows_image(self) -> bool:
        return self.eps is None

    @property
    def has_corner(self) -> bool:  # type: ignore[override]
        """Whether a solver should use the proximal, which only plain TV has."""
        return self.potential is None

    @property
    def _has_proximal(self) -> bool:
        return self.potential is None

    @property
    def suits_gradient_solvers(self) -> bool:
        return self.potential is None or self.eps != 0 or math.isfinite(self._bend)

    @property
    def _bend(self) -> float:
        """A bound on the curvature of any pixel's term, for a fixed eps."""
        least = math.sqrt(self.eps or 0)
        heaviest = 1.0 if self.weights is None else float(self.weights.max())
        if self.potential is None:
            return heaviest / least if least else math.inf
        if not least:
            return heaviest * largest_bend(self.potential)
        roots = least * np.logspace(0, 12, 121)
        across = np.abs(self.potential.derivative(roots)) / roots
        return heaviest * float(np.max(across + np.abs(self.potential.second_derivative(roots))))

    def _norm(self, eps: float) -> SparseNorm:
        weights = 1.0 if self.weights is None else self.weights.ravel()
        nuclear = self.coupling == "nuclear"
        return SparseNorm(
            self._field.range, eps, [0], self._channels, nuclear=nuclear, weights=weights
        )

    def _written_out(self, near: Array) -> Functional | None:
        return None if self.potential else self._norm(self._smoothing(near)[0]) @ self._field

    def _hessian_bound(self) -> Callable[[Array], Array] | None:
        if self.eps is None or math.isinf(bend := self._bend):
            return None
        return lambda v: bend * apply_transpose(self._field, apply(self._field, v))

    def _curvature(self) -> Array | None:
        if self.eps is None or math.isinf(self._bend) or not self._is_plain:
            return None
        return layout(self.domain).full(4 * len(self.axes) * self._bend)

    def _smoothing(self, x: Array) -> tuple[float, Array | None]:
        """The eps in use at ``x``, and half of its gradient. That is None if eps is fixed."""
        if self.eps is not None:
            return self.eps, None
        centred = x - x.mean(image_axes(self.domain), np.float64, keepdims=True).astype(x.dtype)
        return self._relative * dot(centred, centred), self._relative * centred

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        eps, eps_slope = self._smoothing(x)
        code = None if self.potential is None else compiled_code(self.potential)
        if self._is_plain and (code or self.potential is None):
            value, inverses, partials = total_variation(x, eps, self.weights, code)
        else:
            value, inverses, partials = self._evaluate_field(x, eps)
        if eps_slope is not None:
            partials += inverses * eps_slope
        return value, partials

    def _evaluate_field(self, x: Array, eps: float) -> tuple[float, float, Array]:
        """What `total_variation` returns, for any field and any potential."""
        norm = self._norm(eps)
        field = apply(self._field, x)
        sizes = norm._sizes(field)
        costs, factors = norm._roots(sizes), norm._inverse_roots(sizes)
        if self.potential is not None:
            roots = costs.astype(np.float64)
            costs, factors = self.potential.value(roots), factors * self.potential.derivative(roots)
        partials = apply_transpose(self._field, norm._rescaled(field, lambda _: factors))
        return (
            float(np.sum(norm._weights * costs, dtype=np.float64)),
            float(factors.sum()),
            partials,
        )

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        if not self._is_plain:
            return super()._hessian(x)
        x = x.astype(np.float64)
        eps, eps_slope = self._smoothing(x)
        field = differences(x)
        length = np.sqrt(np.sum(field**2, axis=0) + eps)
        inverse = np.divide(1, length, out=np.zeros_like(length), where=length > 0)

        # A pixel's term bends by `across` normal to its gradient, and by `along` in its direction.
        weights = 1 if self.weights is None else self.weights
        across, along = weights * inverse, np.zeros(())
        if self.potential is not None:
            along = weights * self.potential.second_derivative(length)
            across = np.where(length > 0, across * self.potential.derivative(length), along)

        def multiply(v: Array) -> Array:
            change = differences(v)
            radial = np.einsum("a...,a...->...", field, change)
            if eps_slope is not None:
                radial += dot(eps_slope, v)
            radial *= (across - along) * inverse**2
            result = differences_transpose(change * across - field * radial)
            if eps_slope is not None:
                result += self._relative * across.sum() * (v - v.mean()) - radial.sum() * eps_slope
            return result.astype(v.dtype, copy=False)

        return multiply

    def __repr__(self) -> str:
        potential = f", potential={self.potential!r}" if self.potential else ""
        return f"{type(self).__name__}({self.domain.shape}, eps={self.eps}{potential})"


def _channel_axes(D: Differences, coupling: str | None) -> list[int]:
    """The axes of the field ``D x`` that are coupled. Its first axis holds the directions."""
    space = D.domain
    every = range(len(layout(space).shape))
    parts = [every[-1]] if space.is_complex else []  # the real and the imaginary part
    channels = [axis for axis in every if axis not in (*image_axes(space), *parts)]
    if coupling is not None:
        one_of(coupling, "coupling", ("joint", "nuclear", "separate"))
        channels = channels or [axis for axis in image_axes(space) if axis not in D.array_axes]
        if not channels:
            raise InputError(
                "coupling needs several channels. Give a product such as space ** 2, or leave the "
                "channels' axis out of axes."
            )
    return [axis + 1 for axis in (parts if coupling == "separate" else channels + parts)]


def _checked_weights(D: Differences, weights: ArrayLike, channels: list[int]) -> Array:
    """One factor for each term of the sum: coupled channels share one, and others repeat it."""
    space = D.domain
    shape = [n for axis, n in enumerate(layout(space).shape) if axis + 1 not in channels]
    while isinstance(space, odl.ProductSpace):
        space = space.spaces[0]
    array = as_array(weights, "weights", dtype=layout(space).dtype)
    if array.shape != tuple(shape[len(shape) - array.ndim :]) or array.ndim < min(
        space.ndim, len(shape)
    ):
        raise InputError(
            f"weights must have one entry for each pixel, in the shape {tuple(shape[-space.ndim :])}, "
            f"not {array.shape}."
        )
    if array.min() < 0:
        raise InputError("weights must not be negative. Use zero to leave a pixel free.")
    return np.array(np.broadcast_to(array, shape), order="C")


class _AlongEdges(LinearArrayOperator):
    """Removes from each gradient its part across the guide's edge."""

    def __init__(self, D: Differences, guide: ArrayLike, edge: float | None) -> None:
        super().__init__(D.range, D.range)
        space = D.domain
        while isinstance(space, odl.ProductSpace):
            space = space.spaces[0]
        gradient = differences(array_in(space.real_space, guide, "guide", dtype=np.float64), D.axes)
        length = np.sqrt(np.sum(gradient**2, axis=0))
        if edge is None:
            edge = max(_FAINTEST_EDGE * length.max(), _EDGE_PER_NOISE * np.median(length)) or 1.0
        self.edge = positive(edge, "edge")
        across = (gradient / np.hypot(length, self.edge)).astype(layout(space).dtype)
        # Every channel shares the guide.
        pixels = [axis + 1 for axis in image_axes(D.domain)]
        others = [axis for axis in range(1, len(layout(D.range).shape)) if axis not in pixels]
        self._across = np.expand_dims(across, others)

    def _apply(self, x: Array) -> Array:
        return x - self._across * np.sum(self._across * x, axis=0)

    def _apply_transpose(self, y: Array) -> Array:
        return self._apply(y)
