"""A picture that follows some controls, in a notebook."""

from __future__ import annotations

import contextlib
import html
import io
from collections.abc import Callable
from functools import lru_cache
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from odlrecon.display.figures import capturing, display, in_notebook, to_png
from odlrecon.operators.support.errors import InputError, collecting, warn
from odlrecon.operators.support.validation import optional_library

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEPT_PICTURES = 512


class Viewer:
    """The controls that `explore` or `browse` has shown.

    The picture is an ordinary output of the cell. So a saved notebook keeps the last one.

    Attributes
    ----------
    controls : dict
        The ipywidgets by their names. Changing one redraws the picture. It is empty
        without ipywidgets.
    picture : bytes
        The current picture, as a PNG.
    """

    def __init__(
        self,
        draw: Callable[..., object],
        start: dict[str, Any],
        controls: Callable[[ModuleType], dict[str, Any]],
    ) -> None:
        """``draw`` takes each control's value by name, or the place of that value in a list."""
        self._draw = draw
        self._rendered = lru_cache(_KEPT_PICTURES)(self._render)
        self._output: Any = None
        self._caption: Any = None
        self.controls: dict[str, Any] = {}
        self.picture, text = self._rendered(**start)
        try:
            widgets = optional_library("ipywidgets", "notebook", "A slider")
        except ModuleNotFoundError as error:
            if in_notebook():
                warn(str(error))
        else:
            self.controls = controls(widgets)
            self._status = widgets.HTML()
            self._say("")
            for control in self.controls.values():
                control.style.description_width = "initial"
                control.layout.width = "36em"
                control.observe(lambda _: self._update(), "value")
        if not in_notebook():
            print(text, end="\n" if text else "")
            display(self._paint_still)
            return
        from IPython.display import display as put

        if self.controls:
            put(widgets.VBox([*self.controls.values(), self._status]))
        self._output = put({"image/png": self.picture}, raw=True, display_id=True)
        if text:
            self._caption = put({"text/plain": text}, raw=True, display_id=True)

    def _render(self, **values: Any) -> tuple[bytes, str]:
        """The picture, and what was printed or warned of while it was made."""
        printed = io.StringIO()
        with (
            capturing() as figures,
            collecting() as warnings,
            contextlib.redirect_stdout(printed),
            contextlib.redirect_stderr(printed),
        ):
            own: Any = self._draw(**values)
        if hasattr(own, "savefig") and own not in figures:
            figures.append(own)
        if not figures:
            raise InputError("The function must return an image, or draw a figure.")
        # A progress bar rewrites its line, and leaves it blank at its end.
        lines = [line.rpartition("\r")[2] for line in printed.getvalue().split("\n")]
        text = "\n".join([*lines, *(f"Warning: {message}" for message in warnings)])
        return _one_below_another([to_png(figure) for figure in figures]), text.strip()

    def _update(self) -> None:
        self._say("Working…")
        try:
            values = {name: getattr(c, "index", c.value) for name, c in self.controls.items()}
            self.picture, text = self._rendered(**values)
        except Exception as error:  # a notebook would hide it in its log
            self._say(f"{type(error).__name__}: {error}")
            return
        self._say("" if self._caption else text)
        if self._caption:
            self._caption.update({"text/plain": text}, raw=True)
        if self._output:
            self._output.update({"image/png": self.picture}, raw=True)

    def _say(self, text: str) -> None:
        self._status.value = html.escape(text).replace("\n", "<br>") or "&nbsp;"

    def _paint_still(self, figure: Figure) -> None:
        from matplotlib.image import imread

        pixels = imread(io.BytesIO(self.picture))
        figure.set_size_inches(pixels.shape[1] / figure.dpi, pixels.shape[0] / figure.dpi)
        figure.figimage(pixels)

    def _ipython_display_(self) -> None:
        """It has been shown already, so it adds nothing as the value of a cell."""


def _one_below_another(pictures: list[bytes]) -> bytes:
    if len(pictures) == 1:
        return pictures[0]
    from matplotlib.image import imread, imsave

    parts = [imread(io.BytesIO(picture)) for picture in pictures]
    width = max(part.shape[1] for part in parts)
    rows = [np.pad(p, [(0, 0), (0, width - p.shape[1]), (0, 0)], constant_values=1) for p in parts]
    imsave(whole := io.BytesIO(), np.concatenate(rows), format="png")
    return whole.getvalue()
