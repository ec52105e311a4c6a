"""The cone beam's weights, one by one: for the matrix, and for sums of their squares."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.compiled import kernel
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.kernels.cone_kernels import (
    SOURCE_ROW,
    SOURCE_SLICE,
    footprints,
    rows_per_slice,
)


@kernel
def fill_entries(
    plane: tuple[Array, Array, Array],
    axial: Array,
    curved: bool,
    shape: tuple[int, int, int],
    rows: int,
    entries: tuple[Array, Array, Array],
) -> int:
    """Count the entries of the cone beam's matrix, and write them if ``entries`` has room.

    ``plane`` and ``entries`` each hold rays, pixels and weights. A ray of the plane is a
    ``(view, cell)``, and ``axial`` has one line for each such ray.
    """
    rays, voxels, weights = entries
    found = 0
    for ray, pixel, weight in zip(plane[0], plane[1], plane[2]):  # noqa: B905 (Numba has no strict)
        place = axial[ray]
        ratio = rows_per_slice(place, curved, pixel // shape[1], pixel % shape[1])
        for z in range(shape[2]):
            low = place[SOURCE_ROW] + ratio * (z - place[SOURCE_SLICE])
            high = low + ratio
            bottom = int(min(max(low, 0), rows))
            top = int(np.ceil(max(min(high, rows), 0)))
            for r in range(bottom, top):
                if found < len(rays):
                    rays[found] = ray * rows + r
                    voxels[found] = pixel * shape[2] + z
                    weights[found] = weight * (min(high, r + 1) - max(low, r))
                found += 1
    return found


@kernel
def back_project_squares(
    data: Array,
    found: Array,
    tiles: Array,
    wedges: Array,
    knots: Array,
    gains: Array,
    axial: Array,
    curved: bool,
    image: Array,
) -> None:
    """Add ``Σᵢ aᵢⱼ² dataᵢ`` to each voxel j, without the factor for a ray's tilt."""
    rows = data.shape[2]
    mixed = np.empty(rows)
    for tile in tiles:
        for w, wedge in enumerate(wedges):
            place = axial[wedge["view"]]
            count = footprints(wedge, knots[w], gains[w], place, curved, tile, False, found)
            for foot in found[:count]:
                mixed[:] = 0
                for c in range(min(3, wedge["count"] - foot["first"])):
                    cell = data[wedge["view"], wedge["cell"] + wedge["step"] * (foot["first"] + c)]
                    square = foot["weights"][c] ** 2
                    for r in range(rows):
                        mixed[r] += square * cell[r]
                ratio = foot["ratio"]
                voxels = image[foot["x"], foot["y"]]
                for z in range(len(voxels)):
                    edge = place[SOURCE_ROW] + ratio * (z - place[SOURCE_SLICE])
                    low = max(edge, 0.0)
                    high = min(edge + ratio, rows)
                    while low < high:
                        end = min(np.floor(low) + 1, high)
                        voxels[z] += (end - low) ** 2 * mixed[int(low)]
                        low = end
