"""Scroll through the slices of volumes."""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from odlrecon.display.figures import new_figure
from odlrecon.display.grey_windows import Window, grey_window
from odlrecon.display.show import panels_of, pictures_of
from odlrecon.display.viewer import Viewer
from odlrecon.materials import to_hu
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.places import grid_of, place_of, with_place
from odlrecon.operators.support.types import Array, ArrayLike, Space
from odlrecon.operators.tomography.resampling import resample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAMPLE = 1_000_000  # values of each volume, from which the window is chosen
_WINDOW_STEPS = 400


def browse(
    *volumes: ArrayLike,
    titles: Sequence[str] | None = None,
    axis: int | None = None,
    window: Window = None,
    water: float | None = None,
    cmap: str = "gray",
) -> Viewer:
    """Scroll through volumes side by side in a notebook, with controls for the plane and the window.

    The volumes show the same place. Those on different grids are linked by their coordinates, and
    plain arrays by the share of their length. Where no kernel runs, the last picture stays in the
    notebook. A script shows the middle slice. The controls need the extra "notebook".

    Parameters
    ----------
    *volumes : array-like
        The 3-D images: arrays, ODL elements or results. A `Scan`, or an element of ``A.range``, is
        shown as projections.
    titles : sequence of str, optional
        One title for each volume. The default is no titles.
    axis : int, optional
        The axis to scroll along at first. The default is z, or the rows of projections.
    window : (low, high) or str, optional
        The first grey window, as for `show`. The default suits the values of all volumes. With
        "each", or for images beside projections, it is a share of each volume's own range.
    water : float, optional
        The attenuation of water, in the volumes' unit. With it, they are shown in HU. The default
        is to show the values as they are.
    cmap : str, default "gray"
        The name of a Matplotlib colour map.

    Returns
    -------
    Viewer
        Its ``controls`` are "plane", "slice" and "window", and its ``picture`` is the current PNG.

    Examples
    --------
    >>> space = orc.image_space((48, 36, 12), 8)
    >>> chest = space.element(orc.phantoms.thorax().image(space))
    >>> orc.browse(chest, water=0.02, window="soft tissue").picture[1:4]
    b'PNG'
    """
    pictures = [picture for volume in volumes for picture in _volumes_in(volume)]
    grids = [
        grid if hasattr(grid := grid_of(picture), "cell_sides") else None for picture in pictures
    ]
    arrays = [as_array(picture, "A volume", finite=False) for picture in pictures]
    if not arrays or any(array.ndim != 3 or not array.size for array in arrays):
        shapes = [array.shape for array in arrays]
        raise InputError(f"browse needs 3-D volumes, not the shapes {shapes}. For 2-D, use show.")
    names = [titles] if isinstance(titles, str) else list(titles or [""] * len(arrays))
    if len(names) != len(arrays):
        raise InputError(f"There are {len(names)} titles for {len(arrays)} volumes.")
    for n, grid in enumerate(grids):  # they may lie either way round in a patient
        if n and place_of(grid) and place_of(grids[0]):
            arrays[n], grids[n] = resample(pictures[n], grids[0]).data, grids[0]
    known = [grid for grid in grids if grid is not None]
    are_data = [panels_of(picture, known)[0].is_data for picture in pictures]
    if water is not None:
        arrays = [
            array if is_data else np.asarray(to_hu(array, water))
            for array, is_data in zip(arrays, are_data, strict=True)
        ]
    shown = [
        a if g is None else with_place(g.astype(a.dtype), place_of(g)).element(a)
        for a, g in zip(arrays, grids, strict=True)
    ]
    samples = list(map(_sample, arrays))
    scales = [(0.0, 1.0)] * len(arrays)  # the values at the slider's 0 and 1
    if (isinstance(window, str) and window == "each") or (
        window is None and len(set(are_data)) > 1
    ):
        scales = [grey_window([sample]) for sample in samples]
        samples, window = [np.array([0, 1])], (0, 1)
    limits = grey_window(samples, window)
    first_panels = panels_of(shown[0], known)
    normals = (2, 0) if first_panels[0].is_data else (2, 1, 0)
    counts = [arrays[0].shape[normal] for normal in normals]
    if axis not in (None, *normals):
        raise InputError(f"axis must be one of {sorted(normals)}, not {axis!r}.")
    first = 0 if axis is None else normals.index(axis)

    def draw(plane: int, slice: int, window: tuple[float, float]) -> Figure:
        figure = new_figure((0.8 + 3.6 * len(shown), 3.8))
        share = (min(slice, counts[plane] - 1) + 0.5) / counts[plane]
        places = figure.subplots(1, len(shown), squeeze=False)[0]
        for axes, volume, grid, name, (zero, one) in zip(
            places, shown, grids, names, scales, strict=True
        ):
            at = _linked(share, normals[plane], grids[0], grid)
            panels = panels_of(volume, known, at=np.clip(at, 0, 0.999999))
            low, high = (zero + end * (one - zero) for end in window)
            picture = panels[min(plane, len(panels) - 1)].draw(axes, (low, high), cmap)
            axes.set_title(name)
            if not 0 <= at < 1:
                picture.set_visible(False)
                axes.text(0.5, 0.5, "beyond this volume", ha="center", transform=axes.transAxes)
            if len(set(scales)) > 1:
                figure.colorbar(picture, ax=axes, shrink=0.8)
        if len(set(scales)) == 1:
            figure.colorbar(picture, ax=places, shrink=0.8)
        figure.suptitle(
            f"slice {int(share * counts[plane])} of 0 to {counts[plane] - 1}", size="medium"
        )
        return figure

    def controls(widgets: ModuleType) -> dict[str, Any]:
        labels = ["–".join(panel.labels) for panel in first_panels]
        plane = widgets.ToggleButtons(options=labels, index=first, description="plane")
        number = widgets.IntSlider(counts[first] // 2, 0, counts[first] - 1, description="slice")

        def turn(_: object) -> None:
            with number.hold_trait_notifications():
                number.max, number.value = counts[plane.index] - 1, counts[plane.index] // 2

        plane.observe(turn, "value")
        return {"plane": plane, "slice": number, "window": _window_slider(widgets, samples, limits)}

    return Viewer(draw, {"plane": first, "slice": counts[first] // 2, "window": limits}, controls)


def _volumes_in(thing: Any) -> list[Any]:
    """The projections of a scan, the entries of a list, or the unknowns of a result."""
    if hasattr(thing, "projector"):
        return [thing.projector().range.element(thing.data)]
    is_several = isinstance(thing, list) and all(getattr(part, "ndim", 0) == 3 for part in thing)
    return pictures_of(tuple(thing) if is_several else thing)


def _sample(array: Array) -> Array:
    """Some finite values, with the lowest and the highest."""
    picks = np.random.default_rng(0).integers(array.size, size=min(array.size, _SAMPLE))
    ends = [np.fmin.reduce(array, axis=None), np.fmax.reduce(array, axis=None)]
    values = np.append(array.flat[picks], ends)
    return values[np.isfinite(values)]


def _linked(share: float, axis: int, first: Space | None, other: Space | None) -> float:
    """How far through another grid the plane lies that is this far through the first."""
    if first is None or other is None:
        return share
    position = first.min_pt[axis] + share * first.partition.extent[axis]
    return float((position - other.min_pt[axis]) / other.partition.extent[axis])


def _window_slider(widgets: ModuleType, samples: list[Array], limits: tuple[float, float]) -> Any:
    values = np.concatenate([limits, *samples])
    low, high = float(values.min()), float(values.max())
    return widgets.FloatRangeSlider(
        value=limits,
        min=low,
        max=high,
        step=(high - low) / _WINDOW_STEPS,
        description="window",
        readout_format=".3g",
        continuous_update=False,
    )
