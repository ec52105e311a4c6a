"""Where a study writes its tables and figures."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from odlrecon.display.figures import new_figure, to_png
from odlrecon.display.grey_windows import grey_window
from odlrecon.display.orientation import upright
from odlrecon.display.tables import markdown
from odlrecon.files.output import replacing

Size = Literal["quick", "default", "full"]


class Report:
    """Prints each part as it comes, and keeps ``report.md`` in the folder up to date."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._parts = folder, list[str]()

    def text(self, text: str) -> None:
        print(text, end="\n\n", flush=True)
        self._parts.append(text)
        with replacing(self.folder / "report.md") as temporary:
            temporary.write_text("\n\n".join(self._parts) + "\n", encoding="utf-8")

    def table(self, title: str, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
        self.text(f"## {title}\n\n{markdown(header, rows)}")

    def figure(self, name: str, caption: str, figure: Any) -> None:
        with replacing(self.folder / f"{name}.png") as temporary:
            temporary.write_bytes(to_png(figure, dpi=110))
        self.text(f"![{caption}]({name}.png)")

    def images(
        self, name: str, caption: str, rows: Sequence[dict[str, Any]], window: Any = None
    ) -> None:
        """A grid of titled 2-D images. ``window`` is one for all, or a list with one per column."""
        columns = max(map(len, rows))
        shape = np.shape(next(iter(rows[0].values())))
        figure = new_figure((2.7 * columns, (2.5 * shape[1] / shape[0] + 0.4) * len(rows) + 0.3))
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
        panels: dict[str, dict[str, Any]],
        *,
        x: Any = None,
        log: Sequence[str] = (),
    ) -> None:
        """One plot for each y label, with one labelled curve for each entry."""
        figure = new_figure((4.8 * len(panels), 3.6))
        figure.suptitle(caption)
        for axes, (label, curves) in zip(
            figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
        ):
            for legend, values in curves.items():
                axes.plot(np.arange(1, len(values) + 1) if x is None else x, values, label=legend)
            axes.set(xlabel=x_label, ylabel=label, yscale="log" if label in log else "linear")
            axes.legend(fontsize="small")
        self.figure(name, caption, figure)


def beside(ours: Any, paper: Any, digits: int = 2) -> str:
    """Our value, with the paper's in brackets if it has one."""
    text = f"{round(ours, digits) + 0:.{digits}f}"
    return text if paper is None else f"{text} ({paper:.{digits}f})"


def turn(views: int, degrees: float = 360) -> Any:
    return np.deg2rad(degrees) * np.arange(views) / views
