"""TIFF scans: a sinogram, a stack of frames, or a folder of them."""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from odlrecon.files.angle_lists import read_angles
from odlrecon.files.recording import Recording, mean_frame, read_frames, reading, role_of
from odlrecon.files.settings import Settings
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array

SUFFIXES = (".tif", ".tiff")


@contextmanager
def open_tiff(path: Path) -> Iterator[Any]:
    """tifffile only logs a broken chain of pages and goes on with fewer. Here that is an error."""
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
            if file.pages.first.samplesperpixel > 1:
                raise InputError(f"{path} is in colour, so it holds no values. Export it as grey.")
            yield file
            if faults:
                raise ValueError(faults[0])
    finally:
        logger.removeFilter(refuse)


class _Pages:
    """The pages of some files as one lazy ``(frame, row, column)`` array."""

    def __init__(self, paths: list[Path]) -> None:
        self._counts, shapes = {}, {}
        for path in paths:
            with open_tiff(path) as file:
                shapes[path], self.dtype = file.pages.first.shape, file.pages.first.dtype
                self._counts[path] = max(
                    len(file.pages), file.series[0].size // file.pages.first.size
                )
            if shapes[path] != shapes[paths[0]]:
                raise InputError(
                    f"{path} has shape {shapes[path]}, but {paths[0].name} has {shapes[paths[0]]}."
                )
        self.shape = (sum(self._counts.values()), *shapes[paths[0]])

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        rows, blocks = index[1], []
        for path, count in self._counts.items():
            with open_tiff(path) as file:
                series = file.series[0]
                if (
                    series.dataoffset is not None
                    and series.size == count * self.shape[1] * self.shape[2]
                ):
                    dtype = np.dtype(file.byteorder + series.dtype.char)
                    blocks.append(
                        np.array(
                            np.memmap(
                                path, dtype, "r", series.dataoffset, (count, *self.shape[1:])
                            )[:, rows]
                        )
                    )
                else:  # compressed or scattered: one page at a time
                    blocks += [
                        page.asarray().reshape(1, *self.shape[1:])[:, rows].copy()
                        for page in file.pages
                    ]
        return np.concatenate(blocks)


def read_tiff(path: Path, settings: Settings) -> Recording:
    pages = _Pages([path])
    if pages.shape[0] > 1:
        return read_frames("TIFF stack", pages, settings)
    with open_tiff(path) as file:
        return read_frames("TIFF", file.asarray().reshape(pages.shape[1:]), settings, bare=True)


def read_folder(folder: Path, settings: Settings) -> Recording:
    """The largest numbered series is the projections. Flats and darks are known by their names."""
    files = sorted(
        (p for pattern in ("*", "*/*") for p in folder.glob(pattern) if _wanted(p, folder)),
        key=_natural,
    )
    roles = {
        p: role_of(p.stem) or (role_of(p.parent.name) if p.parent != folder else None)
        for p in files
    }
    series = defaultdict(list)
    for path in files:
        if path.suffix.lower() in SUFFIXES and roles[path] not in ("flat", "dark"):
            series[path.parent, re.sub(r"[-\d.]*\d", "#", path.stem.lower())].append(path)
    if not series:
        raise InputError(f"{folder} holds no TIFF projections, nor does any folder in it.")
    chosen, *others = sorted(
        series.values(), key=lambda paths: (len(paths), paths[0].stat().st_size), reverse=True
    )
    if others and len(others[0]) > max(1, len(chosen) / 2):
        raise InputError(
            f"{folder} holds two series, {chosen[0]} and {others[0][0]}. Keep one in it."
        )
    if others:
        settings.notes["ignored"] = ", ".join(
            paths[0].name + "…" * (len(paths) > 1) for paths in others
        )
    _warn_of_gaps(chosen)

    recording = read_frames(f"{len(chosen)} TIFF files", _Pages(chosen), settings)
    for role in ("flat", "dark"):
        if paths := [p for p in files if roles[p] == role and p.suffix.lower() in SUFFIXES]:
            setattr(recording, role, mean_frame(_Pages(paths), recording, role))
            settings.notes[f"{role} files"] = paths[0].name + f" and {len(paths) - 1} more" * (
                len(paths) > 1
            )
    lists = [
        p for p in files if role_of(p.stem) == "angles" and p.suffix.lower() in (".txt", ".csv")
    ]
    if len(lists) == 1 and not settings.gives_angles:
        recording.settings["angles"] = read_angles(lists[0])
    return recording


def _wanted(path: Path, folder: Path) -> bool:
    return path.is_file() and not any(
        part.startswith((".", "__")) for part in path.relative_to(folder).parts
    )


def _natural(path: Path) -> list[Any]:
    """So that 2 comes before 10."""
    parts = re.split(r"(\d+(?:\.\d+)?)", f"{path.parent}/{path.stem}".lower())
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


def _warn_of_gaps(paths: list[Path]) -> None:
    numbers = [[part for part in _natural(path) if isinstance(part, float)] for path in paths]
    steps = np.diff([found[-1] for found in numbers if found])
    if len(steps) > 2 and np.any(
        odd := np.abs(steps - np.median(steps)) > 0.5 * abs(np.median(steps))
    ):
        warn(
            f"The numbering jumps after {paths[int(np.argmax(odd))].name}. If a frame is missing, "
            "give --angles."
        )
