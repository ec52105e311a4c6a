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


def warn_if_truncated(data: Array, geometry: Geometry) -> bool:
    """Warn if the projections are truncated, and return whether they are.

    On a full turn the detector's short side does not count, since opposite views cover it.
    """
    short, long = cut_sides(data, geometry)
    truncated = bool(long or (short and not Coverage.of(geometry.angles).closed))
    if truncated:
        warn(
            "The projections are truncated: the object reaches beyond the detector. FBP pads them, "
            "but values stay uncertain. An iterative method needs a grid that holds the whole "
            "object."
        )
    return truncated
