"""The similarity filter W of SPIR, which averages pixels that are alike in a prior image."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import odl

from odlrecon.operators.algebra.base import LinearArrayOperator
from odlrecon.operators.filters import similarity_kernels as kernels
from odlrecon.operators.filters.image_noise import image_noise
from odlrecon.operators.support.arrays import array_in, as_array, require_space, space_of
from odlrecon.operators.support.compiled import in_parallel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, ArrayLike, Element, Operator, Space
from odlrecon.operators.support.validation import positive, require_memory, whole
from odlrecon.operators.tomography.geometry import image_space

_MIN_SIMILAR = 200
_SLOPE_RATIO = 3.0
_FLAT_SLOPE = 1.0  # in h per pixel
_LEAST_H = 0.002  # as a fraction of the prior's range
_MOST_COLUMN_SUMS = 1 << 19  # buckets times columns, which is 32 MB for each thread
_BYTES_PER_PIXEL = 100
_BYTES_PER_SPARSE_ENTRY = 8
_NEGLIGIBLE_WEIGHT = 1e-14


class SimilarityFilter(LinearArrayOperator):
    """An average over the nearby pixels that look alike in a prior image (Wang 2017, eq. 2.2).

    ``(Wx)ᵢ = Σⱼ gᵢⱼ xⱼ / Σⱼ gᵢⱼ`` with ``gᵢⱼ = exp(−(aᵢ − aⱼ)² / h²)``, for j in a square window
    around i. W is not symmetric: its transpose is ``(Wᵀy)ⱼ = Σᵢ gᵢⱼ yᵢ / Σₖ gᵢₖ``. A volume is
    filtered slice by slice.

    Parameters
    ----------
    prior : array-like
        The prior image a, in 2-D or 3-D and in any unit.
    space : Space, optional
        The space of the images to filter. The default is the prior's space. A plain array has no
        space and gets pixels of size 1, so pass ``A.domain`` with it.
    h : float, optional
        The width of the Gaussian, in the prior's unit. The default is the standard deviation of
        the noise measured in the prior, but at least 0.2 % of the prior's range.
    window : int, default 41
        The width of the window, in pixels. It must be odd.
    min_similar : int, optional
        A window grows until it holds this many similar pixels, or covers the image. A pixel is
        similar if its value is within 3 h of the centre's. In a grown window, the other pixels get
        no weight. With 0, no window grows. The default is the paper's 200, with one more rule: in
        a grown window, similar pixels must also have a similar slope. Any number that you give
        turns that rule off.
    denoise : bool, default True
        Whether to filter the prior first, in a 3 × 3 window (equation 2.3).

    Examples
    --------
    >>> prior = orc.phantoms.disc(20).image(orc.image_space((64, 64)), oversample=1)
    >>> W = orc.SimilarityFilter(prior)
    >>> W.high_pass(5 * prior + 2).norm() < 1e-3  # the same structure passes unchanged
    True
    """

    symbol = "W"
    _settled = ("h", "prior")

    def __init__(
        self,
        prior: ArrayLike,
        *,
        space: Space | None = None,
        h: float | None = None,
        window: int = 41,
        min_similar: int | None = None,
        denoise: bool = True,
    ) -> None:
        image = as_array(prior, "prior")
        if image.ndim not in (2, 3):
            raise InputError(f"prior must be a 2-D or 3-D image, not of shape {image.shape}.")
        if space is None:
            space = space_of(prior) or image_space(image.shape, dtype=image.dtype)
        require_space(space)
        self.prior = array_in(space, image, "prior").copy()
        super().__init__(space, space)
        if whole(window, "window") % 2 == 0:
            raise InputError(f"window must be odd, so that it has a centre, not {window}.")
        needed = (
            _MIN_SIMILAR if min_similar is None else whole(min_similar, "min_similar", minimum=0)
        )
        require_memory(
            _BYTES_PER_PIXEL * image.size, "This similarity filter", "Use fewer slices at a time."
        )
        if h is None:
            h = max(image_noise(image), _LEAST_H * float(np.ptp(image))) or 1.0
        self.h = positive(h, "h")
        self._planes = []
        for plane in np.moveaxis(np.atleast_3d(image), 2, 0):
            guide = np.ascontiguousarray(plane, np.float64) / self.h
            if denoise:
                guide = _Plane(guide, 1, 0).forward(guide)
            self._planes.append(_Plane(guide, window // 2, needed, min_similar is None))

    def _apply(self, x: Array) -> Array:
        return self._by_slice(_Plane.forward, x)

    def _apply_transpose(self, y: Array) -> Array:
        return self._by_slice(_Plane.transpose, y)

    def _by_slice(self, function: Callable[[_Plane, Array], Array], x: Array) -> Array:
        if x.ndim == 2:
            return function(self._planes[0], x)
        slices = [function(plane, x[..., z].copy()) for z, plane in enumerate(self._planes)]
        return np.dstack(slices)

    @property
    def high_pass(self) -> Operator:
        """The operator I − W, which removes whatever has the prior's structure."""
        return odl.IdentityOperator(self.domain) - self

    def row(self, index: Sequence[int]) -> Element:
        """Give one row of W: the weights of the average that makes one pixel.

        Parameters
        ----------
        index : sequence of int
            The pixel's index, with one number for each axis.

        Returns
        -------
        Element
            The weights, as an image that `show` can display. They add up to 1.

        Examples
        --------
        >>> W = orc.SimilarityFilter([[0, 0], [9, 9]], h=1)
        >>> W.row((0, 0)).data.round(2).tolist()
        [[0.5, 0.5], [0.0, 0.0]]
        """
        impulse = np.zeros(self.domain.shape)
        if np.shape(index) != (impulse.ndim,) or not all(
            0 <= i < n for i, n in zip(index, impulse.shape, strict=True)
        ):
            raise InputError(
                f"index must name one pixel of the {impulse.shape} image: not {index!r}."
            )
        impulse[tuple(index)] = 1
        weights = self._apply_transpose(impulse)
        weights = np.where(weights > _NEGLIGIBLE_WEIGHT, weights, 0)
        return self.domain.element(weights.astype(self.domain.dtype))

    def __repr__(self) -> str:
        return f"SimilarityFilter({self.domain.shape}, h={self.h:.3g})"


