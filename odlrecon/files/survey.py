"""Everything that is decided once for a whole scan, and the reading of its parts."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from odlrecon.files.recording import Recording, require_room
from odlrecon.files.scan import Scan
from odlrecon.files.settings import Settings, flag
from odlrecon.files.steps.corrections import ALL, Band, Corrections
from odlrecon.files.steps.scan_angles import view_angles
from odlrecon.files.steps.scan_geometry import Beam, axis_tilt, found_axis, stated_axis
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.places import Place
from odlrecon.operators.support.types import Array, Geometry
from odlrecon.operators.support.validation import positive, whole
from odlrecon.operators.tomography.extent.findings import Findings
from odlrecon.operators.tomography.geometry import sort_views, with_cells, with_rows, with_views
from odlrecon.preprocessing.air import photon_count
from odlrecon.preprocessing.geometry.axis_tilt import find_drift, rows_to_untilt, untilted
from odlrecon.preprocessing.geometry.rotation_axis import Axis, find_axis

UNUSABLE = (
    "rays are unusable (zingers or other spikes, NaN, dead or stuck cells, a spoilt flat, or not "
    "above the dark). They get zero weight, and are filled in from their neighbours."
)
_FEW = 1e-5  # of the rays. Most real scans have so many zingers, and only get a note.
_SAME_ANGLE = 1e-9  # views that are closer than this, in radians, repeat each other


class Part(NamedTuple):
    """Some views and rows of a scan.

    ``views`` are their numbers in the whole scan. A view that merges several of the file's may have
    only some of them here, and ``shares`` says what part.
    """

    data: Array
    weights: Array
    geometry: Geometry
    views: Array
    shares: Array


class Survey:
    """One pass from the recorded values to a geometry. No step goes back to an earlier one.

    It reads only a few rows of the recording, so the scan may be larger than the memory.

    Attributes
    ----------
    geometry : Geometry
        That of the whole scan.
    numbers : array
        For each view of the file, its number in the geometry, or -1 if it is left out.
    margin : int
        How many more rows at each end a part has to read.
    """

    def __init__(self, recording: Recording, settings: Settings) -> None:
        self.settings = settings
        every = whole(settings.get("every", 1), "every (--every)")
        beam = Beam(recording, settings)
        self.corrections = corrections = Corrections(recording, beam, settings)  # clean values
        axis = stated_axis(recording.shape[1], beam, settings)
        self._angles = view_angles(corrections, beam, axis, settings)
        self._find_tilt(beam, is_wanted=axis is None)
        self._axis = self._found_axis(beam) if axis is None else axis
        self._arrange_views(beam, every)
        if not corrections.is_emission:
            Findings(self._all_views, self.glimpse).warn_if_truncated()

    def _by_angle(self, sinogram: Array) -> tuple[Array, Array]:
        """The sound views by rising angle, and their angles. Repeated ones are averaged."""
        return sort_views(sinogram, self._angles[self.corrections.sound])

    def _find_tilt(self, beam: Beam, *, is_wanted: bool) -> None:
        corrections = self.corrections

        def axis_of(band: slice) -> Axis | None:
            return find_axis(
                *self._by_angle(corrections.mean_of([Band(corrections, band).filled])),
                beam.fan_angle,
            )

        def drift() -> float | None:
            return find_drift(axis_of, corrections.strengths) if is_wanted else None

        self._tilt = axis_tilt(drift, beam, corrections.recording, self.settings)
        self._aspect = beam.height / beam.width
        self.margin = rows_to_untilt(self._tilt, self._aspect, *corrections.shape[1:])

    def _found_axis(self, beam: Beam) -> float:
        corrections = self.corrections
        sinogram = corrections.test_sinogram
        if self._tilt:
            bands = [self._untilted_band(band, None) for band in corrections.test_rows]
            sinogram = corrections.mean_of(bands)
        sinogram, angles = self._by_angle(sinogram)
        return found_axis(sinogram, angles, beam, corrections.recording, self.settings)

    def _arrange_views(self, beam: Beam, every: int) -> None:
        """Choose the views to keep and their order, and make the geometry."""
        settings, recording = self.settings, self.corrections.recording
        kept = _worth_keeping(self.corrections.sound, self._angles)
        angles = sort_views(self._angles[kept], self._angles[kept])[1]
        if len(angles) < kept.sum():
            settings.notes["repeats"] = f"{kept.sum()} views are merged into {len(angles)}"
        self._repeats = kept.sum() / len(angles)
        numbers = np.searchsorted(angles, self._angles + _SAME_ANGLE / 2, side="right") - 1
        axis = self._axis
        if recording.is_upside_down:  # turn the whole scanner over, which mirrors nothing
            numbers = len(angles) - 1 - numbers
            angles = -angles[::-1] + 0.0
            axis = beam.cells[0] - 1 - axis
        self.numbers = np.where(kept & (numbers % every == 0), numbers // every, -1)
        self._numbers_of_all = numbers
        self.geometry = self._all_views = beam.geometry(angles, axis)
        if every > 1:
            self.geometry = with_views(self.geometry, np.arange(0, len(angles), every))
        is_a_look = "checked on" in settings.notes
        shape = recording.shape if is_a_look else self.geometry.partition.shape
        sizes = zip(shape, ("views", "columns", "rows"), strict=False)
        settings.notes["data"] = ", ".join(f"{size} {name}" for size, name in sizes)

    @property
    def glimpse(self) -> Array:
        """The data of some views and rows, spread over the scan."""
        return self._upright(self.corrections.glimpse)

    @property
    def strengths(self) -> Array:
        """How much the object's shadow varies in each row."""
        return self._upright(self.corrections.strengths)

    def overview(self) -> tuple[Array, Geometry]:
        """A small scan of the whole object: the glimpse, with rows as tall as their distances."""
        views = self.corrections.glimpse_views
        numbers = self._numbers_of_all[views]
        data = self._upright(self._sorted(self.corrections.glimpse, views))
        cells = self.geometry.det_partition
        geometry = with_cells(self._all_views, cells.min_pt, cells.max_pt, np.array(data.shape[1:]))
        return np.ascontiguousarray(data), with_views(geometry, np.unique(numbers))

    def reader(self, rows: slice) -> Callable[[slice], Part]:
        """A function that reads these rows of the geometry, in a range of the file's views."""
        count = self.corrections.shape[2]
        is_turned = self.corrections.recording.is_upside_down
        band = self._untilted_band(
            slice(count - rows.stop, count - rows.start) if is_turned else rows, self._axis
        )
        geometry = with_rows(self.geometry, rows)
        totals = np.bincount(self.numbers + 1)[1:]

        def read(views: slice) -> Part:
            numbers = self.numbers[views]
            kept, counts = np.unique(numbers[numbers >= 0], return_counts=True)
            data, weights = band(views)
            if self._unusable(weights, views) > _FEW * weights.size:
                warn(f"Some {UNUSABLE}")
            data, weights = self._arranged(data, views), self._arranged(weights, views)
            return Part(data, weights, with_views(geometry, kept), kept, counts / totals[kept])

        return read

    def scan(self) -> Scan:
        """Read the whole scan."""
        settings = self.settings
        recording = self.corrections.recording
        is_emission = self.corrections.is_emission
        require_room(self.corrections.shape)
        data, weights = Band(self.corrections, ALL, self._axis).finished(ALL)
        if bad := self._unusable(weights, ALL):
            settings.notes["unusable"] = f"{bad} rays"
        if bad > _FEW * weights.size:
            warn(f"{bad} of {weights.size} {UNUSABLE}")
        photons = None if is_emission else photon_count(data, weights > 0)
        if photons is not None:
            settings.notes["photons"] = f"{photons:.3g} in air (found from the noise)"

        def arranged(array: Array, factor: float = 1) -> Array:
            array = self._arranged(self._untilted(np.atleast_3d(array), 0), ALL)
            array = array if factor == 1 else factor * array
            return array if self.geometry.ndim == 3 else array[..., 0]

        factor = self._repeats if is_emission else 1  # repeated counts add up
        radius = _radii(len(data), settings)
        view_time = _noted_number(settings, "view_time", "s")
        if recording.place is not None:
            settings.notes["place"] = place_in_words(recording.place)
        return Scan(
            data=arranged(data, factor),
            weights=arranged(weights),
            scatter=None if recording.scatter is None else arranged(recording.scatter, factor),
            geometry=self.geometry,
            emission=is_emission,
            photons=photons,
            radius=None if radius is None else self._arranged(radius, ALL, np.float64),
            energy=_noted_number(settings, "energy", "keV"),
            view_time=view_time and view_time * self._repeats,
            notes=settings.notes,
            _place=recording.place,
            _source=recording.source,
            _cell_area=math.prod(np.resize(settings.get("det_spacing", np.nan), 2).tolist()),
        )

    def _unusable(self, weights: Array, views: slice) -> int:
        """The number of such rays, apart from whole views, which have their own warning."""
        return int(np.sum(weights == 0, where=self.corrections.sound[views, None, None]))

    def _untilted_band(
        self, rows: slice, axis: float | None
    ) -> Callable[[slice], tuple[Array, Array]]:
        """A function that reads some views of these stored rows, in the file's order."""
        first = max(rows.start - self.margin, 0)
        band = Band(self.corrections, slice(first, rows.stop + self.margin), axis)
        kept = slice(rows.start - first, rows.stop - first)

        def read(views: slice) -> tuple[Array, Array]:
            data, weights = map(partial(self._untilted, first_row=first), band.finished(views))
            return data[..., kept], weights[..., kept]

        return read

    def _untilted(self, array: Array, first_row: int) -> Array:
        middle = (self.corrections.shape[2] - 1) / 2 - first_row
        return untilted(array, self._tilt, self._aspect, middle) if self._tilt else array

    def _sorted(self, array: Array, views: slice | Array) -> Array:
        """Views by rising angle. Repeated ones are averaged."""
        angles = self._angles[views]
        return array if np.all(np.diff(angles) > _SAME_ANGLE) else sort_views(array, angles)[0]

    def _upright(self, array: Array) -> Array:
        return np.flip(array) if self.corrections.recording.is_upside_down else array

    def _arranged(self, array: Array, views: slice | Array, dtype: type = np.float32) -> Array:
        """Views of the file, as the geometry has them."""
        numbers = self.numbers[views]
        if numbers.min() < 0:
            views = np.arange(len(self.numbers))[views][numbers >= 0]
            array = array[numbers >= 0]
        return np.ascontiguousarray(self._upright(self._sorted(array, views)), dtype)


