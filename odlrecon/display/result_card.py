"""The picture of a `Result` that a notebook shows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from odlrecon.display.figures import new_figure, to_png
from odlrecon.display.show import draw_one
from odlrecon.solvers.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def result_png(result: Result) -> bytes | None:
    """A PNG of the image, the convergence curves and the stop reason. None unless it is 2-D or 3-D."""
    if result.image.ndim not in (2, 3):
        return None
    figure = new_figure((7.5 if result.n_iter else 4, 3.2))
    figure.suptitle(result.summary().partition(",")[0])
    panels = figure.subplots(1, 2 if result.n_iter else 1, squeeze=False)[0]
    figure.colorbar(draw_one(panels[0], result), ax=panels[0], shrink=0.8)
    if result.n_iter:
        _draw_convergence(panels[1], result)
    return to_png(figure)


def _draw_convergence(axes: Axes, result: Result) -> None:
    steps = np.arange(1, result.n_iter + 1)
    objective = result.history["objective"]
    excess = objective - objective.min()
    if excess.any():
        shown = excess > 0
        axes.semilogy(steps[shown], excess[shown] / excess.max(), label="objective above its least")
    change = result.history["change"]
    if change.any():
        shown = change > 0
        axes.semilogy(steps[shown], change[shown], label="relative change")
        axes.legend(fontsize="small")
    axes.set_xlabel("iteration")
