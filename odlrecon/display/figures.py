"""Make a figure, and put it in a notebook or a window."""

from __future__ import annotations

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_captured: ContextVar[list[Figure] | None] = ContextVar("captured", default=None)


@contextmanager
def capturing() -> Iterator[list[Figure]]:
    """Gather the figures that are made meanwhile, ours and pyplot's, and show none of them."""
    import matplotlib.pyplot as plt

    def next_figure(*_: object, **__: object) -> None:
        """In the place of ``plt.show``, which closes the figures in a notebook."""
        plt.figure()

    figures: list[Figure] = []
    before, show = plt.get_fignums(), plt.show
    current = plt.gcf() if before else None
    token = _captured.set(figures)
    plt.figure()  # so that plt.plot does not draw into one of the user's
    plt.show = next_figure
    try:
        yield figures
    finally:
        plt.show = show
        _captured.reset(token)
        for number in sorted(set(plt.get_fignums()) - set(before)):
            figures += [plt.figure(number)] if plt.figure(number).axes else []
            plt.close(number)
        if current is not None:
            plt.figure(current)


def in_notebook() -> bool:
    """Whether figures become pictures in a notebook's output."""
    import matplotlib

    return "ipykernel" in sys.modules and "inline" in matplotlib.get_backend()


def display(paint: Callable[[Figure], None]) -> Figure:
    """Call ``paint`` on a new figure, and show it in the notebook, or in a window if possible."""
    import matplotlib.pyplot as plt

    if (figures := _captured.get()) is not None:
        figures.append(new_figure())
        paint(figures[-1])
        return figures[-1]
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
