"""Weights that make every line through the object count once, however it was sampled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from odlrecon.operators.support.types import Array, Operator
from odlrecon.operators.tomography.circular_scan import CircularScan
from odlrecon.operators.tomography.projector import as_projector

_SAME_ANGLE = 1e-6  # radians
_GAPS_AROUND = 8  # on each side, with which a gap is compared
_FEATHER_CELLS = 16  # over which an offset detector's weights fade, at least, if there is room


@dataclass(frozen=True)
class Coverage:
    """How a set of angles covers a circle.

    Attributes
    ----------
    widths : ndarray
        The angle that each view covers, in radians.
    start, arc : float
        The first angle and the length of the covered arc. It begins after the largest hole.
    closed : bool
        Whether there is no hole.
    """

    widths: Array
    start: float
    arc: float
    closed: bool

    @classmethod
    def of(cls, angles: Array, period: float = 2 * np.pi) -> Coverage:
        """Each view covers half the gap to each neighbour. Repeated views share their width.

        No view covers a hole. A view beside a hole covers as much on that side as on its other.
        """
        wrapped = (angles - angles[0] + _SAME_ANGLE) % period
        order = np.argsort(wrapped)
        new = np.diff(wrapped[order], prepend=-np.inf) > _SAME_ANGLE
        group = np.cumsum(new) - 1
        distinct = wrapped[order][new]
        gaps = np.diff(distinct, append=distinct[0] + period)
        holes = _holes(gaps)

        spans = np.where(holes, 0, gaps)
        after = np.where(holes, np.roll(spans, 1), gaps) / 2
        before = np.where(np.roll(holes, 1), spans, np.roll(gaps, 1)) / 2
        widths = np.empty(len(angles))
        widths[order] = ((after + before) / np.bincount(group))[group]
        if not holes.any():
            return cls(widths, float(angles[0]), period, True)
        last = int(np.argmax(np.where(holes, gaps, 0)))
        first = (last + 1) % len(gaps)
        start = angles[0] - _SAME_ANGLE + distinct[first] - before[first]
        arc = period - gaps[last] + after[last] + before[first]
        return cls(widths, float(start), arc, False)


def _holes(gaps: Array) -> Array:
    """Which gaps between angles are holes: those over 5° and 2.5 times each gap around them.

    Two holes that lie close together fail that test. So a gap over 30° and 10 times the typical gap
    is a hole too.
    """
    shifts = [shift for shift in range(-_GAPS_AROUND, _GAPS_AROUND + 1) if shift % len(gaps)]
    around = np.max([np.roll(gaps, shift) for shift in shifts or [0]], axis=0)
    typical = np.sort(gaps)[int(0.75 * (len(gaps) - 1))]
    holes = (gaps > 2.5 * around) & (gaps > np.deg2rad(5))
    holes |= (gaps > 10 * typical) & (gaps > np.deg2rad(30))
    return holes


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
    shares = np.full(len(scan.coordinates), 0.5) if centred else _offset_shares(scan)
    return turn.widths[:, None] * shares


def parker_weights(A: Operator) -> Array:
    """Parker's weights, which make each line count once in a short scan.

    A short scan measures some lines twice. With the view angle β and the fan angle γ, the rays
    (β, γ) and (β + π − 2γ, −γ) lie on one line. Their weights add up to 1, and change smoothly from
    view to view (Parker 1982, Med. Phys. 9, 254). On a full turn all weights are ½.

    Parameters
    ----------
    A : Projector or ODL RayTransform
        The projector of the scan. Its orbit must be a circle.

    Returns
    -------
    ndarray
        The weight of each ray, from 0 to 1, in the shape of ``A.range``. All detector rows have
        the same weights.

    Examples
    --------
    >>> geometry = orc.parallel_beam(np.deg2rad(np.arange(200)), 8, 1)
    >>> weights = orc.parker_weights(orc.Projector(orc.image_space((8, 8)), geometry))
    >>> round(float(weights[5, 0] + weights[185, 7]), 6), float(weights[90, 0])
    (1.0, 1.0)
    """
    A = as_projector(A)
    scan = CircularScan.of(A.rays, A.geometry)
    turn = Coverage.of(scan.angles)
    shares = np.full(A.range.shape[:2], 0.5) if turn.closed else short_scan_shares(scan, turn)
    return np.broadcast_to(shares.T, A.range.shape[::-1]).T.astype(A.range.dtype, order="C")


def short_scan_shares(scan: CircularScan, turn: Coverage) -> Array:
    """Parker's weights (1982, Med. Phys. 9, 254), stretched over whatever arc was scanned.

    Lines that are measured once keep a weight of 1. So the weights also suit an arc that is shorter
    than Parker's condition asks.
    """
    beta = ((scan.angles - turn.start) % (2 * np.pi))[:, None]
    gamma = scan.fan_angle(scan.coordinates)
    spare = turn.arc - np.pi
    return _ramp(beta, spare + 2 * gamma) * _ramp(turn.arc - beta, spare - 2 * gamma)


def _offset_shares(scan: CircularScan) -> Array:
    """Shares on a full turn with an offset detector (Wang 2002, Med. Phys. 29, 1634)."""
    short, long = scan.reach
    feather = min(short, max(long - short, _FEATHER_CELLS * abs(scan.step)))
    towards_long = scan.coordinates * np.sign(scan.coordinates.mean())
    distance = np.abs(towards_long)
    measured_twice = distance < short
    fade = np.where(measured_twice, _ramp(short - distance, np.array(feather)), 0)
    return np.where(towards_long < 0, fade / 2, 1 - fade / 2)


def _ramp(distance: Array, length: Array) -> Array:
    """A smooth rise from 0 to 1 over ``length``. It is 1 where ``length`` is not positive."""
    fraction = np.where(length > 0, distance / np.where(length > 0, length, 1), 1)
    return np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2
