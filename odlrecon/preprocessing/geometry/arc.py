"""Find the arc that evenly spread views cover, and test the angles that a user or a file gives."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array
from odlrecon.preprocessing.geometry.consistency import Consistency, Fit
from odlrecon.preprocessing.geometry.evidence import Evidence

_DECISIVE = 20  # a difference of scores, which are logarithms of likelihoods
_CONTRADICTION = 40  # the same, against angles that someone has stated
_LIKELIER = 2  # in favour of what is usual: an open arc, and a turn counter-clockwise
_CHANCE = 6  # a smaller difference may be chance
_LEAN = (170, 25)  # of the score towards shorter arcs, for a factor of e: at most and at least
_FAR_BELOW = 40  # a search ends when the score has fallen so far
_BAD = 0.01  # as the share of the views' changes that is left unexplained
_SPARSE = math.radians(6)
_STRETCH = 1.1  # arcs that differ by less are not told apart in a warning
_SAME_ARC = 0.02  # a relative difference that is not worth a warning
_SMALL_STRETCH = 1.03  # from a half or a full turn to the first other arc that is tried
_WIDEST = 4.4 * np.pi
_NARROWEST = 0.3 * np.pi
_SAME_PICTURE = 0.03  # a relative change
OTHER_WAY = (
    "The views match better if the scan turned the other way. Try negating the angles, as in "
    "--arc=-360."
)
_FAN = "The data fit a full turn of a fan beam. Give --source-origin and --source-detector."


class Undecided(Exception):
    """The data do not decide the arc. The argument says why."""


def find_angles(evidence: Evidence) -> tuple[Array, bool]:
    """The angles of a half or a full turn from zero, and whether the data decide them."""
    if evidence.quick.is_round:
        raise Undecided(
            "All views look alike, as for a round object at the centre, so any arc fits."
        )
    arc, pair = _best_turn(evidence)
    fit = max(pair)
    if evidence.fan_angle is None and arc == np.pi and _is_fan(evidence, fit):
        raise Undecided(_FAN)
    other, rival = _best_other_arc(evidence, arc, fit)
    margin = fit.score - _merit(rival, other / arc)
    is_unusual = evidence.fan_angle is not None and abs(arc) == np.pi  # a short scan is likelier
    if margin < (_DECISIVE if is_unusual else -_CHANCE):
        how = "better than" if margin < -_CHANCE else "as well as"
        raise Undecided(f"An arc of about {_degrees(other)} fits the data {how} {_degrees(arc)}.")
    if evidence.quick.is_poor(fit):
        raise Undecided("The data fit neither a half nor a full turn.")
    views = len(evidence.sound)
    # The likelier the usual arc is, the more the picture must depend on it.
    risk = evidence.change_of_picture(views * (other / arc - 1)) / (
        1 + math.exp(min(margin, 50) / 2)
    )
    if risk > _SAME_PICTURE:
        warn(
            f"The views are taken to cover {_degrees(arc)}, but {_degrees(other)} fits them as "
            "well. Give --arc or --angles if you know."
        )
    elif arc == np.pi and margin < _DECISIVE and evidence.misses_mirror(fit):
        warn(
            "The views are taken to cover 180°, but the last one does not mirror the first. Give "
            "--arc or --angles if you know."
        )
    return np.linspace(0, arc, views, endpoint=_repeats(evidence, arc, *pair)), margin > _CHANCE


def _best_turn(evidence: Evidence) -> tuple[float, tuple[Fit, Fit]]:
    """A half or a full turn, with its fits without and with the end point.

    A parallel scan that turns the other way only gives the mirror image, so no data can tell.
    """
    arcs = [np.pi, 2 * np.pi]
    if evidence.fan_angle is not None:
        arcs = [sign * arc for arc in arcs[evidence.closes :] for sign in (1, -1)]
    pairs = {}
    for arc in arcs:
        without = evidence.fit(arc)
        is_sparse = abs(arc) / len(evidence.sound) > _SPARSE  # one view more or less matters much
        pairs[arc] = without, evidence.fit(arc, None if is_sparse else without, repeats=True)
    scores = {arc: max(pair).score + _LIKELIER * (arc > 0) for arc, pair in pairs.items()}
    best = max(scores, key=scores.__getitem__)
    for arc, score in scores.items():
        if abs(arc) != abs(best) and scores[best] - score < _DECISIVE:
            if evidence.fan_angle is None and _is_fan(evidence, max(pairs[best])):
                raise Undecided(_FAN)
            raise Undecided(
                f"The data fit {_degrees(best)} and {_degrees(arc)} about equally well."
            )
    return best, pairs[best]


def _repeats(evidence: Evidence, arc: float, open_fit: Fit, closed_fit: Fit) -> bool:
    """Whether the last view repeats the first. It warns if that is in doubt, and matters."""
    if abs(closed_fit.score - open_fit.score) < _DECISIVE:
        fine = Consistency(evidence.sinogram, evidence.fan_angle)
        open_fit, closed_fit = (
            fine.fit(evidence.even(arc, repeats=each), evidence.axis, open_fit)
            for each in (False, True)
        )
    score = closed_fit.score - open_fit.score
    if abs(score) < _DECISIVE and evidence.sound[[0, -1]].all():
        score += _last_view_repeats(evidence.sinogram, abs(arc), max(open_fit, closed_fit))
    repeats = score > _LIKELIER
    if abs(score - _LIKELIER) < _CHANCE and evidence.change_of_picture(1) > _SAME_PICTURE:
        warn(
            f"The views cover {_degrees(arc)}, and the last one is taken {'' if repeats else 'not '}to "
            "repeat the first. The data hardly decide that, so give --angles or --arc if you know."
        )
    return repeats


def warning_about(evidence: Evidence, angles: Array) -> str | None:
    """A message if the data contradict these angles, which are in the order of the views."""
    views = len(angles)
    steps = np.diff(angles)
    is_even = views > 2 and np.ptp(steps) < 0.2 * abs(steps.mean()) and np.ptp(angles) < _WIDEST
    quick, ordered = (
        (evidence.quick, angles[evidence.sound]) if is_even else evidence.by_angle(angles)
    )
    if quick.is_round:
        return None
    fan_angle, axis = evidence.fan_angle, evidence.axis
    fit = evidence.fit_to(quick, ordered)
    if axis is not None and quick.is_poor(fit):  # it may be the axis that is wrong
        return warning_about(replace(evidence, axis=None), angles)
    if fan_angle is not None:
        reverse = quick.fit(-ordered, axis, fit)
        if reverse.score > fit.score + _CONTRADICTION:
            return OTHER_WAY
    if is_even and (message := _other_arc(evidence, float(steps.mean() * views), fit)) is not None:
        if message and axis is not None:  # it may be the axis that is wrong
            return warning_about(replace(evidence, axis=None), angles)
        return message or None
    if quick.is_poor(fit):
        return (
            "The views do not fit their angles. Check the angles and their order, the order of the "
            "axes (--axes), and that the object kept still."
        )
    return None


def _other_arc(evidence: Evidence, stated: float, fit: Fit) -> str | None:
    """A message if a half or a full turn, or an arc near those or the stated one, is clearly better.

    It is empty if the search ends at the stated arc, which then fits after all.
    """
    quick, is_parallel = evidence.quick, evidence.fan_angle is None
    is_confirmed = abs(math.log(abs(stated) / (2 * np.pi))) < 0.05 and evidence.closes
    if is_confirmed and not is_parallel:
        return None

    def is_better(arc: float, rival: Fit) -> bool:
        # The score leans towards short arcs, so a shorter one must also fit much more closely.
        is_closer = rival.unexplained < fit.unexplained / 3 and not quick.is_close(fit)
        is_credible = (is_closer or abs(arc) > _STRETCH * abs(stated)) and not quick.is_poor(rival)
        if is_confirmed and not quick.is_close(
            rival
        ):  # half a turn of a symmetric object closes too
            return False
        return is_credible and rival.score > fit.score + _CONTRADICTION

    turns = [math.copysign(arc, stated) for arc in (np.pi, 2 * np.pi)]
    fits = {arc: evidence.fit(arc) for arc in turns if abs(math.log(arc / stated)) > 0.03}
    fits = {arc: rival for arc, rival in fits.items() if is_better(arc, rival)} or {stated: fit}
    arc = max(fits, key=fits.__getitem__)
    if arc == stated and quick.is_close(fit):
        return None
    if is_parallel and abs(arc) == np.pi and arc != stated and _is_fan(evidence, fits[arc]):
        return _FAN
    other, rival = _best_other_arc(evidence, arc, fits[arc])
    # A much shorter arc can also explain away the faults of a detector.
    is_other = abs(other / arc - 1) > _SAME_ARC and (other / arc > 0.8 or quick.is_poor(fits[arc]))
    if (
        is_other
        and _merit(rival, other / arc) > fits[arc].score + _DECISIVE
        and is_better(other, rival)
    ):
        arc = other
    best = _degrees(arc)
    if abs(arc / stated - 1) < _SAME_ARC:
        return None if arc == stated else ""
    return (
        f"The data contradict an arc of {_degrees(stated)}, and fit {best}. Try --arc={best[:-1]}."
    )


def best_order(evidence: Evidence, lists: list[Array]) -> int:
    """Which list of angles fits the views best. The first wins unless it is clearly worse."""
    misfits = [score.fit(angles).unexplained for score, angles in map(evidence.by_angle, lists)]
    return int(np.argmin(np.array(misfits) * [0.2, *[1] * (len(lists) - 1)]))


def _is_fan(evidence: Evidence, half_turn: Fit) -> bool:
    """Whether a full turn of some fan beam fits better than this half turn of a parallel beam."""
    if evidence.quick.is_close(half_turn):
        return False
    columns = evidence.sinogram.shape[1]
    for distance in (columns, 2.5 * columns):
        fan = replace(evidence, fan_angle=partial(_flat_fan, distance))
        if any(fan.fit(arc).score > half_turn.score + _DECISIVE for arc in (2 * np.pi, -2 * np.pi)):
            return True
    return False


def _flat_fan(distance: float, columns: Array) -> Array:
    return np.arctan(columns / distance)


def _merit(fit: Fit, stretch: float) -> float:
    """The score of a stretched arc, without the lean. What is in doubt counts against it."""
    return fit.score + _LEAN[int(stretch > 1)] * math.log(stretch)


def _degrees(arc: float) -> str:
    return f"{math.degrees(arc):.0f}°"


def _best_other_arc(evidence: Evidence, arc: float, fit: Fit) -> tuple[float, Fit]:
    """The best of some longer and shorter arcs. If it beats this arc, it is refined to a degree."""
    from scipy.optimize import minimize_scalar

    fits: dict[float, Fit] = {}

    def merit(other: float) -> float:
        if other not in fits:
            near = min(fits, key=lambda known: abs(known - other), default=arc)
            start = fit if abs(arc - other) <= abs(near - other) else fits[near]
            fits[other] = evidence.fit(other, start)
        return _merit(fits[other], other / arc)

    top = fit.score
    widest = max(1.25 * abs(arc), 2.2 * np.pi)
    for factor in (_SMALL_STRETCH + 1 / len(evidence.sound), 1 / _SMALL_STRETCH):
        other, highest = arc * factor, top
        # Where this arc fits badly, a longer one may lie beyond a valley.
        depth = math.inf if factor > 1 and not evidence.quick.is_close(fit, _BAD) else _FAR_BELOW
        while (score := merit(other)) > highest - depth and _NARROWEST < abs(other) < widest:
            highest = max(highest, score)
            factor **= 1.2  # ever longer steps
            other *= factor
    arcs = sorted([arc, *fits], key=abs)
    for side in (arcs[: arcs.index(arc) + 1], arcs[arcs.index(arc) :]):
        peak = max((each for each in side if each != arc), key=merit)
        if merit(peak) > top + _CHANCE:  # the true arc has a narrow peak, which the steps may miss
            low, *_, high = sorted(side[max(side.index(peak) - 1, 0) :][:3])
            minimize_scalar(
                lambda x: -merit(x), bounds=(low, high), options={"xatol": math.radians(0.5)}
            )
    best = max(fits, key=merit)
    return best, fits[best]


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
