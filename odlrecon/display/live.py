"""Show the image while a solver runs."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from odlrecon.display.figures import in_notebook, new_figure, to_png
from odlrecon.display.show import draw_one
from odlrecon.operators.support.validation import positive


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
