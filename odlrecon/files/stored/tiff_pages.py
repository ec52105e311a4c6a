"""The pages of TIFF files, and series of TIFF, PNG or JPEG files."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from odlrecon.files.recording import reading
from odlrecon.files.stored.adapters import Frames, as_slice, ranges
from odlrecon.files.stored.pictures import (
    PICTURE_SUFFIXES,
    Picture,
    is_in_colour,
    refuse_colour_map,
    to_grey,
)
from odlrecon.files.stored.raw_array import RawArray
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

_PALETTE = 3  # a value of the tag PhotometricInterpretation


@contextmanager
def open_tiff(path: Path, *, in_colour: bool = False) -> Iterator[TiffFile]:
    """Open a TIFF file, which must be grey unless it may be ``in_colour``.

    A broken chain of pages is an error, though tifffile only logs it.
    """
    import tifffile

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            faults.append(record.getMessage())
        return False

    faults: list[str] = []
    logger = logging.getLogger("tifffile")
    logger.addFilter(refuse)
    try:
        with reading(path, "TIFF"), tifffile.TiffFile(path) as file:
            if file.pages.first.samplesperpixel > 1 and not in_colour:
                raise InputError(f"{path} is in colour, so it holds no values. Export it as grey.")
            yield file
            if faults:
                raise ValueError(faults[0])
    finally:
        logger.removeFilter(refuse)


class Pages:
    """The pages of some files, as `Frames` with the axes ``(frame, row, column)``.

    If they may be ``photographs``, colour becomes grey. Otherwise it is refused.
    """

    def __init__(self, paths: list[Path], *, photographs: bool = False) -> None:
        self._files = [_pages_of(path.absolute(), photographs) for path in paths]
        middle = len(paths) // 2
        self.were_in_colour = _is_photograph(self._files[middle], paths[middle])
        page = self._files[0].shape[1:]
        for path, file in zip(paths, self._files, strict=True):
            if file.shape[1:] != page:
                raise InputError(
                    f"{path} has shape {file.shape[1:]}, but {paths[0].name} has {page}."
                )
            if isinstance(file, Picture) and file.dtype != self._files[0].dtype:
                raise InputError(
                    f"{path} and {paths[0].name} differ in their bits. Save all alike."
                )
        self._starts = np.cumsum([0, *(file.shape[0] for file in self._files)])
        self.shape = (int(self._starts[-1]), *page)
        self.dtype = np.result_type(*{file.dtype.newbyteorder("=") for file in self._files})

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        if len(self._files) == 1:
            return np.asarray(self._files[0][index], self.dtype)
        frames, *within = wanted = ranges(index, self.shape)
        out = np.empty([len(entries) for entries in wanted], self.dtype)
        owners = np.searchsorted(self._starts, frames, side="right") - 1
        for owner, first, count in zip(
            *np.unique(owners, return_index=True, return_counts=True), strict=True
        ):
            start = frames[first] - self._starts[owner]
            own = slice(start, start + count * frames.step, frames.step)
            out[first : first + count] = self._files[owner][own, *map(as_slice, within)]
        return out


def frames_or_picture(pages: Pages) -> Frames:
    """The frames, or the picture if there is only one."""
    return pages if pages.shape[0] > 1 else pages[()][0]


def _pages_of(path: Path, in_colour: bool) -> Frames:
    if path.suffix.lower() in PICTURE_SUFFIXES:
        return Picture(path)
    with open_tiff(path, in_colour=in_colour) as file:
        first = file.pages.first
        series = file.series[0]
        count = max(len(file.pages), series.size // first.size)
        shape = (count, first.imagelength, first.imagewidth)
        if first.samplesperpixel > 1 or (in_colour and _needs_palette(first)):
            return _ColourPages(path, shape, first.dtype)
        if series.dataoffset is None or series.size != shape[0] * first.size:
            return _ScatteredPages(path, shape, first.dtype)
        return RawArray(path, series.dataoffset, shape, first.dtype.newbyteorder(file.byteorder))


def _needs_palette(page: TiffPage) -> bool:
    """Whether the stored numbers only name colours. With ImageJ's table, or a ramp, they are values."""
    if page.photometric != _PALETTE or page.parent.is_imagej:
        return False
    steps = np.diff(page.colormap.astype(int))
    return not (np.all(steps >= 0) or np.all(steps == steps[:, :1]))


def _is_photograph(file: Frames, path: Path) -> bool:
    """Whether a file is in colour. A colour map is refused."""
    if not isinstance(file, Picture | _ColourPages) or not is_in_colour(samples := file.samples()):
        return False
    refuse_colour_map(samples, path)
    return True


class _ScatteredPages:
    """The pages of one file, if they are compressed or do not lie in one piece."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._path = path
        self.shape = shape
        self.dtype = dtype

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        frames, rows, columns = ranges(index, self.shape)
        out = np.empty((len(frames), len(rows), len(columns)), self.dtype)
        with open_tiff(self._path, in_colour=True) as file:
            for target, number in zip(out, frames, strict=True):
                band = self._band(file.pages[number].aspage(), rows[0], rows[-1] + 1)
                target[:] = band[:: rows.step, as_slice(columns)]
        return out

    def _band(self, page: TiffPage, start: int, stop: int) -> Array:
        """Some rows of a page. Only the strips that hold them are decoded."""
        if page.shape != self.shape[1:]:
            raise ValueError(f"its pages have the shapes {self.shape[1:]} and {page.shape}")
        height = page.rowsperstrip
        if page.is_tiled or not 0 < height < self.shape[1] or not all(page.databytecounts):
            return page.asarray()[start:stop]
        file = page.parent.filehandle
        strips = []
        for strip in range(start // height, (stop - 1) // height + 1):
            file.seek(page.dataoffsets[strip])
            encoded = file.read(page.databytecounts[strip])
            decoded = page.decode(encoded, strip, jpegtables=page.jpegtables)[0]
            strips.append(decoded.reshape(-1, self.shape[2]))
        return np.concatenate(strips)[start % height :][: stop - start]


class _ColourPages(_ScatteredPages):
    """The pages of a colour file, in grey."""

    def samples(self) -> Array:
        """The first page, with the axes ``(row, column, channel)``."""
        with open_tiff(self._path, in_colour=True) as file:
            return self._samples(file.pages.first)

    def _samples(self, page: TiffPage) -> Array:
        values = page.asarray()
        if page.samplesperpixel > 1:
            return np.moveaxis(values, page.axes.index("S"), -1)
        return (page.colormap.T >> 16 - 8 * self.dtype.itemsize).astype(self.dtype)[values]

    def _band(self, page: TiffPage, start: int, stop: int) -> Array:
        return to_grey(self._samples(page)[start:stop])
