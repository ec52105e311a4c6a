"""The relative difference penalty for emission images."""

from __future__ import annotations

import numpy as np
import odl

from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.algebra.splitting.compound import Compound
from odlrecon.operators.filters.neighbours import (
    PairCombination,
    Pairs,
    neighbour_offsets,
    pairs_along,
)
from odlrecon.operators.support.arrays import array_in, require_space
from odlrecon.operators.support.compiled import reducing_kernel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.roots import roots_between
from odlrecon.operators.support.types import Array, ArrayLike, Functional, Space
from odlrecon.operators.support.validation import positive, whole

_SIMILAR_SHARE = 0.35  # of the neighbours: 3 of 8, and 9 of 26
_DIM = 1e-3  # of the image's mean. Dimmer pixels get the curvature of this value, not infinity.


class RelativeDifference(Compound):
    """The penalty ``Σ wⱼₖ (xⱼ − xₖ)² / (xⱼ + xₖ + gamma |xⱼ − xₖ| + eps)`` over pairs of neighbours.

    It smooths a difference that is small beside the activity around it, so that one weight suits
    both bright and dim regions (Nuyts et al. 2002, IEEE Trans. Nucl. Sci. 49, 56). A pixel has 8
    neighbours and a voxel has 26. Each pair counts once, and w is one over its distance in pixels.
    It is meant for images that are not negative. Elsewhere it goes on as a convex function.

    Parameters
    ----------
    space : Space
        The space of the images, with 1 to 3 dimensions.
    gamma : float, default 2
        How well edges are kept. With 0 they are smoothed like noise.
    eps : float, default 0
        Added to the denominator, in the image's unit. Where the activity is far below it, the
        penalty is quadratic. About 1 % of the typical activity makes the solvers faster.
    guide : array-like, optional
        An anatomical image on the same grid, in any unit. Each pixel is then tied only to the
        neighbours that are most like it in the guide (Bowsher et al. 2004, IEEE NSS/MIC). A pair
        keeps all of w if both pixels choose each other, and half if one does. The default is no
        guide.
    n_similar : int, optional
        How many neighbours a pixel chooses with a guide. Those that are equally similar are all
        chosen. The default is 3 in a plane and 9 in a volume.

    Examples
    --------
    >>> f = orc.RelativeDifference(orc.image_space((2,)))
    >>> f([1, 3]), f([10, 30])
    (0.5, 5.0)
    """

    symbol = "RD"
    has_corner = True  # where two neighbours are both zero
    is_smooth_if_positive = True
    _settled = ("n_similar",)

    def __init__(
        self,
        space: Space,
        *,
        gamma: float = 2,
        eps: float = 0,
        guide: ArrayLike | None = None,
        n_similar: int | None = None,
    ) -> None:
        require_space(space)
        super().__init__(space)
        if space.ndim > 3:
            raise InputError(f"RelativeDifference takes up to 3 dimensions, not {space.ndim}.")
        self.gamma = positive(gamma, "gamma", or_zero=True)
        self.eps = positive(eps, "eps", or_zero=True)
        self._offsets = neighbour_offsets(space.ndim)
        self._pairs = [pairs_along(offset, space.shape) for offset in self._offsets]
        self._shares: list[Array | float] = [1.0] * len(self._pairs)
        if guide is not None:
            count = 2 * len(self._pairs)
            n_similar = (
                round(_SIMILAR_SHARE * count)
                if n_similar is None
                else whole(n_similar, "n_similar")
            )
            self._shares = _bowsher(
                array_in(space, guide, "guide"), self._pairs, min(n_similar, count)
            )
        elif n_similar is not None:
            raise InputError("n_similar belongs to the guide. Give a guide too, or leave it out.")
        self.n_similar = n_similar

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        value = 0.0
        partials = np.zeros_like(x)
        for (here, there, distance), share in zip(self._pairs, self._shares, strict=True):
            sums = x[here] + x[there] + self.eps
            weights = np.full(sums.shape, share / distance, x.dtype)
            part, by_sum, by_difference = _ratios(sums, x[here] - x[there], weights, self.gamma)
            value += part
            partials[here] += by_sum + by_difference
            partials[there] += by_sum - by_difference
        return value, partials

    def curvature_near(self, x: Array) -> Array:
        """Give a diagonal that bounds the Hessian near an image. It is large where the image is dim.

        Parameters
        ----------
        x : numpy.ndarray
            The image.

        Returns
        -------
        numpy.ndarray
            One curvature for each pixel. `ordered_subsets` divides its steps by it.
        """
        x = np.abs(x)
        eps = self.eps + _DIM * (float(x.mean(dtype=np.float64)) or 1)
        curvature = np.zeros_like(x)
        for (here, there, distance), share in zip(self._pairs, self._shares, strict=True):
            sums = x[here] + x[there] + eps
            denominator = sums + self.gamma * np.abs(x[here] - x[there])
            of_pairs = 4 / distance * share * (sums / denominator) / denominator
            curvature[here] += of_pairs
            curvature[there] += of_pairs
        return curvature

    def _written_out(self, near: Array) -> Functional:
        # Both are divided by the distance. The ratio is homogeneous, so that gives it its weight.
        sums, gaps = (PairCombination(self.domain, self._offsets, sign) for sign in (1, -1))
        both = odl.BroadcastOperator(sums, gaps)
        shift = sums.placed(self.eps / pairs.distance for pairs in self._pairs)
        ratios = _Ratios(both.range, sums.placed(self._shares), self.gamma)
        return ratios @ (both + np.stack([shift, 0 * shift])) if self.eps else ratios @ both

    def __repr__(self) -> str:
        return f"RelativeDifference({self.domain.shape}, gamma={self.gamma:g}, eps={self.eps:g})"


