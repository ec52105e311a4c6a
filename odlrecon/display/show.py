"""Pictures of images, sinograms and volumes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from odlrecon.display.figures import display
from odlrecon.display.grey_windows import CT_WINDOWS, grey_window
from odlrecon.materials import to_hu
from odlrecon.operators.support.arrays import as_array, space_of
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import finite, one_of, whole

_PANEL_INCHES = 3.2


def show(
    *images: Any,
    titles: Sequence[str] | None = None,
    window: Any = None,
    water: float | None = None,
    reference: Any = None,
    profile: float | None = None,
    space: Space = None,
    cmap: str = "gray",
) -> Any:
    """Show images side by side, with x to the right and y upwards.

    A volume is shown as its three middle planes, and an element of a projector's range as a
    sinogram.

    Parameters
    ----------
    *images : arrays, ODL elements or results
    titles : list of str, optional
    window : (low, high) or str, optional
        The values shown as black and white; "each" for every image its own; or a CT window in HU:
        "brain", "soft tissue", "lung" or "bone". By default, images of one kind share a window.
    water : float, optional
        Show attenuation images in HU, given water's value.
    reference : array, optional
        Add a row of the differences from this image.
    profile : float, optional
        Add a plot of the values along x, at this y.
    space : ODL space, optional
        Gives plain arrays their axes and pixel size.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> head = orc.phantoms.head().image(orc.image_space((64, 64), 3.2))
    >>> figure = orc.show(head, 1.01 * head, water=0.02, window="brain", reference=head, profile=20)
    """
    options = {
        "water": water,
        "reference": reference,
        "profile": profile,
        "space": space,
        "cmap": cmap,
    }
    return display(lambda figure: draw(figure, images, titles=titles, window=window, **options))


@dataclass
class _Panel:
    values: Array  # (horizontal, vertical)
    extent: list[float]
    labels: tuple[str, str]
    is_data: bool

    def draw(self, axes: Any, limits: tuple[float, float], cmap: str) -> Any:
        axes.set(xlabel=self.labels[0], ylabel=self.labels[1])
        axes.tick_params(labelsize="small")
        return axes.imshow(
            self.values.T,
            origin="lower",
            extent=self.extent,
            vmin=limits[0],
            vmax=limits[1],
            cmap=cmap,
            aspect="auto" if self.is_data else "equal",
        )


def draw(
    figure: Any,
    images: Sequence[Any],
    *,
    titles: Sequence[str] | None = None,
    window: Any = None,
    water: float | None = None,
    reference: Any = None,
    profile: float | None = None,
    space: Space = None,
    cmap: str = "gray",
) -> None:
    """Fill a figure with one column of panels for each image."""
    if not images:
        raise InputError("Give at least one image to show.")
    titles = [titles] if isinstance(titles, str) else list(titles or [""] * len(images))
    if len(titles) != len(images):
        raise InputError(f"There are {len(titles)} titles for {len(images)} images.")
    if (
        separate := isinstance(window, str)
        and one_of(window, "window", ["each", *CT_WINDOWS]) == "each"
    ):
        window = None
    spaces = [s for s in (space, *map(space_of, images)) if hasattr(s, "axis_labels")]
    columns = [_panels(image, spaces, water) for image in images]
    firsts = [panels[0] for panels in columns]
    if (
        len(columns) == 1 and len(columns[0]) > 1 and reference is None
    ):  # one volume reads better across
        figure.suptitle(titles[0])
        columns = [[panel] for panel in columns[0]]
    rows = max(map(len, columns))
    layout = figure.add_gridspec(
        rows + (reference is not None) + (profile is not None), len(columns)
    )

    groups: dict[Any, list[tuple[_Panel, Any]]] = {}
    for column, panels in enumerate(columns):
        placed = [
            (panel, figure.add_subplot(layout[row, column])) for row, panel in enumerate(panels)
        ]
        placed[0][1].set_title(titles[column] if len(titles) == len(columns) else "")
        groups.setdefault(column + 2 if separate else panels[0].is_data, []).extend(placed)
    only_data = all(panel.is_data for panel in firsts)
    for members in groups.values():
        own = window if only_data or not members[0][0].is_data else None
        _draw_together(
            figure, members, grey_window([panel.values for panel, _ in members], own), cmap
        )

    if reference is not None:
        truth = _panels(reference, spaces, water)[0].values
        members = [
            (replace(panel, values=panel.values - truth), figure.add_subplot(layout[rows, column]))
            for column, panel in enumerate(firsts)
            if panel.values.shape == truth.shape
        ]
        if not members:
            raise InputError("reference must have the shape of the images.")
        largest = grey_window([np.abs(panel.values) for panel, _ in members])[1]
        _draw_together(figure, members, (-largest, largest), "RdBu_r")
    if profile is not None:
        _draw_profiles(
            figure.add_subplot(layout[-1, :]), firsts, titles, finite(profile, "profile")
        )
    figure.set_size_inches(
        _PANEL_INCHES * len(columns) + 0.8 * len(groups), _PANEL_INCHES * layout.nrows
    )


def draw_one(axes: Any, image: Any, window: Any = None) -> Any:
    """An image, or a volume's middle slice."""
    panel = _panels(image, [])[0]
    return panel.draw(axes, grey_window([panel.values], window), "gray")


