"""Find out whether the object reaches beyond the detector."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array, Geometry
from odlrecon.operators.tomography.redundancy import Coverage


def cut_sides(data: Array, geometry: Geometry) -> tuple[bool, bool]:
    """Whether the object reaches beyond the detector's short side, and its long side."""
    profile = data.mean(axis=0, dtype=np.float64).reshape(data.shape[1], -1).mean(axis=1)
    first, last = profile[[0, -1]] > 0.1 * np.abs(profile).max()
    return (first, last) if geometry.det_partition.mid_pt[0] > 0 else (last, first)


def is_truncated(data: Array, geometry: Geometry) -> bool:
    """Whether the views lack a part of the object.

    On a full turn the detector's short side does not count, since opposite views cover it.
    """
    short, long = cut_sides(data, geometry)
    return bool(long or (short and not Coverage.of(geometry.angles).closed))


def warn_if_truncated(data: Array, geometry: Geometry) -> bool:
    """Warn if the projections are truncated, and return whether they are."""
    truncated = is_truncated(data, geometry)
    if truncated:
        warn(
            "The projections are truncated: the object reaches beyond the detector. The image's "
            "level is then uncertain. FBP pads the views, and tv or pwls come closer."
        )
    return truncated
