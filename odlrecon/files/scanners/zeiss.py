"""The .txrm file of a Zeiss Xradia: an OLE container with a stream for each value and each view."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from odlrecon.files.frames import read_frames
from odlrecon.files.laboratory.references import given_reference
from odlrecon.files.recording import Recording, reading
from odlrecon.files.settings import Settings
from odlrecon.files.stored.adapters import as_slice, ranges
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array

if TYPE_CHECKING:
    from olefile import OleFileIO

_FORMAT = "a Zeiss TXRM file"
_DTYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_CONE = 1  # the value of XrayGeometry. The zone-plate microscopes have others.
_PER_FOLDER = 100  # views
_NEARLY = 0.9  # of the largest reading


def read_zeiss(path: Path, settings: Settings) -> Recording:
    import olefile

    with reading(path, _FORMAT), olefile.OleFileIO(str(path)) as file:
        if _integer(file, "ImageInfo/AcquisitionMode"):
            raise InputError(f"{path} holds no tomography. Name the .txrm file of the projections.")
        views = _Views(path, file, settings)
        recording = read_frames("Zeiss TXRM", views, settings)
        recording.is_normalised = True
        recording.flat = None if views.flat is None else np.array(1.0)
        recording.direction_is_usual = True
        recording.settings = {"intensity": True}
        if not settings.gives_angles:
            recording.settings["angles"] = -np.deg2rad(
                _numbers(file, "ImageInfo/Angles", views.shape[0])
            )
        cell = _numbers(file, "ImageInfo/PixelSize", 1)[0] / 1000  # at the object
        if _integer(file, "ImageInfo/XrayGeometry") == _CONE:
            near, behind = (abs(_numbers(file, f"ImageInfo/{n}toRADistance", 1)[0]) for n in "SD")
            recording.settings |= {"source_origin": near, "source_detector": near + behind}
            cell *= (near + behind) / near
        elif file.exists("ImageInfo/XrayGeometry") and "source_origin" not in settings.given:
            recording.settings["geometry"] = "parallel"
        if cell > 0:
            recording.settings["det_spacing"] = cell
        return recording


class _Views:
    """The views as `Frames`. Each is divided by the reference, and only then moved by its shift."""

    dtype = np.dtype(np.float32)

    def __init__(self, path: Path, file: OleFileIO, settings: Settings) -> None:
        self._path = path.absolute()
        planned = _integer(file, "ImageInfo/NoOfImages")
        count = min(_integer(file, "ImageInfo/ImagesTaken") or planned, planned)
        self.shape = (count, *(_integer(file, f"ImageInfo/Image{n}") for n in ("Height", "Width")))
        self._shifts = np.zeros((count, 2))
        if file.exists("Alignment/X-Shifts"):
            moves = [_numbers(file, f"Alignment/{axis}-Shifts", count) for axis in "YX"]
            self._shifts = np.transpose(moves)
        if self._shifts.any():
            settings.notes["shifts"] = (
                f"up to {np.abs(self._shifts).max():.3g} cells, corrected (read)"
            )
        self.flat = self._given("flat", settings)
        self._dark = self._given("dark", settings)
        if self.flat is None and (references := self._references(file)):
            self.flat = np.mean(references, axis=0).T
            settings.notes["flat"] = "the reference image (read; --flat overrides)"

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        import olefile

        views, rows, columns = wanted = ranges(index, self.shape)
        out = np.empty([len(entries) for entries in wanted], self.dtype)
        reach = int(np.abs(self._shifts[:, 0]).max()) + 1
        band = slice(max(rows[0] - reach, 0), rows[-1] + reach + 1)
        with reading(self._path, _FORMAT), olefile.OleFileIO(str(self._path)) as file:
            for target, n in zip(out, views, strict=True):
                view = self._view(file, n, band)[rows[0] - band.start :: rows.step]
                target[:] = view[: len(rows), as_slice(columns)]
        return out

    def _view(self, file: OleFileIO, n: int, rows: slice) -> Array:
        from scipy.ndimage import shift, uniform_filter

        def of_view(frames: Array) -> Array:
            return np.broadcast_to(frames, (self.shape[0], *self.shape[:0:-1]))[n, :, rows].T

        stream = f"ImageData{n // _PER_FOLDER + 1}/Image{n + 1}"
        stored = self._image(file, stream, "ImageInfo")[rows]
        dark = 0 if self._dark is None else of_view(self._dark)
        flat = None if self.flat is None else of_view(self.flat)
        with np.errstate(all="ignore"):
            view = (stored.astype(np.float32) - dark) / (1 if flat is None else flat - dark)
        view = view.astype(np.float32)
        unusable = ~(np.isfinite(view) & (view > 0))
        top = np.iinfo(stored.dtype).max if stored.dtype.kind == "u" else np.inf
        if (is_saturated := stored == top).any():
            # Where air saturates too, the reading says "nothing here". A stuck cell does so alone.
            air = uniform_filter(stored if flat is None else flat, 3, np.float32)
            unusable |= is_saturated & (air < _NEARLY * top)
        if self._shifts[n].any():
            view = shift(np.where(unusable, 0, view), self._shifts[n], order=1, mode="nearest")
            unusable = shift(1.0 * unusable, self._shifts[n], order=1, mode="nearest") > 0.01
        view[unusable] = np.nan
        return view

    def _image(self, file: OleFileIO, stream: str, folder: str) -> Array:
        kind = _integer(file, f"{folder}/DataType")
        if kind not in _DTYPES:
            raise InputError(f"{stream} has the data type {kind}, which is not read. Export TIFFs.")
        size = self.shape[1] * self.shape[2]
        values = np.frombuffer(file.openstream(stream).read(), _DTYPES[kind], size)
        return values.reshape(self.shape[1:])

    def _references(self, file: OleFileIO) -> list[Array]:
        count = _integer(file, "MultiReferenceData/TotalRefImages")
        several = [f"MultiReferenceData/Image{n + 1}" for n in range(count)]
        streams = [name for name in several or ["ReferenceData/Image"] if file.exists(name)]
        return [self._image(file, name, name.partition("/")[0]) for name in streams]

    def _given(self, name: str, settings: Settings) -> Array | None:
        """The user's flat or dark, with the axes ``([view,] column, row)``."""
        if name not in settings.given:
            return None
        views, rows, columns = self.shape
        whole = Recording("", np.empty(0), shape=(views, columns, rows), rows=slice(0, rows))
        return given_reference(settings.given[name], whole, name)[()]


def _integer(file: OleFileIO, stream: str) -> int:
    """It is 0 if the stream is missing."""
    if not file.exists(stream):
        return 0
    return int.from_bytes(file.openstream(stream).read(4), "little")


def _numbers(file: OleFileIO, stream: str, count: int) -> Array:
    if not file.exists(stream):
        raise ValueError(f"it has no {stream}")
    return np.frombuffer(file.openstream(stream).read(), "<f4", count).astype(np.float64)