def _draw_together(
    figure: Any, members: list[tuple[_Panel, Any]], limits: tuple[float, float], cmap: str
) -> None:
    pictures = [panel.draw(axes, limits, cmap) for panel, axes in members]
    figure.colorbar(pictures[0], ax=[axes for _, axes in members], shrink=0.8, pad=0.02)


def _draw_profiles(axes: Any, panels: list[_Panel], titles: list[str], height: float) -> None:
    for number, (panel, title) in enumerate(zip(panels, titles, strict=True), start=1):
        (left, right, bottom, top), (width, count) = panel.extent, panel.values.shape
        if not bottom <= height <= top:
            raise InputError(f"profile must be a y between {bottom:g} and {top:g}, not {height:g}.")
        line = panel.values[:, min(int((height - bottom) / (top - bottom) * count), count - 1)]
        axes.plot(
            left + (right - left) * (np.arange(width) + 0.5) / width,
            line,
            linewidth=1,
            label=title or f"image {number}",
        )
    axes.set(xlabel=panels[0].labels[0], title=f"along {panels[0].labels[1]} = {height:g}")
    axes.legend(fontsize="small")


def contact_sheet(
    figure: Any, images: Sequence[Any], titles: Sequence[str], window: Any, columns: int | None
) -> None:
    """Fill a figure with a grid of images in one window. None leaves a gap."""
    columns = whole(min(len(images), 4) if columns is None else columns, "columns")
    rows = -(-len(images) // columns)
    panels = [None if image is None else _panels(image, [])[0] for image in images]
    limits = grey_window([panel.values for panel in panels if panel], window)
    for axes, panel, title in zip_longest(
        figure.subplots(rows, columns, squeeze=False).flat, panels, titles
    ):
        axes.set_axis_off()
        axes.set_title(title, fontsize="medium")
        if panel:
            panel.draw(axes, limits, "gray")
    figure.set_size_inches(2.6 * columns, 3 * rows)


def _panels(image: Any, spaces: list[Any], water: float | None = None) -> list[_Panel]:
    array = as_array(image, "An image to show", finite=False)
    if array.ndim not in (2, 3) or array.size == 0:
        raise InputError(f"An image to show must be 2-D or 3-D, not of shape {array.shape}.")
    own: list[Any] = [space_of(image)] if hasattr(space_of(image), "axis_labels") else []
    fitting: list[Any] = [s for s in own + spaces if s.shape == array.shape]
    space: Any = fitting[0] if fitting else None
    low, high = np.full(array.ndim, -0.5), np.array(array.shape) - 0.5
    labels = ["x", "y", "z"]
    is_data = space is not None and "varphi" in space.axis_labels[0]
    if space is not None:
        low, high = space.min_pt.copy(), space.max_pt.copy()
    if water is not None and not is_data:
        array = to_hu(array, water)
    if is_data:
        labels = ["angle (°)", "detector", "row"]
        if space.partition.is_uniform_byaxis[0]:
            low[0], high[0] = np.rad2deg([low[0], high[0]])
        else:
            labels[0], low[0], high[0] = "view", -0.5, len(array) - 0.5

    planes = [(1, 0), (1, 2)] if is_data else [(0, 1), (0, 2), (1, 2)]
    panels = []
    for across, up in planes[: 1 if array.ndim == 2 else None]:
        values = np.moveaxis(np.atleast_3d(array), (across, up), (0, 1))
        extent = [low[across], high[across], low[up], high[up]]
        middle = values[..., values.shape[2] // 2]
        panels.append(_Panel(middle, extent, (labels[across], labels[up]), is_data))
    return panels
