"""The geometry of a loaded scan, from its settings and its data."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from odlrecon.files.recording import Recording
from odlrecon.files.settings import Settings
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array, Geometry
from odlrecon.operators.support.validation import finite, one_of, positive
from odlrecon.operators.tomography.extent.air import Air
from odlrecon.operators.tomography.geometry import cone_beam, fan_beam, parallel_beam
from odlrecon.operators.tomography.redundancy import Coverage
from odlrecon.preprocessing.geometry.consistency import FanAngle
from odlrecon.preprocessing.geometry.rotation_axis import find_axis

GEOMETRIES = ("parallel", "fan", "cone")
_AGREEMENT = 0.15  # columns, between a header's axis and the data's
_NOTABLE_SPREAD = 0.4  # columns
_MOST_PLANE_ROWS = 32
_DISTANCES = ["source_origin", "source_detector"]


class Beam:
    """The parallel, fan or cone beam that the settings describe, without its angles and its axis."""

    def __init__(self, recording: Recording, settings: Settings) -> None:
        _, columns, count = (*recording.data.shape, 1)[:3]
        self.cells = (columns, count) if count > 1 else (columns,)
        ndim = 1 + len(self.cells)
        default = "parallel"
        self._is_a_look = "checked on" in settings.notes  # at one row of several
        if any(settings.get(name) is not None for name in _DISTANCES):
            default = (
                "fan" if ndim == 2 and not (self._is_a_look and recording.all_rows > 1) else "cone"
            )
        kind = one_of(settings.get("geometry", default), "geometry", GEOMETRIES)
        settings.note("geometry", f"{kind} beam")
        self.pitch = settings.get("pitch", 0)
        if self.pitch and (kind != "cone" or (ndim == 2 and not settings.only_a_look)):
            raise InputError("--pitch needs a cone beam with several rows.")
        self._distances: dict[str, Any] = {}
        self._curved = bool(settings.get("curved"))
        if kind != "parallel":
            why = f"A {kind} beam needs its distances and cell size."
            settings.require([*_DISTANCES, "det_spacing"], why)
            if kind == "fan" and ndim == 3:
                raise InputError(
                    f"A fan beam has one row, not {recording.data.shape[2]}. Pick one with --rows, or "
                    "use --geometry cone."
                )
            for name in _DISTANCES:
                self._distances[name] = positive(settings.get(name), name)
                settings.note(name, f"{self._distances[name]:g}")
            settings.note("curved", "curved" if self._curved else "flat", label="detector")
        elif any(settings.given.get(name) for name in [*_DISTANCES, "curved"]):
            raise InputError(
                "A parallel beam has no source distances and no curved detector. Leave them out, "
                "or use --geometry fan or cone."
            )
        sizes = [positive(s, "det_spacing") for s in np.ravel(settings.get("det_spacing", 1.0))]
        settings.note("det_spacing", " × ".join(f"{size:g}" for size in sizes))
        self._bin, rows_per_cell = recording.bins
        self.width, self.height = sizes[0] * self._bin, sizes[-1] * rows_per_cell
        self.stored_width = sizes[0]
        self.fan_angle: FanAngle = self._fan_angle if self._distances else None
        # How far the middle of the rows that were read lies above the central ray.
        rows = recording.rows
        level = (recording.all_rows - 1) / 2 if recording.beam_row is None else recording.beam_row
        self._rise = ((rows.start + rows.stop - 1) / 2 - level) * sizes[-1]
        self.plane_rows: slice | None = None
        """The rows in which a cone beam is a fan beam, within half a cell. They may be none."""
        self.depth = 0.0
        """The radius of the field, over the distance to the source."""
        if self._distances:
            self.depth = math.sin(self._fan_angle(np.array(columns / 2)))
            plane = (count - 1) / 2 - self._rise / self.height
            reach = float(np.clip(0.5 / self.depth, 1, _MOST_PLANE_ROWS / 2))
            ends = np.clip([math.ceil(plane - reach), math.floor(plane + reach) + 1], 0, count)
            self.plane_rows = slice(*ends.tolist())
        if recording.is_upside_down:
            self._rise *= -1

    def binned_column(self, stored: float) -> float:
        return (stored - (self._bin - 1) / 2) / self._bin

    def stored_column(self, binned: float) -> float:
        return binned * self._bin + (self._bin - 1) / 2

    def _fan_angle(self, columns: Array) -> Array:
        ratio = columns * self.width / self._distances["source_detector"]
        return ratio if self._curved else np.arctan(ratio)

    def geometry(self, angles: Array, axis: float) -> Geometry:
        cells = self.cells
        offset = ((cells[0] - 1) / 2 - axis) * self.width
        sizes = (self.width, self.height)[: len(cells)]
        if not self._distances:
            return parallel_beam(angles, cells, sizes, det_offset=offset)
        shared = {"curved": self._curved, **self._distances}
        if len(cells) == 2:
            offsets = (offset, self._rise)
            return cone_beam(angles, cells, sizes, det_offset=offsets, pitch=self.pitch, **shared)
        if abs(self._rise) > 2 * self.height and not self._is_a_look:
            warn(
                "One row of a cone beam is a fan beam only at the detector's middle. Read a range of "
                "rows."
            )
        return fan_beam(angles, cells[0], self.width, det_offset=offset, **shared)


def stated_axis(columns: int, beam: Beam, settings: Settings) -> float | None:
    """The rotation axis among the cells that were read, unless it is to be found from the data."""
    middle = (columns - 1) / 2
    if settings.get("det_offset") is not None:
        center = middle - finite(settings.get("det_offset"), "det_offset") / beam.stored_width
        settings.note("det_offset", f"column {center:.6g}", label="axis")
        return beam.binned_column(center)
    center = settings.get("center", middle if settings.get("emission") or beam.pitch else "auto")
    if isinstance(center, str) and center == "auto":
        settings.given.pop("center", None)
        settings.read.pop("center", None)
        return None
    center = finite(center, 'center, unless it is "auto",')
    if not -0.5 <= center <= columns - 0.5:
        raise InputError(
            f"center (--center) must be a column from 0 to {columns - 1}, not {center:g}."
        )
    settings.note("center", f"column {center:.6g}", label="axis")
    return beam.binned_column(center)


def found_axis(
    sinogram: Array, angles: Array, beam: Beam, recording: Recording, settings: Settings
) -> float:
    """The column of the rotation axis. Unless the data decide it, it is the header's or the middle."""
    axis = find_axis(sinogram, angles, beam.fan_angle)
    if recording.stated_axis is not None:
        stated = beam.binned_column(recording.stated_axis)
        if axis is None or abs(axis.column - stated) <= max(_AGREEMENT, 3 * axis.spread):
            how = "assumed" if recording.axis_is_assumed else "read"
            how += "" if axis is None else ", and confirmed by the data"
            settings.note("center", f"column {recording.stated_axis:.6g}", guess=how, label="axis")
            return stated
    column = (sinogram.shape[1] - 1) / 2 if axis is None else axis.column
    how = "assumed, as the views do not determine it" if axis is None else "found from the data"
    has_shadow = min(sinogram.shape) >= 8 and np.ptp(sinogram, axis=1).max() > 0
    air = (
        Air.of(sinogram, np.ones(sinogram.shape, bool), float(sinogram.max()))
        if axis is None and has_shadow
        else None
    )
    if air and Coverage.of(angles).arc > 0.95 * np.pi:
        warn(
            "The views do not match about any column, so the rotation axis is taken to be at the "
            "detector's centre. Check the angles, or give it with center= (--center)."
        )
    elif air and not air.is_seen:
        warn(
            "Truncated views on so short an arc do not place the rotation axis, so it is taken to be "
            "at the detector's centre. If it is not, give it with center= (--center)."
        )
    elif axis is not None and axis.spread > _NOTABLE_SPREAD:
        how = f"estimated to within {2 * axis.spread:.1f} columns"
        warn(
            "The data place the rotation axis only roughly: at column "
            f"{beam.stored_column(column):.1f} ± {2 * axis.spread:.1f}. If you know it, give it with "
            "center= (--center)."
        )
    settings.note("center", f"column {beam.stored_column(column):.6g}", guess=how, label="axis")
    return column


def axis_tilt(
    drift: Callable[[], float | None], beam: Beam, recording: Recording, settings: Settings
) -> float:
    """The angle in radians by which the axis leans towards later columns in later rows.

    ``drift`` measures that in the data, as columns for each row.
    """
    has_rows = math.prod(recording.data.shape[2:]) > 1
    tilt = settings.get("tilt")
    if tilt is not None and finite(tilt, "tilt (--tilt)") and not has_rows:
        raise InputError("A tilt is corrected by turning the views, so it needs several rows.")
    how = "found from the data"
    if tilt is None and has_rows:
        if (columns := drift()) is None:
            tilt, how = recording.stated_tilt, "read"
        else:
            tilt = math.atan(columns * beam.width / beam.height)
    if tilt:
        settings.note("tilt", f"{math.degrees(tilt):.3g}°, corrected", guess=how)
    return float(tilt or 0)
