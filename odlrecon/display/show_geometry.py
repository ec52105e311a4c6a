"""Views for a notebook: a result's card, a live solve, and a sketch of the scanner."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from odlrecon.display.show import display, draw_one, in_notebook, new_figure, to_png
from odlrecon.operators.support.errors import positive
from odlrecon.operators.tomography.projector import as_projector
from odlrecon.solvers.result import Result


def result_png(result: Result) -> bytes | None:
    """The picture, the convergence curve and the stop reason."""
    if result.image.ndim not in (2, 3):
        return None
    figure = new_figure((7.5 if result.n_iter else 4, 3.2))
    figure.suptitle(result.summary().partition(",")[0])
    picture, *curve = figure.subplots(1, 1 + bool(result.n_iter), squeeze=False)[0]
    figure.colorbar(draw_one(picture, result), ax=picture, shrink=0.8)
    for axes in curve:
        steps, values = np.arange(1, result.n_iter + 1), result.history["objective"]
        excess = values - values.min()
        if excess.any():
            axes.semilogy(
                steps[excess > 0],
                excess[excess > 0] / excess.max(),
                label="objective above its least",
            )
        if (change := result.history["change"]).any():
            axes.semilogy(steps[change > 0], change[change > 0], label="relative change")
            axes.legend(fontsize="small")
        axes.set_xlabel("iteration")
    return to_png(figure)


def live(*, seconds: float = 0.5, window: Any = None) -> Callable[[Any], None]:
    """A callback that shows the iterate during a solve, at most once every so many ``seconds``.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((16, 16)), orc.parallel_beam([0, 1, 2], 24, 1))
    >>> result = orc.gp_bb(orc.LeastSquares(A, A.range.one()), n_iter=3, callback=orc.live())
    """
    seconds = positive(seconds, "seconds", or_zero=True)
    count, due = 0, 0.0
    figure: Any = None
    handle: Any = None

    def callback(x: Any) -> None:
        nonlocal count, due, figure, handle
        count += 1
        if time.perf_counter() < due:
            return
        if figure is None:
            import matplotlib.pyplot as plt

            figure = new_figure((3.6, 3.6)) if in_notebook() else plt.figure(layout="constrained")
        figure.clear()
        draw_one(axes := figure.subplots(), x, window)
        axes.set_title(f"iteration {count}")
        if in_notebook():
            from IPython.display import DisplayHandle, Image

            (handle.update if handle else (handle := DisplayHandle()).display)(
                Image(to_png(figure))
            )
        elif figure.canvas.required_interactive_framework:
            figure.show()
            figure.canvas.draw_idle()
            figure.canvas.flush_events()
        due = time.perf_counter() + seconds

    return callback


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
