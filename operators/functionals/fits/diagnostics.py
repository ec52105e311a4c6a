"""Signs in the data that a finished image is wrong. Each function gives a message, or None."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.algebra.expressions import apply, apply_transpose
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.support.arrays import dot, weighted
from odlrecon.operators.support.layouts import is_plain
from odlrecon.operators.support.linear_systems import conjugate_gradients
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.typical import typical_value
from odlrecon.operators.tomography.extent.overflow import find_overflow
from odlrecon.operators.tomography.forward_model import pixel_path
from odlrecon.operators.tomography.view_subsets import restricted, spread_views

_PILE_UP = 1.1  # how much brighter a face of the grid must be than the planes behind it
_PILE_UP_IF_BLURRED = 1.2  # undoing a blur also rings at a face, most of all in smoothed data
_FIT_VIEWS = 64
_FIT_STEPS = 6

_NEGATIVE_MEAN = 0.02  # of the largest count
# For negative values.
_VIEWS = (8, 24)  # the fewest and the most that are looked at. Within that, one in eight is.
_NOISE_REACH = 6  # standard deviations
_ERASED_DEPTH = 0.15  # of the image's typical value
_ERASED_SHARE = 0.28  # of the misfit
_ERASED_RAYS = 30  # a step can fit the noise of a few rays, but not of so many
_ERASED_ENERGY = 2e-4  # of the data's own sum of squares


def matter_outside(term: DataTerm, image: Array) -> str | None:
    """The object exceeds the grid, so the image holds what lies outside."""
    model = term.model
    if term.is_enclosed or model is None or term.findings is None:
        return None
    overflow = find_overflow(model.projector, term.findings)
    if overflow is None:
        return None
    has_other_blur = model.parts.after is not None  # which widens the shadow
    if has_other_blur or not overflow.certain:
        is_blurred = has_other_blur or getattr(model.projector, "collimator", None) is not None
        limit = _PILE_UP_IF_BLURRED if is_blurred else _PILE_UP
        if overflow.pile_up(_closer_to_data(term, image)) < limit:
            return None
    verb = "show" if overflow.certain else "suggest"
    return (
        f"The data {verb} matter outside the image grid, which makes the image too bright, most of "
        "all at its border. Use reconstruct(data, penalty), which allows for it. Or solve with "
        "B = enclosing(A, y) in place of A, and crop with resample(result, A.domain)."
    )


def _closer_to_data(term: DataTerm, image: Array) -> Array:
    """The image after a few steps of plain least squares, which a strong penalty cannot flatten."""
    y, weights = term.measured
    views = spread_views(weights, len(y), _FIT_VIEWS)
    used = None if weights is None else weights[views] > 0
    A = restricted(term.operator, views)
    gradient = apply_transpose(A, weighted(apply(A, image) - y[views], used))

    def normal(v: Array) -> Array:
        return apply_transpose(A, weighted(apply(A, v), used))

    return image - conjugate_gradients(normal, gradient, tol=0, n_iter=_FIT_STEPS)[0]


def negative_means(term: DataTerm, image: Array) -> str | None:
    """Without a lower bound, the likelihood of an empty bin falls without end."""
    if not isinstance(term, PoissonLikelihood) or image.min() >= 0:
        return None
    means = apply(term.operator, image) + term.background
    if means.min() > -_NEGATIVE_MEAN * term.counts.max():
        return None
    return (
        "The image predicts negative counts, for which the likelihood has no meaning. Keep "
        "bounds=(0, None), or use pdhg, which keeps the predicted counts positive."
    )


def has_negative_data(term: DataTerm) -> bool:
    """Whether some measured value is further below zero than noise would put it."""
    y, weights = term.measured
    lowest = np.min(y if weights is None else y * np.sqrt(weights))
    return bool(lowest < 0 and lowest < -_NOISE_REACH * term.noise.overall)


def negative_values(term: DataTerm, image: Array, held: Array) -> str | None:
    """The data ask for negative values in the pixels that a lower bound of zero has ``held``.

    Those pixels are let go for one smooth step down the misfit of a few views. Noise and small
    offsets make that step shallow, or useless.
    """
    from scipy.ndimage import uniform_filter

    is_one_scan = is_plain(term.domain) and is_plain(term.operator.range)
    if isinstance(term, PoissonLikelihood) or not is_one_scan or not held.any():
        return None
    y, all_weights = term.measured
    if term.model is None:
        # Finding out whether the operator is a scan takes several projections. So ask the data first.
        plainly_negative = y.min() < -_ERASED_DEPTH * y.max()
        if not plainly_negative or pixel_path(term.operator) is None:
            return None
    count = len(y)
    views = spread_views(all_weights, count, int(np.clip(count // 8, *_VIEWS)))
    A = restricted(term.operator, views)
    weights = 1 if all_weights is None else all_weights[views]
    residual = apply(A, image) - y[views]
    gradient = apply_transpose(A, weights * residual)
    direction = held * np.maximum(uniform_filter(held * gradient, 3), 0)
    change = apply(A, direction)
    slope = dot(gradient, direction)
    if slope <= 0:
        return None
    step = slope / dot(change, weights * change)
    depth = step * float(direction.max())
    gain = step * slope  # by which the step lowers the sum of squares
    least_gain = max(
        max(_ERASED_SHARE, _ERASED_RAYS / np.count_nonzero(weights * change))
        * dot(residual, weights * residual),
        _ERASED_ENERGY * dot(y[views], weights * y[views]),
    )
    if depth < _ERASED_DEPTH * typical_value(image) or gain < least_gain:
        return None
    return (
        "The data show negative values, which the lower bound of zero has erased. If the object "
        "has them, as in a phase or a difference scan, pass bounds=None (--bounds none). If not, "
        "check the sign of the data and their level in air."
    )
