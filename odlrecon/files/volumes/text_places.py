"""A place in the patient, for formats that have no field of their own for it.

The text gives the position of the grid's centre, so it holds whatever the grid's own origin is.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from odlrecon.operators.support.places import Place, place_of
from odlrecon.operators.support.types import Array, Space


def place_as_text(space: Space | None) -> dict[str, str]:
    place = place_of(space)
    if space is None or place is None or place.doubtful:
        return {}
    affine = np.column_stack([place.axes, place.point(space.partition.mid_pt)])
    return {
        "patient_affine": " ".join(f"{value:.9g}" for value in affine.flat),
        "patient_position": "known" if place.anchored else "unknown",
    }


def place_from_text(fields: Mapping[str, Any], centre: Array | None) -> Place | None:
    """The place of a grid that has this centre in its own coordinates."""
    if "patient_affine" not in fields:
        return None
    affine = np.array(fields["patient_affine"].split(), float).reshape(3, 4)
    place = Place(affine[:, :3], affine[:, 3], anchored=fields.get("patient_position") != "unknown")
    return place if centre is None else place.moved(-place.axes[:, : len(centre)] @ centre)
