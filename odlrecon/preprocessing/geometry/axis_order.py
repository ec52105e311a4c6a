"""Which axis of an array counts the views, which the columns, and which the rows.

Each test rejects some orders, and only in the kinds of scan for which it holds. The surest come
first. The usual order stands if it is left at the end.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from odlrecon.operators.support.types import Array
from odlrecon.preprocessing.geometry.readings_of_axes import (
    CLEARLY,
    Order,
    Reading,
    cleaned,
    ranks_of,
)

_FEWEST_COLUMNS = 8
_GROSS = 0.3  # a change of mass that attenuation and truncation seldom reach
_KEPT = 0.02  # of all that moves. A smaller change of mass is no chance.
_MAGNIFIED = 0.07  # the same, for what a fan or a cone changes at most
_ATTENUATED = 0.6  # the same for emission
_MORE_PATTERNS = 1.2
_POOR_FIT = 0.45  # as the share that an arc leaves unexplained
_GOOD_FIT = 0.03


class FoundOrder(NamedTuple):
    """The likeliest order, whether the data reject all others, and one of those that matters."""

    order: Order
    is_decided: bool
    rival: Order | None


class Known(NamedTuple):
    """What the user or the file has said about the scan."""

    is_emission: bool
    is_intensity: bool | None
    is_divergent: bool
    arc: float | None


def find_order(sample: Array, steps: list[int], orders: list[Order], known: Known) -> FoundOrder:
    """Choose among the orders of an array, from one entry in ``steps``. The usual one comes first."""
    wide = [order for order in orders if sample.shape[order[-1]] >= _FEWEST_COLUMNS]
    possible = [order for order in wide if sample.shape[order[0]] > 3]
    if len(possible) < 2 or sample.min() == sample.max():
        return FoundOrder((possible or orders)[0], False, None)
    values, noise = cleaned(sample, False if known.is_emission else known.is_intensity)
    left = [Reading(values, noise, order, is_emission=known.is_emission) for order in possible]
    leeway = _ATTENUATED if known.is_emission else _MAGNIFIED if known.is_divergent else 0
    tests: list[Callable[[list[Reading]], list[Reading]]] = [
        _by_shadow,
        lambda left: [each for each in left if not each.is_lopsided],
        partial(_by_mass, _loses_the_object),
        partial(_by_mass, partial(_loses_mass_it_holds, leeway)),
        partial(_by_mass, _other_moves_and_keeps_mass),
        partial(_by_patterns, values, noise),
        partial(_by_mass, _only_trades_columns),
        lambda left: [each for each in left if each.is_whole and each.most_change < _GROSS],
        partial(_by_turning, known.arc),
    ]
    for test in tests:
        if len(left) > 1:
            left = test(left) or left
    if left[0].order != orders[0]:
        left.sort(key=lambda each: (each.order[0] != 0, each.most_change))
    best, *others = left
    rivals = (other.order for other in others if not best.shows_the_same(other, steps))
    return FoundOrder(best.order, not others, next(rivals, None))


def _by_shadow(left: list[Reading]) -> list[Reading]:
    """A view varies along its columns. Thin details look like noise, so the others count too."""
    most = max(each.shadow for each in left)
    return [each for each in left if each.has_shadow or each.shadow > most / 20]


def _by_mass(holds: Callable[[Reading, Reading], bool], left: list[Reading]) -> list[Reading]:
    """Reject each order whose mass changes clearly more than another's, where that test holds."""
    return [a for a in left if not any(a.changes_more_than(b) and holds(a, b) for b in left)]


def _loses_the_object(own: Reading, other: Reading) -> bool:
    """Every view of any scan sees the object, and the outer columns or rows often do not."""
    return own.least_change > _GROSS and other.most_change < 2 * _GROSS


def _loses_mass_it_holds(leeway: float, own: Reading, other: Reading) -> bool:
    """A whole shadow changes its mass only by the leeway that this kind of scan has."""
    is_alike = other.motion > own.motion / CLEARLY
    return own.is_whole and other.is_whole and (own.least_change > leeway * own.motion or is_alike)


def _other_moves_and_keeps_mass(own: Reading, other: Reading) -> bool:
    return other.most_change < _KEPT * other.motion and own.least_change > _MAGNIFIED * own.motion


def _only_trades_columns(own: Reading, other: Reading) -> bool:
    """Even cut or attenuated views keep their mass best along the true columns.

    That does not tell the views from the rows, since all rows may be alike.
    """
    shares_an_axis = own.order[0] == other.order[0] or own.order[1:-1] == other.order[1:-1]
    return shares_an_axis and own.order[-1] != other.order[-1] and other.most_change < 2 * _GROSS


def _by_patterns(values: Array, noise: Array, left: list[Reading]) -> list[Reading]:
    """Where every shadow is cut off, the rows are the axis that needs the fewest patterns."""
    if (
        values.ndim < 3
        or any(each.is_whole for each in left)
        or not (ranks := ranks_of(values, noise))
    ):
        return left
    lowest = min(ranks[each.order[1]] for each in left)

    def passes(order: Order) -> bool:
        # The first axis counts the views far more often than the rows.
        is_usual = order[0] == 0 and ranks[0] == lowest
        return ranks[order[1]] < (CLEARLY if is_usual else _MORE_PATTERNS) * lowest

    return [each for each in left if passes(each.order)]


def _by_turning(arc: float | None, left: list[Reading]) -> list[Reading]:
    """Views that fit a turn prove more than views that stand still, or that fit none."""
    if len(left[0].order) == 2:
        return [each for each in left if each.closes]
    is_full = arc is None or abs(arc) > 1.9 * np.pi
    misfits = {each: each.misfit(arc or 2 * np.pi) for each in left}
    limit = math.inf if arc is None else _POOR_FIT
    if is_full and any(misfit < _GOOD_FIT for misfit in misfits.values()):
        limit = _POOR_FIT / 2
    left = [each for each in left if not misfits[each] > limit] or left
    turning = [each for each in left if each.may_turn and misfits[each] < _POOR_FIT]
    most = max((each.motion for each in turning), default=0)
    # The rows of a hollow ball pass for a part of a turn, so that is too little against the usual order.
    is_sure = is_full or any(each.order[0] == 0 for each in turning)
    return [each for each in left if each.motion > is_sure * most / 3]
