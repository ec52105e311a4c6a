"""The cone beam's weights, one by one: for the matrix, and for sums of their squares."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.compiled import kernel
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.kernels.cone_kernels import footprints, rows_per_slice


@kernel
def fill_entries(
    plane: tuple[Array, Array, Array],
    axial: Array,
    curved: bool,
    shape: tuple[int, int, int],
    rows: int,
    entries: tuple[Array, Array, Array],
) -> int:
    """From the plane's (ray, pixel, weight), count the cone's, and write them if there is room.

    A ray is numbered ``(view, cell)`` here, and ``axial`` has a line for each.
    """
    found = 0
    for ray, pixel, weight in zip(plane[0], plane[1], plane[2]):  # noqa: B905 (Numba has no strict)
        place = axial[ray]
        ratio = rows_per_slice(place, curved, pixel // shape[1], pixel % shape[1])
        for z in range(shape[2]):
            low = place[6] + ratio * (z - place[5])
            for r in range(
                int(min(max(low, 0), rows)), int(np.ceil(max(min(low + ratio, rows), 0)))
            ):
                if found < len(entries[0]):
                    entries[0][found], entries[1][found] = ray * rows + r, pixel * shape[2] + z
                    entries[2][found] = weight * (min(low + ratio, r + 1) - max(low, r))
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
            for foot in found[
                : footprints(wedge, knots[w], gains[w], place, curved, tile, False, found)
            ]:
                mixed[:] = 0
                for c in range(min(3, wedge["count"] - foot["first"])):
                    cell = data[wedge["view"], wedge["cell"] + wedge["step"] * (foot["first"] + c)]
                    square = foot["weights"][c] ** 2
                    for r in range(rows):
                        mixed[r] += square * cell[r]
                ratio, voxels = foot["ratio"], image[foot["x"], foot["y"]]
                for z in range(len(voxels)):
                    edge = place[6] + ratio * (z - place[5])
                    low, high = max(edge, 0.0), min(edge + ratio, rows)
                    while low < high:
                        end = min(np.floor(low) + 1, high)
                        voxels[z] += (end - low) ** 2 * mixed[int(low)]
                        low = end
