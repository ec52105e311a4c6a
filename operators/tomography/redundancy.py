"""Weights that make every line through the object count once, however it was sampled."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.circular_scan import CircularScan
from odlrecon.operators.tomography.projector import as_projector

_SAME_ANGLE = 1e-6
_FEATHER_CELLS = 16


@dataclass(frozen=True)
class Coverage:
    """How a set of angles covers a circle.

    Attributes
    ----------
    widths : array
        The share of the circle that each view stands for.
    start, arc : float
        The covered arc, which begins after the largest hole.
    closed : bool
        Whether there is no hole.
    """

    widths: Array
    start: float
    arc: float
    closed: bool

    @classmethod
    def of(cls, angles: Array, period: float = 2 * np.pi) -> Coverage:
        """Each view gets half the gap to either neighbour, and repeats share their width.

        A gap counts as a hole, which no view stands for, if it is over 5° and 2.5 times each of
        the gaps around it.
        """
        wrapped = (angles - angles[0] + _SAME_ANGLE) % period
        order = np.argsort(wrapped)
        new = np.diff(wrapped[order], prepend=-np.inf) > _SAME_ANGLE
        group, distinct = np.cumsum(new) - 1, wrapped[order][new]
        gaps = np.diff(distinct, append=distinct[0] + period)
        shifts = [s for s in range(-8, 9) if s % len(gaps)]
        around = np.max([np.roll(gaps, s) for s in shifts or [0]], axis=0)
        typical = np.sort(gaps)[int(0.75 * (len(gaps) - 1))]
        holes = (gaps > 2.5 * around) & (gaps > np.deg2rad(5))
        holes |= (gaps > 10 * typical) & (gaps > np.deg2rad(30))  # holes that lie close together

        spans = np.where(holes, 0, gaps)
        after = np.where(holes, np.roll(spans, 1), gaps) / 2
        before = np.where(np.roll(holes, 1), spans, np.roll(gaps, 1)) / 2
        widths = np.empty(len(angles))
        widths[order] = ((after + before) / np.bincount(group))[group]
        if not holes.any():
            return cls(widths, float(angles[0]), period, True)
        last = int(np.argmax(gaps * holes))
        first = (last + 1) % len(gaps)
        start = angles[0] - _SAME_ANGLE + distinct[first] - before[first]
        return cls(widths, float(start), period - gaps[last] + after[last] + before[first], False)


def ray_weights(scan: CircularScan) -> Array:
    """Each ray's angular width times its share of its line, as ``(view, column)``."""
    turn = Coverage.of(scan.angles)
    short, long = scan.reach
    centred = long - short < 2 * abs(scan.step)
    if scan.kind == "parallel" and (centred or not turn.closed):
        widths = Coverage.of(scan.angles, np.pi).widths
        return np.broadcast_to(widths[:, None], (len(widths), len(scan.coordinates)))
    if not turn.closed:
        return turn.widths[:, None] * short_scan_shares(scan, turn)
    return turn.widths[:, None] * (
        np.full(len(scan.coordinates), 0.5) if centred else _offset(scan)
    )


def parker_weights(A: Any) -> Array:
    """Each ray's share of its line in a short scan, in the shape of the data.

    The two rays along one line get weights that add up to 1, and that change smoothly from view to
    view (Parker 1982, Med. Phys. 9, 254). On a full turn they are all ½.

    Examples
    --------
    >>> geometry = orc.parallel_beam(np.deg2rad(np.arange(200)), 8, 1)
    >>> weights = orc.parker_weights(orc.Projector(orc.image_space((8, 8)), geometry))
    >>> round(float(weights[5, 0] + weights[185, 7]), 6), float(weights[90, 0])
    (1.0, 1.0)
    """
    A = as_projector(A)
    scan = CircularScan.of(A._rays, A.geometry)
    turn = Coverage.of(scan.angles)
    shares = np.full(A.range.shape[:2], 0.5) if turn.closed else short_scan_shares(scan, turn)
    return np.broadcast_to(shares.T, A.range.shape[::-1]).T.astype(A.range.dtype, order="C")


def short_scan_shares(scan: CircularScan, turn: Coverage) -> Array:
    """Parker's weights (1982, Med. Phys. 9, 254), stretched over whatever arc was scanned.

    Rays (β, γ) and (β + π − 2γ, −γ) are one line. Lines measured once keep a weight of 1, so an
    arc too short for Parker's condition is weighted sensibly too.
    """
    beta = ((scan.angles - turn.start) % (2 * np.pi))[:, None]
    gamma = scan.fan_angle(scan.coordinates)
    spare = turn.arc - np.pi
    return _ramp(beta, spare + 2 * gamma) * _ramp(turn.arc - beta, spare - 2 * gamma)


def _offset(scan: CircularScan) -> Array:
    """Shares on a full turn with an offset detector (Wang 2002, Med. Phys. 29, 1634)."""
    short, long = scan.reach
    feather = min(short, max(long - short, _FEATHER_CELLS * abs(scan.step)))
    towards_long = scan.coordinates * np.sign(scan.coordinates.mean())
    fade = _ramp(short - np.abs(towards_long), np.array(feather)) * (np.abs(towards_long) < short)
    return np.where(towards_long < 0, fade / 2, 1 - fade / 2)


def _ramp(distance: Array, length: Array) -> Array:
    """Rises smoothly from 0 to 1 over ``length``. It is 1 where that is not positive."""
    fraction = np.where(length > 0, distance / np.where(length > 0, length, 1), 1)
    return np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2
