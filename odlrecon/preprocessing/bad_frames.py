"""Average flats or darks, without the frames and the readings that are spoilt."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.types import Array

_SIGMAS = 7
_OTHER_BEAM = 0.25  # a frame that is so much brighter or darker than the rest is spoilt
_NOTABLE = 0.05  # a relative change of the mean
_SPOILT = "Some flat or dark frames are spoilt. What disagrees with the rest is set aside."
_SPLIT = (
    "The flat or dark frames disagree, and no majority shows which are right. Give the right ones "
    "with --flat or --dark."
)


def sound_mean(frames: Array) -> tuple[Array, str | None]:
    """The mean of frames ``(frame, column[, row])``, and a warning if they disagree notably."""
    mean = frames.mean(axis=0, dtype=np.float64)
    if len(frames) < 2 or frames.shape[1] < 8:
        return mean, None
    values = frames.astype(np.float32)
    step = float(frames.dtype.kind != "f")  # between whole numbers
    with np.errstate(all="ignore"):
        usual = np.median(values, axis=0)
        ratios = np.divide(values, usual, out=np.ones_like(values), where=usual > 0)
        gains = np.median(ratios, axis=1, keepdims=True)  # the beam may drift
        misses = np.abs(values - gains * usual)
        spread = np.sort(misses, axis=0)[(len(frames) - 1) // 2 + (len(frames) > 4)]
        noise = np.maximum(np.maximum(spread, np.percentile(spread, 80, axis=0)), step)
        limit = _SIGMAS * noise + 0.01 * np.abs(usual)
        bad = (misses > limit) | (
            (np.abs(gains - 1) > _OTHER_BEAM) & (np.abs(values - usual) > limit)
        )
        bad |= bad.mean(axis=1, keepdims=True) > 0.2
        bad &= 2 * bad.sum(axis=0) < len(frames)  # only a majority can tell
        kept = mean
        if bad.any():
            kept = np.sum(frames, axis=0, dtype=np.float64, where=~bad) / np.sum(~bad, axis=0)
        apart = np.max(np.abs(values - usual), axis=0, where=~bad, initial=0)
        rough = np.median(np.abs(np.diff(values[1] - values[0], axis=0))) + step
        if np.mean(apart > _OTHER_BEAM * np.abs(usual) + _SIGMAS * rough) > 0.1:
            return kept, _SPLIT
        return kept, _SPOILT if np.any(
            np.abs(kept - mean) > _NOTABLE * np.abs(usual) + noise
        ) else None
