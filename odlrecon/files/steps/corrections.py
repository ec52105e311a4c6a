"""Turn recorded values into data and weights: take the logarithm, and set bad readings aside.

What holds for the whole scan is decided once, from a part that depends on the scan's shape alone.
The rest is done row by row. So any part of a scan can be read by itself, and gets the same values.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from odlrecon.files.recording import Recording
from odlrecon.files.settings import Settings
from odlrecon.files.steps.rows_to_test import rows_to_test
from odlrecon.files.steps.scan_geometry import Beam
from odlrecon.files.stored.adapters import Frames, as_slice, runs
from odlrecon.operators.functionals.fits.poisson_likelihood import checked_counts
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array
from odlrecon.preprocessing.air import air_offsets, sees_air
from odlrecon.preprocessing.bad_cells import fill_missing, spoilt_cells, stuck_cells
from odlrecon.preprocessing.bad_views import blank_views, displaced_views, views_in_words
from odlrecon.preprocessing.readings import air_level, level_sides, looks_like_intensity, take_log
from odlrecon.preprocessing.rings import ring_offsets
from odlrecon.preprocessing.spikes import Plausible, spikes, suspects, tamed

ALL = slice(None)

_NOTABLE_OFFSET = 0.03  # of the shadow. Finished line integrals with less are left as they are.
_OVEREXPOSED = 0.2  # a line integral. A saturated ray that is further below air is no air.
_MOSTLY = 0.6  # of the usable rays of a usual view
_FEWEST_COUNTS = 20
_USUAL_ROWS = 32  # that are averaged for a test
_GLIMPSE_ROWS = 64
_GLIMPSE_LINES = 2048  # views times rows
_STUCK_VIEWS = 16  # the fewest in which a stuck cell must read the same
_WIDEST_GAP = 100  # dead views or rows that a part looks across
_BLOCK_VALUES = 250_000


class Corrections:
    """How a recording becomes data and weights. All its arrays have the axes ``(view, column, row)``.

    Attributes
    ----------
    glimpse : array
        The data of some views and rows, spread over the scan.
    strengths : array
        How much the object's shadow varies in each row.
    test_rows : list of slice
        The rows whose mean the guesses are tested on: the middle ones, unless little moves there.
    test_sinogram : array
        That mean, of the sound views, with its air at zero.
    sound : array of bool
        Which views can be right. The others have no weight, and no say in any guess.
    """

    def __init__(self, recording: Recording, beam: Beam, settings: Settings) -> None:
        self.recording = recording
        self.shape = views, _, rows = (*recording.data.shape, 1)[:3]
        self.is_emission = bool(settings.get("emission"))
        self.removes_rings = bool(settings.get("remove_rings"))
        self.cleans = bool(settings.get("clean", True))
        self.limits = Plausible()
        self.sound = np.ones(views, bool)
        self.air_offsets: Array | None = None
        some_rows = spread(rows, _GLIMPSE_ROWS)
        some_views = spread(views, _GLIMPSE_LINES // len(range(rows)[some_rows]))

        self._decide(some_views, some_rows, settings)
        self._take_glimpse(some_views, some_rows)
        self.test_rows = rows_to_test(self.glimpse, self.strengths, beam.plane_rows)
        sinogram = self._without_bad_views(some_rows, beam, settings)
        offsets = air_offsets(sinogram[self.sound])
        self._level_air(sinogram[self.sound], offsets, settings)
        self.test_sinogram = self._finished(sinogram[self.sound], offsets)

    def __getstate__(self) -> dict[str, object]:
        """A worker that reads a part needs only what was decided."""
        samples = ("glimpse", "test_sinogram")
        return {name: value for name, value in vars(self).items() if name not in samples}

    def _decide(self, views: slice, rows: slice, settings: Settings) -> None:
        """Whether the values are intensities, and then the level of air."""
        recording = self.recording
        has_frames = recording.flat is not None or "dark" in settings.given
        intensity = settings.get("intensity", True if has_frames else None)
        values = self._part(recording.data, views, rows)
        if not self.is_emission and (intensity is None or recording.flat is None):
            shown = (values != values[:, :1, :1]).any(axis=(1, 2))
            values = tamed(values[shown] if shown.any() else values)
        if self.is_emission and intensity:
            raise InputError("These are X-ray intensities, not emission counts. Use a CT method.")
        if not self.is_emission and intensity is None and looks_like_intensity(values):
            intensity = True
            if not level_sides(values):
                warn(
                    "The borders of the detector are brightest, so the data are read as "
                    "intensities. --intensity confirms that, and --no-intensity overrides."
                )
        self.is_intensity = bool(intensity)
        self._border = air_level(values) if intensity and recording.flat is None else 0.0
        if self.is_emission:
            settings.note("emission", "emission counts", label="values")
        elif not intensity:
            settings.note("intensity", "line integrals", label="values")
        else:
            with np.errstate(all="ignore"):
                air = np.subtract(*(frames(views) for frames in self.references(rows)))
            usable = air[np.isfinite(air) & (air > 0)]
            self._usual_air = float(usable.mean()) if usable.size else 1
            source = f"the borders, {self._border:.5g}" if recording.flat is None else None
            text = f"intensities, with air from {source or 'the flat frames'}"
            settings.note("intensity", text, guess="found", label="values")

    def _take_glimpse(self, views: slice, rows: slice) -> None:
        """Read a sample, learn from it what a reading can be, and clean it."""
        data, weights = self.integrals(views, rows, *self.references(rows))
        if not weights.any():
            raise InputError(
                "No ray is usable: all are NaN, or not above the dark. Check --intensity."
            )
        shown = weights.any(axis=(1, 2)) & (data != data[:, :1, :1]).any(axis=(1, 2))
        shown |= not shown.any()
        data, weights = data[shown], weights[shown]
        self.glimpse_views = np.arange(self.shape[0])[views][shown]
        if self.cleans:
            self.limits = Plausible.of(
                data, is_emission=self.is_emission, is_intensity=self.is_intensity
            )
        weights[self.limits.exclude(data)] = 0
        self.glimpse = _cleaned(fill_missing(data, weights > 0), weights, self.limits)
        every_row = range(self.shape[2])
        self.strengths = np.interp(
            every_row, every_row[rows], self.glimpse.std(axis=1).mean(axis=0)
        )

    def _without_bad_views(self, rows: slice, beam: Beam, settings: Settings) -> Array:
        """The mean of the test rows, after the blank and the displaced views are set aside."""
        sinogram, usable = self._plain_mean(self.test_rows)
        if beam.pitch or not self.cleans:  # the views of a helix may miss the object
            return sinogram
        blank = self._blank(sinogram, usable)
        if blank.any() and self.shape[2] > 1:  # the object may only have left the test rows
            flat, dark = self.references(rows)
            read = partial(self.integrals, rows=rows, flat=flat, dark=dark)
            blank &= self._blank(*mean_sinogram([read], *self.shape[:2]))
        displaced = np.zeros_like(blank)
        if not self.is_emission:
            angles = settings.angles
            if angles is None or len(angles) != len(blank):
                angles = np.arange(len(blank))
            order = np.argsort(angles, kind="stable")
            order = order[~blank[order]]
            displaced[order] = displaced_views(sinogram[order], angles[order])
        for fault, mask in (("blank", blank), ("displaced", displaced)):
            if mask.any():
                settings.notes[f"{fault} views"] = (
                    f"{mask.sum()} set aside (found; --no-clean overrides)"
                )
                warn(views_in_words(mask, fault, self.recording.view_step))
        self.sound = ~(blank | displaced)
        if self.sound.all():
            return sinogram
        if (shown := self.sound[self.glimpse_views]).any():
            self.glimpse, self.glimpse_views = self.glimpse[shown], self.glimpse_views[shown]
        return self._plain_mean(self.test_rows)[0]

    def _blank(self, sinogram: Array, usable: Array) -> Array:
        # The logarithm of a view with no beam is wild noise, and its transmission is level.
        values = np.exp(-np.maximum(sinogram, -10)) if self.is_intensity else sinogram
        blank = ~usable
        blank[usable] = blank_views(values[usable])
        if self.is_emission and blank.any():  # a view that expects few counts may have none
            rows = sum(band.stop - band.start for band in self.test_rows)
            views, counts = np.flatnonzero(~blank), rows * sinogram.sum(axis=1)
            blank &= ~usable | (np.interp(range(len(blank)), views, counts[views]) > _FEWEST_COUNTS)
        return blank

    def _level_air(self, sinogram: Array, offsets: Array | None, settings: Settings) -> None:
        """Decide whether to subtract the offsets, which the sound views read in air."""
        if self.is_intensity and self.recording.flat is None and not sees_air(sinogram):
            warn(
                "No border of the detector is level, so the object may be wider than the detector. "
                "The level of air is then too low, and so are the values. Give it with --flat."
            )
        if offsets is None or self.is_emission or not settings.get("correct_air", True):
            return
        is_small = np.sqrt(np.mean(offsets**2)) < _NOTABLE_OFFSET * np.ptp(sinogram)
        if is_small and not self.is_intensity and "correct_air" not in settings.given:
            return
        text = f"{offsets.min():.3g}" + (f" to {offsets.max():.3g}" if np.ptp(offsets) else "")
        settings.notes["air"] = (
            f"{text} is subtracted (found from the borders; --no-correct-air overrides)"
        )
        views = np.arange(self.shape[0])
        self.air_offsets = np.interp(views, views[self.sound], offsets).astype(np.float32)
        self.glimpse -= self.air_offsets[self.glimpse_views, None, None]

    def _part(self, frames: Frames, views: slice, rows: slice) -> Array:
        """Values of the data, or of a flat or dark, which may lack their first axes."""
        ndim = len(self.recording.data.shape)
        index = (views, ALL, rows)[:ndim][ndim - len(frames.shape) :]
        with np.errstate(over="ignore"):
            values = np.asarray(frames[index], np.float32)
        return values if ndim == 3 else values[..., None]

    def references(self, rows: slice) -> list[Callable[[slice], Array]]:
        """The flat and the dark of these rows, as functions of the views."""

        def of(frames: Frames | None, default: float) -> Callable[[slice], Array]:
            if frames is not None and len(frames.shape) == len(self.recording.data.shape):
                return lambda views: self._part(frames, views, rows)
            frame = self._part(np.array(default) if frames is None else frames, ALL, rows)
            return lambda views: frame

        return [of(self.recording.flat, self._border), of(self.recording.dark, 0)]

    def integrals(
        self,
        views: slice,
        rows: slice,
        flat: Callable[[slice], Array],
        dark: Callable[[slice], Array],
    ) -> tuple[Array, Array]:
        """New arrays of line integrals or counts, and of their weights."""
        stored = self.recording.data
        values = self._part(stored, views, rows)
        if self.is_intensity:
            data, weights = take_log(values, flat(views), dark(views), self._usual_air)
            if stored.dtype.kind in "iu":  # saturated air still says that nothing is there
                weights[(values >= np.iinfo(stored.dtype).max) & (data < -_OVEREXPOSED)] = 0
        else:
            weights = np.isfinite(values).astype(np.float32)
            data = np.where(weights, values, 0)
            if self.is_emission:
                checked_counts(data, "The scan")
        weights[self.limits.exclude(data)] = 0
        weights[~self.sound[views]] = 0
        return data, weights

    def mean_of(self, bands: Sequence[Callable[[slice], tuple[Array, Array]]]) -> Array:
        """The like of ``test_sinogram`` for the rows that these functions read."""
        sinogram = mean_sinogram(bands, *self.shape[:2])[0][self.sound]
        return self._finished(sinogram, air_offsets(sinogram))

    def _plain_mean(self, bands: Sequence[slice]) -> tuple[Array, Array]:
        return mean_sinogram([Band(self, rows).filled for rows in bands], *self.shape[:2])

    def _finished(self, sinogram: Array, offsets: Array | None) -> Array:
        sinogram = sinogram if offsets is None else sinogram - offsets[:, None]
        return sinogram - ring_offsets(sinogram) if self.removes_rings else sinogram


class Band:
    """Some rows of a recording, whose views can be read a few at a time."""

    def __init__(self, corrections: Corrections, rows: slice, axis: float | None = None) -> None:
        self._corrections = corrections
        self._axis = axis
        views, _, count = corrections.shape
        self._wanted = range(count)[rows]
        some_views = spread(views, max(_GLIMPSE_LINES // count, _STUCK_VIEWS))

        def read(rows: slice) -> tuple[Array, Array]:
            self._rows = rows
            self._references = corrections.references(rows)
            return corrections.integrals(some_views, rows, *self._references)

        data, weights, self._kept = _between_usable(
            read, self._wanted, count, lambda weights, end: weights[..., end].any()
        )
        self._live = weights.any(axis=(0, 1))
        self._bad_cells = np.zeros(data.shape[1:], bool)
        data = fill_missing(data, weights > 0)[corrections.sound[some_views]]
        if len(data) and corrections.cleans and not corrections.is_emission:
            self._bad_cells = stuck_cells(data)
            flat, dark = (frames(some_views) for frames in self._references)
            if corrections.is_intensity and max(flat.ndim, dark.ndim) == 2:
                self._bad_cells |= spoilt_cells(data[:: 1 + len(data) // 16], flat, dark)

    def filled(self, views: slice) -> tuple[Array, Array]:
        """The data with unusable rays filled in, and their weights."""
        corrections = self._corrections
        wanted = range(corrections.shape[0])[views]
        data, weights, kept = _between_usable(
            self._read,
            wanted,
            corrections.shape[0],
            lambda weights, end: weights[end].any(axis=0)[self._live].all(),
        )
        start, stop = wanted.start - kept.start, wanted.start - kept.start + len(data)
        if len(data) < corrections.shape[0] and suspects(data, corrections.limits)[0].size:
            sound = np.flatnonzero(corrections.sound)  # a spike is judged by the views beside it
            start = min([start, *sound[sound < start][-4:]])
            stop = max([stop, *sound[sound >= stop][:4] + 1])
            data, weights = self._read(slice(start, stop))
        data = _cleaned(data, weights, corrections.limits, corrections.sound[start:stop])
        kept = slice(wanted.start - start, wanted.stop - start)
        return data[kept, :, self._kept], weights[kept, :, self._kept]

    def _read(self, views: slice) -> tuple[Array, Array]:
        data, weights = self._corrections.integrals(views, self._rows, *self._references)
        weights[:, self._bad_cells] = 0
        return fill_missing(data, weights > 0), weights

    def finished(self, views: slice) -> tuple[Array, Array]:
        """The same, without the offsets of the air and of the rings."""
        data, weights = self._level(views)
        if self._corrections.removes_rings:
            data -= self._rings
        return data, weights

    def _level(self, views: slice) -> tuple[Array, Array]:
        data, weights = self.filled(views)
        if (offsets := self._corrections.air_offsets) is not None:
            data -= offsets[views, None, None]
        return data, weights

    @cached_property
    def _rings(self) -> Array:
        offsets = []
        views, columns, _ = self._corrections.shape
        for rows in runs(self._wanted, max(_BLOCK_VALUES / (views * columns), 2)):
            data, _ = Band(self._corrections, as_slice(rows))._level(ALL)
            sinograms = np.moveaxis(data[self._corrections.sound], 2, 0)
            offsets += [ring_offsets(sinogram, self._axis) for sinogram in sinograms]
        return np.transpose(offsets)


def spread(count: int, most: int) -> slice:
    """At most so many of ``count`` entries, evenly spread."""
    return slice(None, None, math.ceil(count / most))


def mean_sinogram(
    bands: Sequence[Callable[[slice], tuple[Array, Array]]], views: int, columns: int
) -> tuple[Array, Array]:
    """The mean over the rows of equal bands, each of which reads the views that it is given.

    It also returns in which views most of those rays are usable.
    """
    total = np.zeros((views, columns), np.float32)
    usable = np.zeros(views)
    for read in bands:
        for run in map(as_slice, runs(range(views), _BLOCK_VALUES / (columns * _USUAL_ROWS))):
            data, weights = read(run)
            total[run] += data.mean(axis=2)
            usable[run] += np.count_nonzero(weights, axis=(1, 2))
    return total / len(bands), usable > _MOSTLY * np.percentile(usable, 80)


def _cleaned(data: Array, weights: Array, limits: Plausible, sound: Array | None = None) -> Array:
    """Filled data, with their spikes filled in too. Those get zero weight, in place."""
    views = ALL if sound is None or sound.all() else sound
    wild = spikes(data[views], limits)
    if not wild.any():
        return data
    weights[views] *= ~wild
    return fill_missing(data, weights > 0)


def _between_usable(
    read: Callable[[slice], tuple[Array, Array]],
    wanted: range,
    count: int,
    is_usable: Callable[[Array, int], bool | np.bool_],
) -> tuple[Array, Array, slice]:
    """Read data and weights, with more at the ends until both have rays to fill in from.

    It also returns where the wanted entries lie among those that were read.
    """
    before = after = 0
    while True:
        start, stop = max(wanted.start - before, 0), min(wanted.stop + after, count)
        data, weights = read(slice(start, stop))
        lacks_first = start > 0 and before < _WIDEST_GAP and not is_usable(weights, 0)
        lacks_last = stop < count and after < _WIDEST_GAP and not is_usable(weights, -1)
        if not (lacks_first or lacks_last):
            return data, weights, slice(wanted.start - start, wanted.stop - start)
        before += (before + 1) * lacks_first
        after += (after + 1) * lacks_last
