"""Show the image while a solver runs."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING

from odlrecon.display.figures import in_notebook, new_figure, to_png
from odlrecon.display.grey_windows import Window
from odlrecon.display.show import draw_one
from odlrecon.operators.support.types import Callback, Element
from odlrecon.operators.support.validation import positive

if TYPE_CHECKING:
    from IPython.display import DisplayHandle
    from matplotlib.figure import Figure


def live(*, seconds: float = 0.5, window: Window = None) -> Callback:
    """Make a callback that shows the image while a solver runs.

    The picture appears in the notebook or in a window. A volume is shown by its middle slice.

    Parameters
    ----------
    seconds : float, default 0.5
        The shortest time between two pictures. Zero shows every iterate.
    window : (low, high) or str, optional
        The values shown as black and white, or the name of a CT window in HU: "brain", "soft
        tissue", "lung" or "bone". The default is taken from each iterate.

    Returns
    -------
    callable
        The ``callback`` for a solver or a method.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((16, 16)), orc.parallel_beam([0, 1, 2], 24, 1))
    >>> result = orc.gp_bb(orc.LeastSquares(A, A.range.one()), n_iter=3, callback=orc.live())
    >>> result.n_iter
    3
    """
    seconds = positive(seconds, "seconds", or_zero=True)
    count = 0
    due = 0.0  # the earliest time for the next picture
    figure: Figure | None = None
    handle: DisplayHandle | None = None

    def callback(x: Element) -> None:
        nonlocal count, due, figure, handle
        count += 1
        if time.perf_counter() < due:
            return
        if figure is None:
            import matplotlib.pyplot as plt

            figure = new_figure((3.6, 3.6)) if in_notebook() else plt.figure(layout="constrained")
        figure.clear()
        axes = figure.subplots()
        draw_one(axes, x, window)
        axes.set_title(f"iteration {count}")
        if in_notebook():
            from IPython.display import DisplayHandle, Image

            picture = Image(to_png(figure))
            if handle is None:
                handle = DisplayHandle()
                handle.display(picture)
            else:
                handle.update(picture)
        elif figure.canvas.required_interactive_framework:
            figure.show()
            figure.canvas.draw_idle()
            figure.canvas.flush_events()
        due = time.perf_counter() + seconds

    return callback
