"""One pass of the algebraic reconstruction technique."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import odl

from odlrecon.operators.algebra.base import ArrayOperator
from odlrecon.operators.algebra.expressions import (
    Transpose,
    apply,
    apply_transpose,
    is_nonnegative,
    require_operator,
)
from odlrecon.operators.functionals.least_squares import weighted_data
from odlrecon.operators.support.arrays import reciprocal
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.linear_systems import largest_eigenvalue
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import one_of, positive, whole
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
    """Maps an image to the image after one pass over all rays (Guo et al. 2016, equation 2).

    For each ray in turn, ``x ← x + relaxation · aᵢ (yᵢ − aᵢ·x) / (aᵢ·aᵢ)``, with the projector's
    own weights aᵢ. In 3-D, and for any other linear operator, whole blocks of views update at once
    (SART: Andersen and Kak 1984, Ultrason. Imaging 6, 81).

    Parameters
    ----------
    A : linear ODL operator
    y : array
    relaxation : float
        Between 0 and 2. Less than 1 lets in less noise.
    order : {"sequential", "spread", "random"} or a permutation
        Of the views, or of the blocks. "spread" keeps successive ones far apart, and converges
        fastest. "random" is one fixed shuffle.
    n_blocks : int, optional
        Use SART with this many blocks of interleaved views. Where SART is needed, the default is
        20, or 1 if ``A`` cannot be split by views.
    weights : array, optional
        Rays of zero weight are left out. Other weights have no effect.

    Notes
    -----
    A ray that clips a corner of the grid would turn its noise into a huge value there. So a ray
    shorter than two pixels is left out if it asks for three times what any longer ray does.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((2, 2)), orc.parallel_beam([0.0], 2, 1))
    >>> orc.ARTSweep(A, [[2, 6]])(A.domain.zero()).data.tolist()
    [[1.0, 1.0], [3.0, 3.0]]
    """

    symbol = "ART"

    def __init__(
        self,
        A: odl.Operator,
        y: Any,
        *,
        relaxation: float = 1.0,
        order: Any = "sequential",
        n_blocks: int | None = None,
        weights: Any = None,
    ) -> None:
        require_operator(A, "A", linear=True)
        super().__init__(A.domain, A.domain)
        self.relaxation = positive(relaxation, "relaxation")
        if self.relaxation >= 2:
            raise InputError(f"relaxation must be below 2, or ART diverges: not {relaxation:g}.")
        y, weights = weighted_data(A.range, y, weights)
        usable = np.ones(y.shape, bool) if weights is None else weights > 0
        lengths = apply(A, np.ones(A.domain.shape, A.domain.dtype))
        if hasattr(A, "geometry"):
            usable &= ~_wild_corner_rays(y, lengths, A.domain.cell_sides[:2].max())

        self._rays: tuple[Array, Array, Array, Array] | None = None
        self._blocks: list[tuple[odl.Operator, Array, Array, Array | float]] = []
        engine = A._projection if isinstance(A, Projector) and A._coverage is None else None
        if isinstance(engine, PlaneProjection) and n_blocks is None:
            wedges, rank = engine.wedges, np.argsort(_permutation(order, len(y)))
            self._rays = (
                wedges[np.lexsort((wedges["cell"], rank[wedges["view"]]))],
                engine.edges,
                y,
                usable,
            )
            return
        if n_blocks is None:
            n_blocks = min(_DEFAULT_BLOCKS, len(y)) if splits_cheaply(A) else 1
        blocks = sorted(
            interleaved(len(y), whole(n_blocks, "n_blocks"), "n_blocks"), key=lambda s: s.start
        )
        has_sums = hasattr(A, "geometry") or is_nonnegative(A)
        for views in (blocks[index] for index in _permutation(order, n_blocks)):
            part, rows = restricted(A, views), usable[views].astype(y.dtype)
            columns: Array | float
            if has_sums:
                columns = reciprocal(apply_transpose(part, rows))
                rows *= reciprocal(lengths[views])
            else:  # row and column sums mean nothing, so take Landweber's step
                columns = 1 / largest_eigenvalue(partial(apply, Transpose(part) @ part), A.domain)
            self._blocks.append((part, y[views], rows, self.relaxation * columns))

    def _apply(self, x: Array) -> Array:
        x = x.copy()
        if self._rays is not None:
            kaczmarz(x, *self._rays, self.relaxation)
        for part, y, rows, columns in self._blocks:
            x += columns * apply_transpose(part, rows * (y - apply(part, x)))
        return x

    def __repr__(self) -> str:
        how = f"{len(self._blocks)} blocks" if self._blocks else "ray by ray"
        return f"ARTSweep({how}, relaxation={self.relaxation:g})"


def _wild_corner_rays(y: Array, lengths: Array, pixel: float) -> Array:
    long = lengths >= 2 * pixel
    if not long.any():
        return long
    return ~long & (np.abs(y) > 3 * np.max(np.abs(y[long]) / lengths[long]) * lengths)


def _permutation(order: Any, count: int) -> Array:
    if isinstance(order, str):
        return {
            "sequential": np.arange(count),
            "spread": spread_order(count),
            "random": np.random.default_rng(0).permutation(count),
        }[one_of(order, "order", ("sequential", "spread", "random"))]
    if np.shape(order) != (count,) or not np.array_equal(np.sort(order), np.arange(count)):
        raise InputError(f"order must list each of the {count} views or blocks once.")
    return np.asarray(order, int)
