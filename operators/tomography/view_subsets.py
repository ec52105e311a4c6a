"""Split the views of any linear operator into ordered subsets."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeAlias

import numpy as np
import odl
from odl.applications import tomo

from odlrecon.operators.algebra.base import LinearArrayOperator
from odlrecon.operators.algebra.expressions import apply, apply_transpose
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.types import Array, Operator
from odlrecon.operators.support.validation import whole
from odlrecon.operators.tomography.forward_model import ForwardModel, factorize, is_fourier
from odlrecon.operators.tomography.geometry import with_views

ViewSubset: TypeAlias = slice | Array
"""Some views: a slice, or rising indices."""

_MOST_IMBALANCE = 1.25  # between the subsets of every n-th view, or else the views are dealt anew
_RATIO_OF_KINDS = 4  # views within this factor of each other count as equally strong


def spread_order(count: int) -> Array:
    """An order of ``range(count)`` in which each item is far from the last few (golden section)."""
    positions = np.arange(count) * (5**0.5 - 1) / 2 % 1
    return np.argsort(np.argsort(positions))


def interleaved(views: int, n_subsets: int, name: str = "n_subsets") -> list[slice]:
    """Subsets that use each view once, in a well-spread order."""
    if whole(n_subsets, name) > views:
        raise InputError(f"{name} is {n_subsets}, but there are only {views} views.")
    return [slice(int(first), None, n_subsets) for first in spread_order(n_subsets)]


def view_strengths(A: Operator, weights: Array | None) -> Array:
    """How much each view counts in a data term: the sum of its weights, with the gains of ``A``."""
    parts = factorize(A)
    strengths = np.square(1.0 if parts is None else parts.gains) * (
        1 if weights is None else weights
    )
    if np.ndim(strengths) == 0:
        return np.ones(layout(A.range).shape[0])
    return strengths.reshape(len(strengths), -1).sum(axis=1, dtype=np.float64)


def balanced_subsets(strengths: list[Array], n_subsets: int) -> list[list[ViewSubset]]:
    """For each data term, subsets of its views that count about equally.

    Views that do not count are left out, and there are no more subsets than views that count.
    """
    for views in strengths:
        interleaved(len(views), n_subsets)  # checks the number
    n_subsets = min(n_subsets, *(int(np.count_nonzero(views)) or 1 for views in strengths))
    return [_balanced(views, n_subsets) for views in strengths]


def _balanced(strengths: Array, n_subsets: int) -> list[ViewSubset]:
    subsets: list[ViewSubset] = [*interleaved(len(strengths), n_subsets)]
    means = [strengths[views].mean() for views in subsets]
    if n_subsets == 1 or (strengths.all() and max(means) <= _MOST_IMBALANCE * min(means)):
        return subsets
    # Deal the views out like cards: the strong ones first, and each kind in order of angle.
    used = np.flatnonzero(strengths)
    kinds = np.floor(np.log(strengths.max() / strengths[used]) / np.log(_RATIO_OF_KINDS))
    deck = used[np.argsort(kinds, kind="stable")]
    return [np.sort(deck[first::n_subsets]) for first in spread_order(n_subsets)]


def holds_projector(A: Operator) -> bool:
    return factorize(A) is not None


def splits_cheaply(A: Operator) -> bool:
    """Whether some views of ``A`` can be computed without computing all of them."""
    parts = _splittable_parts(A)
    return parts is not None and not is_fourier(parts.projector)


def _splittable_parts(A: Operator) -> ForwardModel | None:
    parts = factorize(A)
    if parts is None or parts.after is not None:
        return None
    inner = parts.projector
    on_one_axis = isinstance(inner, tomo.RayTransform) and inner.geometry.motion_partition.ndim == 1
    return parts if hasattr(inner, "subset") or on_one_axis else None


def restricted(A: Operator, views: ViewSubset) -> Operator:
    """The operator that gives ``A(x)[views]``."""
    index = np.arange(layout(A.range).shape[0])[views]
    if len(index) == layout(A.range).shape[0]:
        return A
    parts = _splittable_parts(A)
    if parts is None and not A.is_linear:
        raise InputError("A nonlinear model cannot be split into subsets. Leave n_subsets out.")
    if parts is None:
        return _Rows(A, views)
    inner = parts.projector
    if hasattr(inner, "subset"):
        subset = inner.subset(views)
    else:
        geometry = with_views(inner.geometry, index)
        subset = tomo.RayTransform(inner.domain, geometry, impl=inner._impl_type)
    gains = parts.gains[views] if isinstance(parts.gains, np.ndarray) else parts.gains
    return replace(parts, projector=subset, gains=gains).operator()


class _Rows(LinearArrayOperator):
    """Applies the whole operator, and keeps some entries of its first axis."""

    def __init__(self, operator: Operator, views: ViewSubset) -> None:
        (count, *rest), dtype = layout(operator.range)
        shape = (len(np.arange(count)[views]), *rest)
        super().__init__(operator.domain, odl.rn(shape, dtype=dtype.name))
        self.operator = operator
        self.views = views

    def _apply(self, x: Array) -> Array:
        return apply(self.operator, x)[self.views].copy()

    def _apply_transpose(self, y: Array) -> Array:
        full = np.zeros(layout(self.operator.range).shape, y.dtype)
        full[self.views] = y
        return apply_transpose(self.operator, full)


def used_views(weights: Array | None, count: int) -> Array:
    """The indices of the views that have a ray of some weight."""
    if weights is None:
        return np.arange(count)
    return np.flatnonzero(weights.reshape(count, -1).any(axis=1))


def spread_views(weights: Array | None, count: int, most: int) -> Array:
    """At most so many of the used views, evenly spread from the first to the last."""
    views = used_views(weights, count)
    if len(views) <= most:
        return views
    return views[np.linspace(0, len(views) - 1, most).round().astype(int)]


def with_merged_cells(A: Operator, weights: Array | None) -> tuple[Operator, Array] | None:
    """An operator with fewer cells and its weights, with nearly the same AᵀWA. None if there is none."""
    parts = _splittable_parts(A)
    merged = None if parts is None else getattr(parts.projector, "_merged", None)
    if parts is None or merged is None:
        return None
    projector, run = merged
    columns = projector.range.shape[1]
    of_rays = np.broadcast_to(
        np.square(parts.gains) * (1 if weights is None else weights), A.range.shape
    )
    sums = sum(of_rays[:, first : columns * run : run] for first in range(run))
    if not np.any(sums):
        return None
    return replace(parts, projector=projector, gains=1.0).operator(), np.asarray(
        sums, A.range.dtype
    )
