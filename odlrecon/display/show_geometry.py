"""Views for a notebook: a result's card, a live solve, and a sketch of the scanner."""

from __future__ import annotations

from typing import Any

import numpy as np

from odlrecon.display.figures import display
from odlrecon.operators.tomography.projector import as_projector


def show_geometry(A: Any, *, view: int = 0) -> Any:
    """Sketch a projector from above: the grid, one view's rays and detector, and every view's place.

    Examples
    --------
    >>> fan = orc.fan_beam(np.arange(20) / 6, 64, 2, source_origin=80, source_detector=140)
    >>> figure = orc.show_geometry(orc.Projector(orc.image_space((48, 48)), fan))
    """
    A = as_projector(A)
    rays, low, high = A._rays, A.domain.min_pt[:2], A.domain.max_pt[:2]
    one = rays.views([view])
    cells = rays.edges[np.linspace(0, len(rays.edges) - 1, 13).round().astype(int)]
    ends, directions = (array[0] for array in one.through(cells))
    if rays.divergent:
        starts, places, label = (
            np.broadcast_to(one.source[0, :2], ends.shape),
            rays.source[:, :2],
            "sources",
        )
    else:  # a parallel detector may stand anywhere, so draw it clear of the grid
        reach = 0.7 * float(np.linalg.norm(high - low))
        ends = ends + directions * (reach - np.sum(ends * directions, axis=1, keepdims=True))
        starts, places, label = (
            ends - 2 * reach * directions,
            reach * rays.source[:, :2],
            "views come from",
        )

    def paint(figure: Any) -> None:
        figure.set_size_inches(6, 4.5)
        axes = figure.subplots()
        axes.fill(
            np.array([low[0], high[0]])[[0, 1, 1, 0]],
            np.array([low[1], high[1]])[[0, 0, 1, 1]],
            color="0.85",
            label="grid",
        )
        axes.plot(*np.stack([starts, ends]).transpose(2, 0, 1), color="C1", linewidth=0.6)
        axes.plot(*ends.T, color="C0", linewidth=3, label=f"detector of view {view}")
        axes.plot(*ends[0], "s", color="C0", label="column 0")
        axes.plot(*places.T, ".", color="C3", markersize=3, label=label)
        axes.set(xlabel="x", ylabel="y", aspect="equal")
        figure.legend(loc="outside right upper", fontsize="small")

    return display(paint)