def _worth_keeping(sound: Array, angles: Array) -> Array:
    """The sound views, and each other view that lies between two of them and can be filled in."""
    steps = np.diff(angles)
    kept = sound.copy()
    is_between = (steps[:-1] * steps[1:] > 0) & (np.abs(steps[:-1] - steps[1:]) < np.abs(steps[1:]))
    kept[1:-1] |= sound[:-2] & sound[2:] & is_between
    return kept


def _noted_number(settings: Settings, name: str, unit: str) -> float | None:
    if settings.get(name) is None:
        return None
    value = positive(settings.get(name), f"{name} ({flag(name)})")
    settings.note(name, f"{value:g} {unit}")
    return value


def place_in_words(place: Place, how: str = "read") -> str:
    directions = "x, y and z point to the patient's left, front and head"
    if not place.anchored:
        return f"{directions}; the file gives no position"
    position = ", ".join(f"{value:.0f}" for value in place.origin + 0.0)
    how = "assumed, as vendors differ" if place.rivals else how
    return f"{directions}; the middle is at LPS ({position}) mm ({how})"


def _radii(views: int, settings: Settings) -> Array | None:
    """The SPECT camera's radius in each view, if it is known."""
    if settings.get("radius") is None:
        return None
    radius = as_array(settings.get("radius"), "radius", dtype=np.float64).ravel()
    if radius.size not in (1, views):
        raise InputError(
            f"There are {radius.size} radii for {views} views. Give one, or one for each."
        )
    text = f"{radius.min():g}"
    if np.ptp(radius) > 0:
        text += f" to {radius.max():g}"
    settings.note("radius", text)
    return np.broadcast_to(radius, views).copy()
