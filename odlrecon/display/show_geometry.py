"""Draw a sketch of the scanner, seen along the rotation axis."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from odlrecon.display.figures import display
from odlrecon.operators.support.types import Operator
from odlrecon.operators.tomography.projector import as_projector

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RAYS_DRAWN = 13


def show_geometry(A: Operator, *, view: int = 0) -> Figure:
    """Draw a sketch of a scan, seen along the rotation axis.

    It shows the grid, the rays and the detector of one view, and the source of every view. For a
    parallel beam, it shows the direction that each view comes from.

    Parameters
    ----------
    A : Projector
        The projector of the scan. An ODL ray transform also works.
    view : int, default 0
        The index of the view whose rays are drawn.

    Returns
    -------
    matplotlib.figure.Figure
        The figure. It is also shown, in a notebook or in a window.

    Examples
    --------
    >>> fan = orc.fan_beam(np.arange(20) / 6, 64, 2, source_origin=80, source_detector=140)
    >>> figure = orc.show_geometry(orc.Projector(orc.image_space((48, 48)), fan))
    >>> figure.axes[0].get_legend_handles_labels()[1]
    ['grid', 'detector of view 0', 'column 0', 'sources']
    """
    A = as_projector(A)
    rays = A.rays
    low, high = A.domain.min_pt[:2], A.domain.max_pt[:2]
    one_view = rays.views([view])
    drawn = np.linspace(0, len(rays.edges) - 1, _RAYS_DRAWN).round().astype(int)
    ends, directions = (array[0] for array in one_view.through(rays.edges[drawn]))
    if rays.divergent:
        starts = np.broadcast_to(one_view.source[0, :2], ends.shape)
        places = rays.source[:, :2]
        label = "sources"
    else:  # a parallel beam's detector may be at any distance, so draw it outside the grid
        reach = 0.7 * float(np.linalg.norm(high - low))
        depth = np.sum(ends * directions, axis=1, keepdims=True)
        ends = ends + directions * (reach - depth)
        starts = ends - 2 * reach * directions
        places = reach * rays.source[:, :2]
        label = "views come from"

    def paint(figure: Figure) -> None:
        figure.set_size_inches(6, 4.5)
        axes = figure.subplots()
        corners_x = [low[0], high[0], high[0], low[0]]
        corners_y = [low[1], low[1], high[1], high[1]]
        axes.fill(corners_x, corners_y, color="0.85", label="grid")
        axes.plot(*np.stack([starts, ends]).transpose(2, 0, 1), color="C1", linewidth=0.6)
        axes.plot(*ends.T, color="C0", linewidth=3, label=f"detector of view {view}")
        axes.plot(*ends[0], "s", color="C0", label="column 0")
        axes.plot(*places.T, ".", color="C3", markersize=3, label=label)
        axes.set(xlabel="x", ylabel="y", aspect="equal")
        figure.legend(loc="outside right upper", fontsize="small")

    return display(paint)
