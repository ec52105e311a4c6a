"""Find the arc that evenly spread views cover, and test the angles that a user or a file gives."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array
from odlrecon.preprocessing.consistency import Consistency, FanAngle, Fit

_DECISIVE = 20  # a difference of scores, which are logarithms of likelihoods
_CONTRADICTION = 40  # the same, against angles that someone has stated
_LIKELIER_OPEN = 2  # in favour of a scan that does not repeat its first view
_UNSURE = (-2, 6)  # such a score for a repeated view may be chance
_NOTABLE_STEP = math.radians(0.5)
_SPARSE = math.radians(6)
_STRETCH = 1.1  # arcs that differ by less are not told apart in a warning
_SMALL_STRETCH = 1.03  # from a half or a full turn to the first other arc that is tried
_WIDEST = 4.4 * np.pi
_NARROWEST = 0.3 * np.pi
OTHER_WAY = (
    "The views match better if the scan turned the other way. Try negating the angles, as in "
    "--arc=-360."
)
_FAN = "The data fit a full turn of a fan beam. Give --source-origin and --source-detector."


class Undecided(Exception):
    """The data do not decide the arc. The argument says why."""


def find_angles(sinogram: Array, fan_angle: FanAngle, axis: float | None) -> Array:
    """The angles of a half or a full turn from zero, with or without its end point."""
    views = len(sinogram)
    quick = Consistency(sinogram, fan_angle, quick=True)
    if quick.is_round:
        raise Undecided(
            "All views look alike, as for a round object at the centre, so any arc fits."
        )
    pairs = {}  # the fits without the end point, and with it
    for arc in _usual_arcs(fan_angle):
        without = quick.fit(_even(arc, views), axis)
        is_sparse = abs(arc) / views > _SPARSE  # one view more or less then matters much
        pairs[arc] = (
            without,
            quick.fit(np.linspace(0, arc, views), axis, None if is_sparse else without),
        )
    fits = {arc: max(pair) for arc, pair in pairs.items()}
    second, arc = sorted(fits, key=fits.__getitem__)[-2:]
    fit = fits[arc]
    if fan_angle is None and arc == np.pi and _is_fan(sinogram, quick, fit, axis):
        raise Undecided(_FAN)
    if _best_arc_near(quick, views, arc, fit, axis) != arc:
        raise Undecided("Another arc fits the data better than a half or a full turn.")
    if quick.is_poor(fit):
        raise Undecided("The data fit neither a half nor a full turn.")
    if fit.score - fits[second].score < _DECISIVE:
        raise Undecided(f"The data fit {_degrees(arc)} and {_degrees(second)} about equally well.")

    closed = np.linspace(0, arc, views)
    open_fit, closed_fit = pairs[arc]
    if abs(closed_fit.score - open_fit.score) < _DECISIVE:
        fine = Consistency(sinogram, fan_angle)
        open_fit, closed_fit = (
            fine.fit(each, axis, open_fit) for each in (_even(arc, views), closed)
        )
    evidence = closed_fit.score - open_fit.score
    if abs(evidence) < _DECISIVE:
        evidence += _last_view_repeats(sinogram, abs(arc), max(open_fit, closed_fit))
    repeats = evidence > _LIKELIER_OPEN
    if _UNSURE[0] < evidence < _UNSURE[1] and abs(arc) / views > _NOTABLE_STEP:
        warn(
            f"The views cover {_degrees(arc)}, and the last one is taken {'' if repeats else 'not '}to "
            "repeat the first. The data hardly decide that, so give --angles or --arc if you know."
        )
    return np.linspace(0, arc, views, endpoint=repeats)


def warning_about(
    sinogram: Array, angles: Array, fan_angle: FanAngle, axis: float | None
) -> str | None:
    """A message if the data contradict these angles, which are in the order of the views."""
    views = len(angles)
    steps = np.diff(angles)
    is_even = views > 2 and np.ptp(steps) < 0.2 * abs(steps.mean()) and np.ptp(angles) < _WIDEST
    order = np.arange(views) if is_even else np.argsort(angles % (2 * np.pi))
    quick = Consistency(sinogram[order], fan_angle, quick=True)
    if quick.is_round:
        return None
    fit = quick.fit(angles[order], axis)
    if axis is not None and quick.is_poor(fit):  # it may be the axis that is wrong
        return warning_about(sinogram, angles, fan_angle, None)
    if fan_angle is not None:
        reverse = quick.fit(-angles[order], axis, fit)
        if reverse.score > fit.score + _CONTRADICTION:
            return OTHER_WAY
    if is_even:
        stated = float(steps.mean() * views)
        rivals = [math.copysign(arc, stated) for arc in (np.pi, 2 * np.pi)]
        rivals = [arc for arc in rivals if abs(math.log(arc / stated)) > math.log(_STRETCH)]
        for arc in rivals:
            rival = quick.fit(_even(arc, views), axis)
            # The score leans towards short arcs, so a shorter one must also fit much more closely.
            is_closer = rival.unexplained < fit.unexplained / 3 and not quick.is_close(fit)
            is_credible = (is_closer or abs(arc) > abs(stated)) and not quick.is_poor(rival)
            if is_credible and rival.score > fit.score + _CONTRADICTION:
                if (
                    fan_angle is None
                    and abs(arc) == np.pi
                    and _is_fan(sinogram, quick, rival, axis)
                ):
                    return _FAN
                best = _degrees(_best_arc_near(quick, views, arc, rival, axis))
                return (
                    f"The data contradict an arc of {_degrees(stated)}, and fit {best}. Try "
                    f"--arc={best[:-1]}."
                )
    if quick.is_poor(fit):
        return (
            "The views do not fit their angles. Check the angles and their order, the order of the "
            "axes (--axes), and that the object kept still."
        )
    return None


def best_order(sinogram: Array, angles: Array, fan_angle: FanAngle, orders: list[Array]) -> int:
    """Which order of the views fits the angles best. The first wins unless it is clearly worse."""
    rising = np.argsort(angles % (2 * np.pi))
    misfits = [
        Consistency(sinogram[order][rising], fan_angle, quick=True).fit(angles[rising]).unexplained
        for order in orders
    ]
    return int(np.argmin(np.array(misfits) * [0.2, *[1] * (len(orders) - 1)]))


def _is_fan(sinogram: Array, quick: Consistency, half_turn: Fit, axis: float | None) -> bool:
    """Whether a full turn of some fan beam fits better than this half turn of a parallel beam."""
    if quick.is_close(half_turn):
        return False
    views, columns = sinogram.shape
    for distance in (columns, 2.5 * columns):
        score = Consistency(sinogram, partial(_flat_fan, distance), quick=True)
        fits = (score.fit(_even(arc, views), axis) for arc in (2 * np.pi, -2 * np.pi))
        if any(fit.score > half_turn.score + _DECISIVE for fit in fits):
            return True
    return False


def _flat_fan(distance: float, columns: Array) -> Array:
    return np.arctan(columns / distance)


def _usual_arcs(fan_angle: FanAngle) -> list[float]:
    """A parallel scan that turns the other way only gives the mirror image, so no data can tell."""
    arcs = [np.pi, 2 * np.pi]
    return arcs if fan_angle is None else [*arcs, -np.pi, -2 * np.pi]


def _even(arc: float, views: int) -> Array:
    return np.arange(views) * (arc / views)


def _degrees(arc: float) -> str:
    return f"{math.degrees(arc):.0f}°"


def _best_arc_near(
    quick: Consistency, views: int, arc: float, fit: Fit, axis: float | None
) -> float:
    """Stretch or shrink the arc while that helps. It is returned as it is unless that helps clearly."""
    if quick.is_close(fit, allowance=0):
        return arc
    best_arc, best = arc, fit
    for first_factor in (_SMALL_STRETCH + 1 / views, 1 / _SMALL_STRETCH):
        tried_arc, tried, factor = arc, fit, first_factor
        while _NARROWEST < abs(tried_arc * factor) < _WIDEST:
            before = tried
            tried_arc *= factor
            factor **= 1.3  # ever longer steps
            tried = quick.fit(_even(tried_arc, views), axis, before)
            if tried.unexplained >= before.unexplained:
                break
            if tried.unexplained < best.unexplained:
                best_arc, best = tried_arc, tried
    is_better = best.unexplained < fit.unexplained / 3 and best.score > fit.score + _DECISIVE
    return best_arc if is_better else arc


def _last_view_repeats(sinogram: Array, arc: float, fit: Fit) -> float:
    """The score in favour of that, from the fine detail that close views have in common."""
    from scipy.ndimage import gaussian_filter1d, shift

    count = int(np.clip(len(sinogram) * math.radians(3) / arc, 1, len(sinogram) // 4))
    ends = gaussian_filter1d(sinogram[[0, count, -1 - count, -1]].astype(np.float64), 1, axis=1)
    spread = 0.0
    if arc < 1.5 * np.pi:
        move = 2 * fit.axis - (sinogram.shape[1] - 1)
        ends[:2] = shift(ends[:2, ::-1], (0, move), mode="nearest")
        ends = ends[:, max(math.ceil(move), 0) : sinogram.shape[1] + min(math.floor(move), 0)]
        spread = max(fit.spread, 0.02)
    first, later, earlier, last = ends
    step = (later - earlier) / (2 * count + 0.5)  # the change from one view to the next
    if len(step) < 8 or not step.any():
        return 0.0
    # Errors of the axis, in units of its spread. They shift the mirrored view.
    errors = np.linspace(-3, 3, 25)
    misses = first - last + np.outer(2 * spread * errors, np.gradient(last))
    repeated, distinct = (
        np.max(
            -len(step) / 7 * np.log(np.var(misses - gap * step, axis=1) + 1e-300) - errors**2 / 2
        )
        for gap in (0, 1)  # after smoothing, about two columns in seven are independent
    )
    return float(repeated - distinct)
