"""Make a figure, and put it in a notebook or a window."""

from __future__ import annotations

import io
import sys
from typing import Any


def in_notebook() -> bool:
    """Whether figures become pictures in a notebook's output."""
    import matplotlib

    return "ipykernel" in sys.modules and "inline" in matplotlib.get_backend()


def display(paint: Any) -> Any:
    """Put ``paint(figure)`` before the user: in the notebook, or in a window if there is one."""
    import matplotlib.pyplot as plt

    if in_notebook():
        from IPython.display import display_png

        figure = new_figure()
        paint(figure)
        display_png(to_png(figure), raw=True)
        figure._ipython_display_ = lambda: None  # or it would appear again as the cell's value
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


def new_figure(size: tuple[float, float] | None = None) -> Any:
    """A figure that pyplot does not hold on to."""
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="constrained")


def to_png(figure: Any, dpi: int = 80) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, bbox_inches="tight")
    return buffer.getvalue()