def _bowsher(guide: Array, all_pairs: list[Pairs], n_similar: int) -> list[Array | float]:
    """For each pair, the share of its two pixels that count the other among their most similar."""
    gaps = np.full((len(all_pairs), 2, *guide.shape), np.inf, guide.dtype)
    for ends, (here, there, _) in zip(gaps, all_pairs, strict=True):
        ends[0][here] = ends[1][there] = np.abs(guide[here] - guide[there])
    limit = np.partition(gaps.reshape(-1, *guide.shape), n_similar - 1, axis=0)[n_similar - 1]
    return [
        np.mean(
            [ends[0][here] <= limit[here], ends[1][there] <= limit[there]],
            axis=0,
            dtype=guide.dtype,
        )
        for ends, (here, there, _) in zip(gaps, all_pairs, strict=True)
    ]


class _Ratios(ArrayFunctional):
    """``Σ w d² / (s + gamma |d|)``, as a function of the sums s and the differences d.

    Each ratio is the largest of the linear functions ``(2q − gamma q²) |d| − q² s``. The best q is
    ``|d| / (s + gamma |d|)``, which is at most ``1 / (1 + gamma)`` for pixels that are not negative.
    Keeping q below that limit continues the ratio to negative pixels.
    """

    has_corner = True

    def __init__(self, space: Space, weights: Array, gamma: float) -> None:
        super().__init__(space)
        self._weights = weights
        self._gamma = gamma

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        value, *partials = _ratios(
            x[0], x[1], self._weights.astype(x.dtype, copy=False), self._gamma
        )
        return value, np.stack(partials)

    def _proximal(self, x: Array, step: float | Array) -> Array:
        gamma = self._gamma
        pull = np.asarray(step * self._weights, np.float64)
        size = np.abs(x[1])

        def moved(q: Array) -> tuple[Array, Array]:
            return x[0] + pull * q * q, np.maximum(size - pull * q * (2 - gamma * q), 0)

        def mismatch(q: Array) -> tuple[Array, Array]:
            s, d = moved(q)
            rest = 1 - gamma * q
            return q * s - rest * d, s + gamma * d + 2 * pull * (
                q * q + np.where(d > 0, rest**2, 0)
            )

        limit = np.full(size.shape, 1 / (1 + gamma))
        low = np.where(mismatch(limit)[0] <= 0, limit, 0)
        s, d = moved(roots_between(mismatch, low, limit, np.where(x[0] > 0, low, limit)))
        return np.stack([s, np.copysign(d, x[1])])

    @property
    def best_input(self) -> Array:
        return layout(self.domain).full(0)


@reducing_kernel
def _ratios(sums: Array, gaps: Array, weights: Array, gamma: float) -> tuple[float, Array, Array]:
    """The value of `_Ratios`, and its derivatives with respect to s and to d."""
    s, d, w = sums.ravel(), gaps.ravel(), weights.ravel()
    by_sum = np.empty_like(s)
    by_gap = np.empty_like(s)
    limit = 1 / (1 + gamma)
    value = 0.0
    for i in range(len(s)):
        size = np.float64(abs(d[i]))
        q = limit if s[i] < size else size / (s[i] + gamma * size) if size > 0 else 0.0
        slope = q * (2 - gamma * q)
        value += w[i] * (slope * size - q * q * s[i])
        by_sum[i] = -w[i] * q * q
        by_gap[i] = w[i] * slope * np.sign(d[i])
    return value, by_sum.reshape(sums.shape), by_gap.reshape(sums.shape)
