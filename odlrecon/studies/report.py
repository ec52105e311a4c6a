"""The report of a study: a Markdown file with tables, and its figures."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from odlrecon.display.figures import new_figure, to_png
from odlrecon.display.grey_windows import Window, grey_window
from odlrecon.display.orientation import upright
from odlrecon.display.tables import markdown
from odlrecon.files.output import replacing
from odlrecon.operators.support.types import Array, ArrayLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Size = Literal["quick", "default", "full"]


class Report:
    """Prints each part as it comes, and keeps ``report.md`` in the folder up to date."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._parts: list[str] = []

    def text(self, text: str) -> None:
        print(text, end="\n\n", flush=True)
        self._parts.append(text)
        with replacing(self.folder / "report.md") as temporary:
            temporary.write_text("\n\n".join(self._parts) + "\n", encoding="utf-8")

    def table(self, title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
        self.text(f"## {title}\n\n{markdown(header, rows)}")

    def figure(self, name: str, caption: str, figure: Figure) -> None:
        with replacing(self.folder / f"{name}.png") as temporary:
            temporary.write_bytes(to_png(figure, dpi=110))
        self.text(f"![{caption}]({name}.png)")

    def images(
        self,
        name: str,
        caption: str,
        rows: Sequence[Mapping[str, ArrayLike]],
        window: tuple[float, float] | list[Window] | None = None,
    ) -> None:
        """Add a grid of titled 2-D images, with one window for all or a list of one per column."""
        columns = max(map(len, rows))
        first_image = next(iter(rows[0].values()))
        width, height = np.shape(first_image)
        row_inches = 2.5 * height / width + 0.4
        figure = new_figure((2.7 * columns, row_inches * len(rows) + 0.3))
        figure.suptitle(caption)
        grid = figure.subplots(len(rows), columns, squeeze=False)
        windows = window if isinstance(window, list) else [window] * columns
        for axes in grid.flat:
            axes.set_axis_off()
        for row, line in zip(rows, grid, strict=True):
            for (title, image), axes, limits in zip(row.items(), line, windows, strict=False):
                low, high = grey_window([np.asarray(image)], limits)
                axes.imshow(upright(np.asarray(image)), cmap="gray", vmin=low, vmax=high)
                axes.set_title(title, fontsize="medium")
        self.figure(name, caption, figure)

    def curves(
        self,
        name: str,
        caption: str,
        x_label: str,
        panels: Mapping[str, Mapping[str, Sequence[float] | Array]],
        *,
        x: Sequence[float] | Array | None = None,
        log: Sequence[str] = (),
    ) -> None:
        """Add plots side by side. ``panels`` maps each y label to its named curves.

        ``x`` is 1, 2, 3, … by default. The y labels in ``log`` get a logarithmic axis.
        """
        figure = new_figure((4.8 * len(panels), 3.6))
        figure.suptitle(caption)
        plots = figure.subplots(1, len(panels), squeeze=False)[0]
        for axes, (label, curves) in zip(plots, panels.items(), strict=True):
            for legend, values in curves.items():
                positions = np.arange(1, len(values) + 1) if x is None else x
                axes.plot(positions, values, label=legend)
            axes.set(xlabel=x_label, ylabel=label, yscale="log" if label in log else "linear")
            axes.legend(fontsize="small")
        self.figure(name, caption, figure)


def of_paper(value: float | None, digits: int = 2) -> str:
    """A cell for the paper's value, which is empty if it has none."""
    return "" if value is None else f"{value:.{digits}f}"


def beside(ours: float, paper: float | None, digits: int = 2) -> str:
    """Our value, with the paper's in brackets if it has one."""
    rounded = round(ours, digits) + 0  # adding 0 turns −0.0 into 0.0
    text = f"{rounded:.{digits}f}"
    return text if paper is None else f"{text} ({paper:.{digits}f})"


def turn(views: int, degrees: float = 360, *, run: int = 0) -> Array:
    """Evenly spaced angles in radians, over so many degrees. Each run starts a little later."""
    later = run * (5**0.5 - 1) / 2 % 1  # in steps; never a simple fraction, which repeats rays
    return np.deg2rad(degrees) * (np.arange(views) + later) / views
