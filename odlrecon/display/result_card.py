"""The picture of a `Result` that a notebook shows."""

from __future__ import annotations

import numpy as np

from odlrecon.display.figures import new_figure, to_png
from odlrecon.display.show import draw_one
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