def _steepness(guide: Array) -> Array:
    """The logarithm of the prior's slope, in a unit that makes similar slopes less than 1 apart.

    A blurred edge passes through the grey values of other materials, but holds none of them. If a
    window grew from there into a small insert, it would tie the insert's value to the edge's.
    """
    from scipy.ndimage import gaussian_gradient_magnitude

    slope = np.maximum(gaussian_gradient_magnitude(guide, 1), _FLAT_SLOPE)
    return (np.log(slope) / np.log(_SLOPE_RATIO)).astype(np.float32)


class _Plane:
    """W for one slice. ``guide`` is the prior in units of h.

    For most pixels, W is a product with the symmetric matrix g, divided by the row sums of g. The
    pixels whose windows have grown have their rows stored as a sparse matrix. With ``match_slopes``,
    such a row holds only pixels where the prior is about as steep.
    """

    def __init__(self, guide: Array, radius: int, needed: int, match_slopes: bool = False) -> None:
        self.guide = guide
        self.radius = min(radius, max(guide.shape) - 1)
        self.levels: tuple[Array, Array, int] | None = None
        if radius > 2:
            buckets, factors = kernels.levels_of(guide)
            count = int(buckets.max()) + 2
            if count * (guide.shape[1] + 2 * self.radius) <= _MOST_COLUMN_SUMS:
                self.levels = buckets, factors, count
        lacking = kernels.lacking_pixels(guide, self.radius, needed)
        self.scale = np.where(lacking, 0, 1 / self._multiply(np.ones(guide.shape)))

        self.grown = np.flatnonzero(lacking)
        order = np.argsort(guide, axis=None)
        steepness = _steepness(guide) if match_slopes else np.zeros(guide.shape, np.float32)
        self.starts = np.zeros(len(self.grown) + 1, np.int64)
        self.indices = np.empty(0, np.uint32)
        self.values = np.empty(0, np.float32)

        def grow(start: int, stop: int) -> None:
            pixels, *rows = self._rows(start, stop)
            kernels.grow_windows(guide, steepness, pixels, order, needed, *rows)

        # The first pass counts the entries of each row, and the second pass fills them in.
        work = 1000 * len(self.grown)
        in_parallel(grow, len(self.grown), work)
        np.cumsum(self.starts, out=self.starts)
        size = int(self.starts[-1])
        require_memory(
            _BYTES_PER_SPARSE_ENTRY * size, "The grown windows", "Raise h, or lower min_similar."
        )
        self.indices = np.empty(size, np.uint32)
        self.values = np.empty(size, np.float32)
        in_parallel(grow, len(self.grown), work)

    def _rows(self, start: int, stop: int) -> tuple[Array, Array, Array, Array]:
        """The sparse rows ``start:stop``, in the form that the kernels take."""
        return self.grown[start:stop], self.starts[start : stop + 1], self.indices, self.values

    def _multiply(self, x: Array) -> Array:
        """The product with g, up to a constant factor."""
        out = np.empty(x.shape)

        def multiply(start: int, stop: int) -> None:
            if self.levels is None:
                kernels.multiply_directly(self.guide, self.radius, x, start, stop, out)
            else:
                kernels.multiply_by_levels(*self.levels, self.radius, x, start, stop, out)

        in_parallel(multiply, len(x), 20 * x.size)
        return out

    def forward(self, x: Array) -> Array:
        out = self._multiply(x)
        out *= self.scale

        def gather(start: int, stop: int) -> None:
            kernels.gather_rows(*self._rows(start, stop), x.ravel(), out.ravel())

        in_parallel(gather, len(self.grown), len(self.values))
        return out.astype(x.dtype, copy=False)

    def transpose(self, y: Array) -> Array:
        # The rows are always cut in two, so the order of the sums does not depend on the threads.
        outs = [self._multiply(y * self.scale), np.zeros(y.shape)]
        cuts = [0, len(self.grown) // 2, len(self.grown)]

        def scatter(start: int, stop: int) -> None:
            for half in range(start, stop):
                rows = self._rows(cuts[half], cuts[half + 1])
                kernels.scatter_rows(*rows, y.ravel(), outs[half].ravel())

        in_parallel(scatter, 2, len(self.values))
        return (outs[0] + outs[1]).astype(y.dtype, copy=False)
