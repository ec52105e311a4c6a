"""Total variation between pixels whose patches look alike in a guide image."""

from __future__ import annotations

import itertools

import numpy as np

from odlrecon.operators.algebra.base import LinearArrayOperator
from odlrecon.operators.filters.image_noise import image_noise
from odlrecon.operators.filters.neighbours import pairs_along
from odlrecon.operators.functionals.potentials import Potential
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.support.arrays import array_in, as_array, space_of
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import is_plain, layout
from odlrecon.operators.support.types import Array, ArrayLike, Space
from odlrecon.operators.support.validation import positive, whole
from odlrecon.operators.tomography.geometry import image_space

_NEARER = 0.02  # of h², for each pixel of distance. Among equal patches, the nearest are chosen.
_LEAST_H = 0.003  # of the guide's range


class NonLocalTV(TotalVariation):
    """The non-local total variation ``Σⱼ sqrt(Σₖ wⱼₖ (xⱼ − xₖ)² + eps)``.

    Each pixel j is compared with the pixels k nearby whose patches in the guide are most like its
    own (Gilboa and Osher 2008, Multiscale Model. Simul. 7, 1005). So it smooths along the guide's
    edges and textures, and not across them. ``wⱼₖ`` is proportional to ``exp(−d² / h²)``, where d is
    the RMS difference of the two patches. Each pixel's weights add up to the number of axes, so that
    noise costs about as much as in `TotalVariation`.

    Parameters
    ----------
    guide : array-like
        An image with the same structure, in any unit: another scan, or a first reconstruction.
    space : Space, optional
        The space of the images, such as ``A.domain``. The default is the guide's own, if it is a
        result or an ODL element. Otherwise it is ``image_space(guide.shape)``.
    neighbours : int, default 8
        How many similar pixels each pixel is compared with.
    window : int, optional
        The width in pixels of the region in which they are sought. It must be odd. The default is
        11, or 5 in a volume.
    patch : int, default 3
        The width of a patch in pixels. It must be odd.
    h : float, optional
        The difference of patches that still counts as similar, in the guide's unit. The default is
        twice the guide's noise, but at least 0.3 % of its range.
    eps : float, optional
        Rounds off the corner at zero, as in `TotalVariation`.
    potential : Potential, optional
        The cost of each pixel's root, as in `TotalVariation`. The default is the root itself.

    Examples
    --------
    >>> stripes = np.tile([0.0, 0.0, 1.0, 1.0], (12, 3))
    >>> space = orc.image_space(stripes.shape)
    >>> orc.NonLocalTV(stripes, eps=0)(5 * stripes), orc.TotalVariation(space, eps=0)(5 * stripes)
    (0.0, 300.0)
    """

    symbol = "NLTV"

    def __init__(
        self,
        guide: ArrayLike,
        *,
        space: Space | None = None,
        neighbours: int = 8,
        window: int | None = None,
        patch: int = 3,
        h: float | None = None,
        eps: float | None = None,
        potential: Potential | None = None,
    ) -> None:
        if space is None:
            space = space_of(guide) or image_space(as_array(guide, "guide").shape)
        if not is_plain(space):
            raise InputError("NonLocalTV is for one real image. Compose it with each unknown.")
        super().__init__(space, eps=eps, potential=potential)
        values = array_in(space, guide, "guide", dtype=np.float64)
        if h is None:
            h = max(2 * image_noise(values), _LEAST_H * float(np.ptp(values))) or 1.0
        self.h = positive(h, "h")
        window = _odd((11 if space.ndim < 3 else 5) if window is None else window, "window")
        if whole(neighbours, "neighbours") >= window**space.ndim:
            raise InputError(
                f"A window of {window} holds too few pixels for {neighbours} neighbours. Widen it."
            )
        others, distances = _most_alike(values / self.h, neighbours, window, _odd(patch, "patch"))
        weights = np.exp(np.nan_to_num(distances.min(axis=0) - distances, nan=0, neginf=-np.inf))
        self._field = _FarDifferences(
            space, others, np.sqrt(space.ndim * weights / weights.sum(axis=0))
        )
        self._is_plain = False


def _odd(size: int, name: str) -> int:
    if whole(size, name) % 2 == 0:
        raise InputError(f"{name} must be odd, so that it has a middle pixel, not {size}.")
    return size


def _most_alike(guide: Array, count: int, window: int, patch: int) -> tuple[Array, Array]:
    """For each pixel, the flat indices of the most similar ones, and their squared distances."""
    from scipy.ndimage import uniform_filter

    numbers = np.arange(guide.size).reshape(guide.shape)
    others = np.tile(numbers, (count,) + (1,) * guide.ndim)
    distances = np.full(others.shape, np.inf, np.float32)
    reaches = (min(window // 2, size - 1) for size in guide.shape)
    for offset in filter(any, itertools.product(*(range(-n, n + 1) for n in reaches))):
        here, there, length = pairs_along(offset, guide.shape)
        found = uniform_filter((guide[here] - guide[there]) ** 2, patch) + _NEARER * length
        _keep_nearest(distances[:, *here], others[:, *here], found, numbers[there])
    return others, distances


def _keep_nearest(distances: Array, others: Array, found: Array, numbers: Array) -> None:
    """Replace the worst of each pixel's neighbours in place, where the new one is closer."""
    where = np.nonzero(found < distances.max(axis=0))
    worst = np.moveaxis(distances, 0, -1)[where].argmax(axis=-1)
    distances[worst, *where], others[worst, *where] = found[where], numbers[where]


class _FarDifferences(LinearArrayOperator):
    """Each pixel minus some others, times factors."""

    def __init__(self, space: Space, others: Array, factors: Array) -> None:
        super().__init__(space, space ** len(others))
        self._others = others
        self._factors = factors.astype(layout(space).dtype)

    def _apply(self, x: Array) -> Array:
        return self._factors * (x - x.take(self._others))

    def _apply_transpose(self, y: Array) -> Array:
        pulls = self._factors * y
        on_others = np.bincount(self._others.ravel(), pulls.ravel(), pulls[0].size)
        return pulls.sum(axis=0) - on_others.reshape(y.shape[1:]).astype(y.dtype)
