"""One pass of the algebraic reconstruction technique."""

from __future__ import annotations

from functools import partial

import numpy as np

from odlrecon.operators.algebra.base import ArrayOperator
from odlrecon.operators.algebra.expressions import (
    Transpose,
    apply,
    apply_transpose,
    require_operator,
)
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.support.arrays import reciprocal
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.linear_systems import largest_eigenvalue
from odlrecon.operators.support.types import Array, ArrayLike, Operator
from odlrecon.operators.support.validation import one_of, positive, whole
from odlrecon.operators.tomography.forward_model import is_fourier
from odlrecon.operators.tomography.kernels.plane import PlaneProjection
from odlrecon.operators.tomography.kernels.ray_kernels import kaczmarz
from odlrecon.operators.tomography.projector import Projector
from odlrecon.operators.tomography.view_subsets import (
    interleaved,
    restricted,
    splits_cheaply,
    spread_order,
)

_DEFAULT_BLOCKS = 20


class ARTSweep(ArrayOperator):
    """One pass of ART over all rays, from image to image (Guo et al. 2016, equation 2).

    For each ray in turn, ``x ← x + relaxation · aᵢ (yᵢ − aᵢ·x) / (aᵢ·aᵢ)``, with the projector's
    own weights aᵢ. In 3-D, and for any other linear operator, each update uses a whole block of
    views (SART: Andersen and Kak 1984, Ultrason. Imaging 6, 81).

    Parameters
    ----------
    A : Operator
        The linear forward model, such as a `Projector`.
    y : array-like
        The data, in the shape of ``A.range``. For CT they are line integrals.
    relaxation : float, default 1.0
        The factor on each update, above 0 and below 2. A value below 1 gives a less noisy image.
    order : {"sequential", "spread", "random"} or sequence of int, default "sequential"
        The order of the views, or of the blocks. "spread" keeps successive ones far apart, and
        converges fastest. "random" is one fixed shuffle. A sequence must list each index once.
    n_blocks : int, optional
        Use SART with this many blocks of interleaved views. By default a 2-D `Projector` goes ray
        by ray. Other operators get up to 20 blocks, or 1 if they cannot be split by views.
    weights : array-like, optional
        The weight of each ray. Rays of zero weight are left out, and other weights have no effect.
        By default no ray has zero weight.

    Notes
    -----
    A ray that only crosses a corner of the grid would turn its noise into a huge value there. So a
    ray shorter than two pixels is left out if its ``|yᵢ| / length`` is more than three times the
    largest such value of the longer rays.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((2, 2)), orc.parallel_beam([0.0], 2, 1))
    >>> orc.ARTSweep(A, [[2, 6]])(A.domain.zero()).data.tolist()
    [[1.0, 1.0], [3.0, 3.0]]
    """

    symbol = "ART"

    def __init__(
        self,
        A: Operator,
        y: ArrayLike,
        *,
        relaxation: float = 1.0,
        order: str | ArrayLike = "sequential",
        n_blocks: int | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        require_operator(A, "A", linear=True)
        super().__init__(A.domain, A.domain)
        self.relaxation = positive(relaxation, "relaxation")
        if self.relaxation >= 2:
            raise InputError(f"relaxation must be below 2, or ART diverges: not {relaxation:g}.")
        require_operator(A, "A", linear=True, any_space=True)
        self.data_term = LeastSquares(A, y, weights)
        y = self.data_term.data
        weights = self.data_term.weights
        model = self.data_term.model
        is_bare = False
        if model is not None and model.parts.before is None and model.parts.after is None:
            # A factor on a ray does not change its update, so the projector alone will do.
            A, y, weights = model.restated(y, weights)
            is_bare = True
            if is_fourier(A):  # it has no rays of its own
                A = Projector(A.domain, A.geometry)
        usable = np.ones(y.shape, bool) if weights is None else weights > 0
        lengths = apply(A, np.ones(A.domain.shape, A.domain.dtype))
        if model is not None:
            bare = lengths if is_bare else model.restated(lengths).data
            pixel = model.projector.domain.cell_sides[:2].max()
            usable &= ~_noisy_corner_rays(y, lengths, usable, bare >= 2 * pixel)
        self._equations = (A, y, usable)

        self._rays: tuple[Array, Array, Array, Array] | None = None
        self._blocks: list[tuple[Operator, Array, Array, Array | float]] = []
        projection = A._projection if isinstance(A, Projector) and A._coverage is None else None
        if isinstance(projection, PlaneProjection) and n_blocks is None:
            wedges = projection.wedges
            rank_of_view = np.argsort(_permutation(order, len(y)))
            in_order = np.lexsort((wedges["cell"], rank_of_view[wedges["view"]]))
            self._rays = (wedges[in_order], projection.edges, y, usable)
            return
        if n_blocks is None:
            n_blocks = min(_DEFAULT_BLOCKS, len(y)) if splits_cheaply(A) else 1
        blocks = interleaved(len(y), whole(n_blocks, "n_blocks"), "n_blocks")
        blocks.sort(key=lambda views: views.start)
        nonnegative = is_bare or self.data_term.has_no_negative_entries
        for index in _permutation(order, n_blocks):
            views = blocks[index]
            part = restricted(A, views)
            ray_factors = usable[views].astype(y.dtype)
            steps: Array | float
            if nonnegative:  # SART divides by the column sums and the row sums
                steps = reciprocal(apply_transpose(part, ray_factors))
                ray_factors *= reciprocal(lengths[views])
            else:  # negative entries can cancel in those sums, so take Landweber's step
                steps = 1 / largest_eigenvalue(partial(apply, Transpose(part) @ part), A.domain)
            self._blocks.append((part, y[views], ray_factors, steps))

    def _apply(self, x: Array) -> Array:
        return self._sweep(x, self._relaxation_at(x))

    def _relaxation_at(self, x: Array) -> float:
        return self.relaxation

    def _sweep(self, x: Array, relaxation: float) -> Array:
        x = x.copy()
        if self._rays is not None:
            kaczmarz(x, *self._rays, relaxation)
        for part, y, ray_factors, steps in self._blocks:
            residual = y - apply(part, x)
            x += relaxation * steps * apply_transpose(part, ray_factors * residual)
        return x

    def __repr__(self) -> str:
        how = f"{len(self._blocks)} blocks" if self._blocks else "ray by ray"
        return f"ARTSweep({how}, relaxation={self.relaxation:g})"


def _noisy_corner_rays(y: Array, lengths: Array, usable: Array, is_long: Array) -> Array:
    """A mask of the short rays whose value per length is far above that of every long ray."""
    long = is_long & usable
    if not long.any():
        return np.zeros_like(long)
    largest_mean = np.max(np.abs(y[long]) / lengths[long])
    return ~is_long & (np.abs(y) > 3 * largest_mean * lengths)


def _permutation(order: str | ArrayLike, count: int) -> Array:
    if isinstance(order, str):
        named: dict[str, Array] = {
            "sequential": np.arange(count),
            "spread": spread_order(count),
            "random": np.random.default_rng(0).permutation(count),
        }
        return named[one_of(order, "order", named)]
    if np.shape(order) != (count,) or not np.array_equal(np.sort(order), np.arange(count)):
        raise InputError(f"order must list each of the {count} views or blocks once.")
    return np.asarray(order, int)
