"""Views cut into wedges: runs of detector cells whose rays cross the same family of pixel lines.

A *line* is a row of pixels along one image axis. Each ray is traced across the family of lines
that is closer to perpendicular to it. Within a wedge, the boundary ray ``k`` crosses line ``j`` at

    position = knot[k] * (1 + spread * t) + shear * t,      t = j - reference,

in pixels from the start of the line. A parallel beam has no spread. Every kernel works from this
one formula, so none of them needs the shape of the detector or the orbit.
"""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.compiled import kernel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.kernels.rays import Rays

WEDGE = np.dtype(
    [
        ("view", "i8"),
        ("axis", "i8"),  # the image axis that numbers the lines
        ("cell", "i8"),  # the first detector cell, in the order of rising knots
        ("step", "i8"),  # +1 or -1, from one cell to the next
        ("count", "i8"),  # the number of cells
        ("start", "i8"),  # the lines start <= j < stop are the ones it meets
        ("stop", "i8"),
        ("reference", "f8"),
        ("spread", "f8"),
        ("shear", "f8"),
        ("numerator", "f8", 3),  # knot = numerator . e / denominator . e, e = (1, *edge)
        ("denominator", "f8", 3),
        ("pixel", "f8", 2),  # the pixel size across and along the lines
    ]
)

_STEEPEST = 4.0  # pixels that a ray may move along each line. Only a huge cell exceeds it.


def wedges_of(rays: Rays, corner: Array, pixel: Array, shape: tuple[int, int]) -> Array:
    """The wedges that meet a grid, sorted by axis and then by view."""
    source = rays.source.copy()
    source[:, :2] = (source[:, :2] - corner * source[:, 2:]) / pixel
    in_grid = np.all((source[:, :2] >= 0) & (source[:, :2] <= shape), axis=1)
    if rays.divergent and in_grid.any():
        raise InputError(
            "The source passes through the image grid. Use a smaller grid, or check that "
            "source_origin and the pixel size are in the same unit."
        )
    frame = rays.frame.copy()
    frame[:, 0] -= corner
    frame /= pixel
    # direction[view].T @ (1, *edge) points along that boundary ray, in pixels.
    direction = frame * source[:, None, 2:]
    direction[:, 0] -= source[:, :2]

    count = _find_runs(direction, rays.edges, np.empty((0, 4), np.int64))
    runs = np.empty((count, 4), np.int64)
    _find_runs(direction, rays.edges, runs)
    wedges = np.concatenate(
        [
            _describe(runs[runs[:, 1] == axis], axis, source, frame, direction, rays.edges, shape)
            for axis in (0, 1)
        ]
    )
    wedges["pixel"] = np.where(wedges["axis"][:, None] == 0, pixel, pixel[::-1])
    return wedges[wedges["start"] < wedges["stop"]]


@kernel
def _find_runs(direction: Array, edges: Array, runs: Array) -> int:
    """Count the runs of cells whose rays have the same heading: +x, +y, −x or −y.

    Write each run as (view, axis, first cell, stop) if ``runs`` has room.
    """
    found = 0
    for view in range(len(direction)):
        d = direction[view]
        previous = -1
        for cell in range(len(edges) - 1):
            u = 0.5 * (edges[cell, 0] + edges[cell + 1, 0])
            v = 0.5 * (edges[cell, 1] + edges[cell + 1, 1])
            x = d[0, 0] + u * d[1, 0] + v * d[2, 0]
            y = d[0, 1] + u * d[1, 1] + v * d[2, 1]
            x_heading = 0 if x > 0 else 2
            y_heading = 1 if y > 0 else 3
            heading = x_heading if abs(x) >= abs(y) else y_heading
            if heading != previous:
                found += 1
                previous = heading
                if found <= len(runs):
                    runs[found - 1, 0] = view
                    runs[found - 1, 1] = heading % 2
                    runs[found - 1, 2] = cell
            if found <= len(runs):
                runs[found - 1, 3] = cell + 1
    return found


