"""Pictures of images, sinograms and volumes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle, zip_longest
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import odl

from odlrecon.display.figures import display
from odlrecon.display.grey_windows import CT_WINDOWS, Window, grey_window
from odlrecon.materials import to_hu
from odlrecon.operators.support.arrays import array_in, as_array, entries_of, space_of
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import element
from odlrecon.operators.support.places import grid_of, place_of, turned_like
from odlrecon.operators.support.types import Array, ArrayLike, Space
from odlrecon.operators.support.validation import finite, one_of, whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.gridspec import SubplotSpec
    from matplotlib.image import AxesImage

_PANEL_INCHES = 3.2
_COLOUR_BAR_INCHES = 0.8
_MIDDLES_OF_EDGES = [(0.04, 0.5), (0.96, 0.5), (0.5, 0.06), (0.5, 0.94)]


def show(
    *images: ArrayLike,
    titles: Sequence[str] | None = None,
    window: Window = None,
    water: float | None = None,
    reference: ArrayLike | None = None,
    profile: float | None = None,
    space: Space | None = None,
    cmap: str = "gray",
) -> Figure:
    """Show images side by side, with x to the right and y upwards.

    A volume is shown as its three middle planes. An element of a projector's range is shown as a
    sinogram, and in 3-D also as its middle view. A result or an element with several unknowns is
    shown as one image for each. Complex numbers are shown by their modulus.

    Parameters
    ----------
    *images : array-like
        The 2-D or 3-D images: arrays, ODL elements or results.
    titles : sequence of str, optional
        One title for each image. The default is no titles.
    window : (low, high) or str, optional
        The values shown as black and white, or the name of a CT window in HU: "brain", "soft
        tissue", "lung" or "bone". "each" gives every image its own automatic window. By default the
        images share one automatic window, and the sinograms share another.
    water : float, optional
        The attenuation of water, in the images' unit. With it, the images are shown in HU. The
        default is to show the values as they are.
    reference : array-like, optional
        Adds a row that shows each image minus this one. The default is no such row.
    profile : float, optional
        Adds a plot of the values along x, at this y. The default is no plot.
    space : Space, optional
        Gives plain arrays of its shape their axes and pixel size. By default they take the space of
        another image of their shape, or else their axes count pixels.
    cmap : str, default "gray"
        The name of a Matplotlib colour map.

    Returns
    -------
    matplotlib.figure.Figure
        The figure. It is also shown, in a notebook or in a window.

    Examples
    --------
    >>> head = orc.phantoms.head().image(orc.image_space((64, 64), 3.2))
    >>> figure = orc.show(head, 1.01 * head, water=0.02, window="brain", reference=head, profile=20)
    >>> figure.axes[0].images[0].get_clim()
    (0.0, 80.0)
    """

    def paint(figure: Figure) -> None:
        draw(
            figure,
            images,
            titles=titles,
            window=window,
            water=water,
            reference=reference,
            profile=profile,
            space=space,
            cmap=cmap,
        )

    return display(paint)


@dataclass
class _Panel:
    """One 2-D picture: an image, a sinogram, or a plane of a volume."""

    values: Array  # (horizontal, vertical)
    extent: tuple[float, float, float, float]  # left, right, bottom, top
    labels: tuple[str, str]
    is_data: bool  # projection data, and not an image
    sides: tuple[str, ...] = ()  # of the patient, at the left, right, bottom and top

    def draw(self, axes: Axes, limits: tuple[float, float], cmap: str) -> AxesImage:
        axes.set(xlabel=self.labels[0], ylabel=self.labels[1])
        axes.tick_params(labelsize="small")
        for letter, (x, y) in zip(self.sides, _MIDDLES_OF_EDGES, strict=False):
            axes.text(
                x, y, letter, transform=axes.transAxes, ha="center", va="center", color="orange"
            )
        return axes.imshow(
            self.values.T,
            origin="lower",
            extent=self.extent,
            vmin=limits[0],
            vmax=limits[1],
            cmap=cmap,
            aspect="auto" if self.is_data else "equal",
        )


_Placed: TypeAlias = tuple[_Panel, "Axes"]
"""A panel, and the axes to draw it in."""


def draw(
    figure: Figure,
    images: Sequence[ArrayLike],
    *,
    titles: Sequence[str] | None = None,
    window: Window = None,
    water: float | None = None,
    reference: ArrayLike | None = None,
    profile: float | None = None,
    space: Space | None = None,
    cmap: str = "gray",
) -> None:
    """Fill a figure with one column of panels for each image."""
    if not images:
        raise InputError("Give at least one image to show.")
    if isinstance(titles, str):
        titles = [titles]
    groups_of_images = [pictures_of(image) for image in images]
    images = [image for group in groups_of_images for image in group]
    titles = list(titles or [""] * len(images))
    if len(titles) == len(groups_of_images):
        titles = [
            title if len(group) == 1 else f"{title} [{index}]".strip()
            for title, group in zip(titles, groups_of_images, strict=True)
            for index in range(len(group))
        ]
    if len(titles) != len(images):
        raise InputError(f"There are {len(titles)} titles for {len(images)} images.")
    separate = False
    if isinstance(window, str) and one_of(window, "window", ["each", *CT_WINDOWS]) == "each":
        separate = True
        window = None
    spaces = [s for s in (space, *map(space_of, images)) if hasattr(s, "axis_labels")]
    columns = [panels_of(image, spaces, water) for image in images]
    firsts = [panels[0] for panels in columns]
    one_volume = len(columns) == 1 and len(columns[0]) > 1
    if one_volume and reference is None:  # its planes go side by side
        figure.suptitle(titles[0])
        columns = [[panel] for panel in columns[0]]
    rows = max(map(len, columns))
    extra_rows = [option for option in (reference, profile) if option is not None]
    layout = figure.add_gridspec(rows + len(extra_rows), len(columns))

    # The panels of one group share a window and a colour bar.
    groups: dict[int, list[_Placed]] = {}
    for column, panels in enumerate(columns):
        places = [figure.add_subplot(layout[row, column]) for row in range(len(panels))]
        places[0].set_title(titles[column] if len(titles) == len(columns) else "")
        key = column if separate else panels[0].is_data
        groups.setdefault(key, []).extend(zip(panels, places, strict=True))
    only_data = all(panel.is_data for panel in firsts)
    for members in groups.values():
        panels = [panel for panel, _ in members]
        # Beside images, sinograms get an automatic window: the given one is for the images.
        automatic = panels[0].is_data and not only_data
        limits = grey_window([panel.values for panel in panels], None if automatic else window)
        _draw_together(figure, members, limits, cmap)

    if reference is not None:
        parts = entries_of(reference)
        if space_of(reference) is None and len(parts) == len(groups_of_images[0]) > 1:
            reference = tuple(map(np.asarray, parts))  # it has an image for each unknown
        turned = (
            turned_like(
                as_array(truth, "reference", finite=False), grid_of(truth), grid_of(images[0])
            )
            if place_of(grid_of(truth))
            else truth
            for truth in pictures_of(reference)
        )
        truths = [panels_of(truth, spaces, water)[0].values for truth in turned]
        _draw_differences(figure, [layout[rows, n] for n in range(len(firsts))], firsts, truths)
    if profile is not None:
        axes = figure.add_subplot(layout[-1, :])
        _draw_profiles(axes, firsts, titles, finite(profile, "profile"))
    width = _PANEL_INCHES * len(columns) + _COLOUR_BAR_INCHES * len(groups)
    figure.set_size_inches(width, _PANEL_INCHES * layout.nrows)


def pictures_of(image: Any) -> list[Any]:
    """The real images in an element or a result: one for each unknown, or the modulus."""
    space = space_of(image)
    if isinstance(space, odl.ProductSpace):
        parts = element(space, array_in(space, image, "An image to show", finite=False)).parts
        pictures = [picture for part in parts for picture in pictures_of(part)]
        # An unknown such as a gain for each view is not a picture.
        return [picture for picture in pictures if picture.ndim in (2, 3)] or pictures
    if isinstance(image, tuple) and all(getattr(part, "ndim", 0) > 1 for part in image):
        return [picture for part in image for picture in pictures_of(part)]
    if getattr(getattr(image, "dtype", None), "kind", "") != "c":
        return [image]
    modulus = np.abs(as_array(image, "An image to show", dtype=image.dtype, finite=False))
    return [modulus if space is None else space.real_space.element(modulus)]


def draw_one(axes: Axes, image: ArrayLike, window: Window = None) -> AxesImage:
    """Draw an image, the middle slice of a volume, or the first of several unknowns."""
    panel = panels_of(pictures_of(image)[0], [])[0]
    return panel.draw(axes, grey_window([panel.values], window), "gray")


def _draw_together(
    figure: Figure, members: list[_Placed], limits: tuple[float, float], cmap: str
) -> None:
    pictures = [panel.draw(axes, limits, cmap) for panel, axes in members]
    figure.colorbar(pictures[0], ax=[axes for _, axes in members], shrink=0.8, pad=0.02)


def _draw_differences(
    figure: Figure, places: list[SubplotSpec], panels: list[_Panel], truths: list[Array]
) -> None:
    """Draw ``panel − truth`` for each panel of that shape, in a window that is centred on zero."""
    members = []
    for place, panel, truth in zip(places, panels, cycle(truths)):
        if panel.values.shape == truth.shape:
            difference = replace(panel, values=panel.values - truth)
            members.append((difference, figure.add_subplot(place)))
    if not members:
        raise InputError("reference must have the shape of the images.")
    _, largest = grey_window([np.abs(panel.values) for panel, _ in members])
    _draw_together(figure, members, (-largest, largest), "RdBu_r")


def _draw_profiles(axes: Axes, panels: list[_Panel], titles: list[str], height: float) -> None:
    """Plot the row of each panel that lies at y = ``height``."""
    for number, (panel, title) in enumerate(zip(panels, titles, strict=True), start=1):
        left, right, bottom, top = panel.extent
        columns, rows = panel.values.shape
        if not bottom <= height <= top:
            raise InputError(f"profile must be a y between {bottom:g} and {top:g}, not {height:g}.")
        row = min(int((height - bottom) / (top - bottom) * rows), rows - 1)
        x = left + (right - left) * (np.arange(columns) + 0.5) / columns
        axes.plot(x, panel.values[:, row], linewidth=1, label=title or f"image {number}")
    axes.set(xlabel=panels[0].labels[0], title=f"along {panels[0].labels[1]} = {height:g}")
    axes.legend(fontsize="small")


def contact_sheet(
    figure: Figure,
    images: Sequence[ArrayLike | None],
    titles: Sequence[str],
    window: Window,
    columns: int | None,
) -> None:
    """Fill a figure with a grid of images that share one window. An image of None leaves a gap."""
    columns = whole(min(len(images), 4) if columns is None else columns, "columns")
    rows = math.ceil(len(images) / columns)
    panels = [None if image is None else panels_of(image, [])[0] for image in images]
    limits = grey_window([panel.values for panel in panels if panel], window)
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes, panel, title in zip_longest(grid.flat, panels, titles):
        axes.set_axis_off()
        axes.set_title(title, fontsize="medium")
        if panel:
            panel.draw(axes, limits, "gray")
    figure.set_size_inches(2.6 * columns, 3 * rows)


def panels_of(
    image: ArrayLike, spaces: list[Space], water: float | None = None, at: float = 0.5
) -> list[_Panel]:
    """The image's planes, this far through a volume.

    Their axes come from its own space, or from one that has its shape.
    """
    array = as_array(image, "An image to show", finite=False)
    if array.ndim not in (2, 3) or array.size == 0:
        raise InputError(f"An image to show must be 2-D or 3-D, not of shape {array.shape}.")
    own = grid_of(image)
    place = place_of(own)
    candidates = [s for s in (own, *spaces) if hasattr(s, "axis_labels")]
    fitting: list[Space] = [s for s in candidates if s.shape == array.shape]
    low = np.full(array.ndim, -0.5)
    high = np.array(array.shape) - 0.5
    labels = ["x", "y", "z"]
    is_data = False
    if fitting:
        low, high = fitting[0].min_pt.copy(), fitting[0].max_pt.copy()
        is_data = "varphi" in fitting[0].axis_labels[0]  # ODL's label for the angle
    if water is not None and not is_data:
        array = to_hu(array, water)
    if is_data:
        labels = ["angle (°)", "detector", "row"]
        if fitting[0].partition.is_uniform_byaxis[0]:
            low[0], high[0] = np.rad2deg([low[0], high[0]])
        else:
            labels[0] = "view"
            low[0], high[0] = -0.5, len(array) - 0.5

    planes = [(1, 0), (1, 2)] if is_data else [(0, 1), (0, 2), (1, 2)]
    if array.ndim == 2:
        planes = planes[:1]
    panels = []
    for across, up in planes:
        values = np.moveaxis(np.atleast_3d(array), (across, up), (0, 1))
        extent = (low[across], high[across], low[up], high[up])
        middle = values[..., int(at * values.shape[2])]
        sides = () if place is None or place.doubtful else place.sides(across) + place.sides(up)
        panels.append(_Panel(middle, extent, (labels[across], labels[up]), is_data, sides))
    return panels
