"""Make a figure, and put it in a notebook or a window."""

from __future__ import annotations

import io
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def in_notebook() -> bool:
    """Whether figures become pictures in a notebook's output."""
    import matplotlib

    return "ipykernel" in sys.modules and "inline" in matplotlib.get_backend()


def display(paint: Callable[[Figure], None]) -> Figure:
    """Call ``paint`` on a new figure, and show it in the notebook, or in a window if possible."""
    import matplotlib.pyplot as plt

    if in_notebook():
        from IPython.display import display_png

        figure = new_figure()
        paint(figure)
        display_png(to_png(figure), raw=True)
        # Without this, the figure would appear a second time as the value of the cell.
        vars(figure)["_ipython_display_"] = lambda: None
        return figure
    figure = plt.figure(layout="constrained")
    try:
        paint(figure)
    except BaseException:
        plt.close(figure)
        raise
    if figure.canvas.required_interactive_framework or "ipykernel" in sys.modules:
        plt.show()
    return figure


def new_figure(size: tuple[float, float] | None = None) -> Figure:
    """A figure that pyplot does not keep, so it need not be closed. ``size`` is in inches."""
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="constrained")


def to_png(figure: Figure, dpi: int = 80) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, bbox_inches="tight")
    return buffer.getvalue()
