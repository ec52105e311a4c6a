"""Turn recorded values into data and weights: take the logarithm, and fill in unusable rays.

What holds for the whole scan is decided once, from a part that depends on the scan's shape alone.
The rest is done row by row. So any part of a scan can be read by itself, and gets the same values.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from odlrecon.files.recording import Recording
from odlrecon.files.settings import Settings
from odlrecon.files.stored.adapters import Frames, as_slice, runs
from odlrecon.operators.functionals.fits.poisson_likelihood import checked_counts
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array
from odlrecon.preprocessing.air import air_offsets, sees_air
from odlrecon.preprocessing.bad_cells import fill_missing, stuck_cells
from odlrecon.preprocessing.readings import air_level, looks_like_intensity, take_log
from odlrecon.preprocessing.rings import ring_offsets

ALL = slice(None)

_NOTABLE_OFFSET = 0.03  # of the shadow. Finished line integrals with less are left as they are.
_TEST_ROWS = (12, 32)  # the fewest and the most that are averaged for a test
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
        The rows whose mean the guesses are tested on: the middle ones, unless the object is not there.
    test_sinogram : array
        That mean.
    """

    def __init__(self, recording: Recording, settings: Settings) -> None:
        self.recording = recording
        self.shape = views, _, rows = (*recording.data.shape, 1)[:3]
        self.is_emission = bool(settings.get("emission"))
        self.removes_rings = bool(settings.get("remove_rings"))
        self.air_offsets: Array | None = None
        some_rows = spread(rows, _GLIMPSE_ROWS)
        some_views = spread(views, _GLIMPSE_LINES // len(range(rows)[some_rows]))
        self.glimpse_views = some_views
        self._decide(some_views, some_rows, settings)

        data, weights = self.integrals(some_views, some_rows, *self.references(some_rows))
        if not weights.any():
            raise InputError(
                "No ray is usable: all are NaN, or not above the dark. Check --intensity."
            )
        self.glimpse = fill_missing(data, weights > 0)
        self.strengths = np.interp(
            range(rows), range(rows)[some_rows], self.glimpse.std(axis=1).mean(axis=0)
        )
        self.test_rows = self._test_rows(some_rows.step)
        sinogram = self._plain_mean(self.test_rows)
        if self.is_intensity and recording.flat is None and not sees_air(sinogram):
            warn(
                "No border of the detector is level, so the object may be wider than the detector. "
                "The level of air is then too low, and so are the values. Give it with --flat."
            )
        if not self.is_emission and settings.get("correct_air", True):
            self.air_offsets = _notable_air(sinogram, settings, self.is_intensity)
        if self.air_offsets is not None:
            self.glimpse -= self.air_offsets[some_views, None, None]
        self.test_sinogram = self._finished(sinogram)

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
        if self.is_emission and intensity:
            raise InputError("These are X-ray intensities, not emission counts. Use a CT method.")
        if not self.is_emission and intensity is None and looks_like_intensity(values):
            intensity = True
            warn(
                "The air beside the object is brightest, so the data are read as intensities. "
                "--no-intensity overrides."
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
        if not self.is_intensity:
            weights = np.isfinite(values).astype(np.float32)
            values = np.where(weights, values, 0)
            if self.is_emission:
                checked_counts(values, "The scan")
            return values, weights
        data, weights = take_log(values, flat(views), dark(views), self._usual_air)
        if stored.dtype.kind in "iu":
            weights[values >= np.iinfo(stored.dtype).max] = 0  # saturated
        return data, weights

    def _test_rows(self, step: int) -> list[slice]:
        rows = self.shape[2]
        fewest, most = _TEST_ROWS
        skip = max(min(int(0.45 * rows), (rows - fewest) // 2), (rows - most) // 2, 0)
        seen = slice(skip // step, math.ceil((rows - skip) / step))
        middle, whole = (
            self.glimpse[..., part].mean(axis=2).std(axis=1).mean() for part in (seen, ALL)
        )
        if middle > 0.5 * whole or not whole:
            return [slice(skip, rows - skip)]
        shaded = np.flatnonzero(self.strengths > 0.1 * self.strengths.max())
        if np.ptp(shaded) < _GLIMPSE_ROWS:
            return [slice(shaded[0], shaded[-1] + 1)]
        firsts = np.linspace(shaded[0], shaded[-1] - 4, most // 4).astype(int)
        return [slice(first, first + 4) for first in firsts]

    def mean_of(self, rows: slice) -> Array:
        """The mean sinogram of some rows."""
        return self._finished(self._plain_mean([rows]))

    def _plain_mean(self, bands: Sequence[slice]) -> Array:
        return mean_sinogram([Band(self, rows).filled for rows in bands], *self.shape[:2])

    def _finished(self, sinogram: Array) -> Array:
        if self.air_offsets is not None:
            sinogram = sinogram - self.air_offsets[:, None]
        return sinogram - ring_offsets(sinogram) if self.removes_rings else sinogram


class Band:
    """Some rows of a recording, whose views can be read a few at a time."""

    def __init__(self, corrections: Corrections, rows: slice) -> None:
        self._corrections = corrections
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
        self._stuck = stuck_cells(fill_missing(data, weights > 0)) & (not corrections.is_emission)

    def filled(self, views: slice) -> tuple[Array, Array]:
        """The data with unusable rays filled in, and their weights."""
        count = self._corrections.shape[0]
        data, weights, kept = _between_usable(
            lambda views: self._corrections.integrals(views, self._rows, *self._references),
            range(count)[views],
            count,
            lambda weights, end: weights[end].any(axis=0)[self._live].all(),
        )
        weights[:, self._stuck] = 0
        data = fill_missing(data, weights > 0)
        return data[kept, :, self._kept], weights[kept, :, self._kept]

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
            offsets += [ring_offsets(sinogram) for sinogram in np.moveaxis(data, 2, 0)]
        return np.transpose(offsets)


def spread(count: int, most: int) -> slice:
    """At most so many of ``count`` entries, evenly spread."""
    return slice(None, None, math.ceil(count / most))


def mean_sinogram(
    bands: Sequence[Callable[[slice], tuple[Array, Array]]], views: int, columns: int
) -> Array:
    """The mean over the rows of equal bands, each of which reads the views that it is given."""
    total = np.zeros((views, columns), np.float32)
    for read in bands:
        for run in map(as_slice, runs(range(views), _BLOCK_VALUES / (columns * _TEST_ROWS[1]))):
            total[run] += read(run)[0].mean(axis=2)
    return total / len(bands)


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


def _notable_air(sinogram: Array, settings: Settings, is_intensity: bool) -> Array | None:
    offsets = air_offsets(sinogram)
    if offsets is None:
        return None
    is_small = np.sqrt(np.mean(offsets**2)) < _NOTABLE_OFFSET * np.ptp(sinogram)
    if is_small and not is_intensity and "correct_air" not in settings.given:
        return None
    text = f"{offsets.min():.3g}" + (f" to {offsets.max():.3g}" if np.ptp(offsets) else "")
    settings.notes["air"] = (
        f"{text} is subtracted (found from the borders; --no-correct-air overrides)"
    )
    return offsets.astype(np.float32)
