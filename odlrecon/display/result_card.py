"""The picture of a `Result` that a notebook shows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from odlrecon.display.figures import new_figure, to_png
from odlrecon.display.show import draw_one, pictures_of
from odlrecon.solvers.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def result_png(result: Result) -> bytes | None:
    """A PNG of the image, the convergence curves and the stop reason. None unless it is 2-D or 3-D."""
    images = pictures_of(result)
    if len(images[0].shape) not in (2, 3):
        return None
    count = len(images) + 1 if result.n_iter else len(images)
    figure = new_figure((0.5 + 3.5 * count, 3.2))
    figure.suptitle(result.summary().partition(",")[0])
    panels = figure.subplots(1, count, squeeze=False)[0]
    for axes, image in zip(panels, images, strict=False):
        figure.colorbar(draw_one(axes, image), ax=axes, shrink=0.8)
    if result.n_iter:
        _draw_convergence(panels[-1], result)
    return to_png(figure)


def _draw_convergence(axes: Axes, result: Result) -> None:
    steps = np.arange(1, result.n_iter + 1)
    objective = result.history["objective"]
    excess = objective - objective.min()
    if excess.any():
        shown = excess > 0
        axes.semilogy(steps[shown], excess[shown] / excess.max(), label="objective above its least")
    for name in ("change", "gap"):
        values = result.history.get(name, np.zeros(0))
        if values.any():
            shown = values > 0
            axes.semilogy(steps[shown], values[shown], label=f"relative {name}")
            axes.legend(fontsize="small")
    axes.set_xlabel("iteration")