def _describe(
    runs: Array,
    axis: int,
    source: Array,
    frame: Array,
    direction: Array,
    edges: Array,
    shape: tuple[int, int],
) -> Array:
    """The `WEDGE` records of the runs of one axis. Positions are in pixels from the grid's corner."""
    view, _, first, stop = runs.T
    lines = shape[axis]
    length = shape[1 - axis]
    across = direction[view, :, axis]
    along = direction[view, :, 1 - axis]
    ends = np.column_stack([np.ones(len(edges)), edges])[np.stack([first, stop])]
    heading = np.sum(across * ends, axis=-1)
    sideways = np.sum(along * ends, axis=-1)
    if np.any(heading[0] * heading[1] <= 0) or np.any(abs(sideways) > _STEEPEST * abs(heading)):
        raise InputError(
            "A detector cell spans too wide an angle for these pixels. Check that det_spacing "
            "and source_detector are in the same unit."
        )

    wedges = np.zeros(len(runs), WEDGE)
    divergent = source[0, 2] != 0
    if divergent:
        line_of_source = source[view, axis] - 0.5
        position_of_source = source[view, 1 - axis]
        sign = np.sign(heading[0])
        reach = sign * np.maximum(sign * (lines / 2 - line_of_source), lines)
        reference = line_of_source + reach
        spread = 1 / reach
        shear = -position_of_source / reach
        numerator = position_of_source[:, None] * across + reach[:, None] * along
        denominator = across
    else:
        reference = np.full(len(runs), lines / 2)
        spread = np.zeros(len(runs))
        shear = along[:, 0] / across[:, 0]
        numerator = frame[view, :, 1 - axis] - shear[:, None] * frame[view, :, axis]
        numerator[:, 0] += shear * (reference + 0.5)
        denominator = np.broadcast_to([1.0, 0.0, 0.0], numerator.shape)

    knots = np.sum(numerator * ends, axis=-1) / np.sum(denominator * ends, axis=-1)
    rising = knots[1] > knots[0]
    low, high = knots.min(axis=0), knots.max(axis=0)
    # A line counts if the wedge overlaps it in front of the source: three bounds a + b t > 0.
    a = np.stack([high, length - low, np.full(len(runs), 1 - 1e-9)])
    b = np.stack([high * spread + shear, -(low * spread + shear), spread])
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        root = np.clip(reference - a / b, -1, lines)
    start = np.where(b > 0, np.floor(root) + 1, 0).max(axis=0, initial=0)
    end = np.where(b < 0, np.ceil(root), lines).min(axis=0, initial=lines)
    end[np.any((b == 0) & (a <= 0), axis=0) | (high <= low)] = 0

    wedges["view"] = view
    wedges["axis"] = axis
    wedges["cell"] = np.where(rising, first, stop - 1)
    wedges["step"] = np.where(rising, 1, -1)
    wedges["count"] = stop - first
    wedges["start"] = start
    wedges["stop"] = end
    wedges["reference"] = reference
    wedges["spread"] = spread
    wedges["shear"] = shear
    wedges["numerator"] = numerator
    wedges["denominator"] = denominator
    return wedges


@kernel
def fill_knots(wedge: np.void, edges: Array, knots: Array) -> None:
    """Write the wedge's ``count + 1`` rising knots.

    ``edges[0]`` holds the two coordinates of the cell boundaries, and ``edges[1]`` the same
    reversed, so that both directions are read forwards.
    """
    n0, n1, n2 = wedge["numerator"][0], wedge["numerator"][1], wedge["numerator"][2]
    d0, d1, d2 = wedge["denominator"][0], wedge["denominator"][1], wedge["denominator"][2]
    side = 0 if wedge["step"] > 0 else 1
    first = wedge["cell"] if side == 0 else edges.shape[2] - 2 - wedge["cell"]
    u = edges[side, 0, first:]
    v = edges[side, 1, first:]
    for k in range(wedge["count"] + 1):
        knots[k] = (n0 + n1 * u[k] + n2 * v[k]) / (d0 + d1 * u[k] + d2 * v[k])


@kernel
def fill_gains(wedge: np.void, knots: Array, gains: Array, by_distance: bool) -> None:
    """Write each cell's gain: its path length per line, divided by its width at the reference line.

    ``by_distance`` divides by the distance from the source to the reference line as well.
    """
    spread = wedge["spread"]
    shear = wedge["shear"]
    across, along = wedge["pixel"][0], wedge["pixel"][1]
    for k in range(wedge["count"]):
        slope = 0.5 * (knots[k] + knots[k + 1]) * spread + shear
        length = abs(spread) if by_distance else np.sqrt(across**2 + (slope * along) ** 2)
        gains[k] = length / (knots[k + 1] - knots[k])
