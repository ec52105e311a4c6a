"""TIFF scans: a sinogram, a stack of frames, or a folder of them."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from odlrecon.files.angle_lists import read_angles
from odlrecon.files.frames import mean_frame, read_bare, read_frames
from odlrecon.files.recording import Recording, role_of
from odlrecon.files.settings import Settings
from odlrecon.files.stored.tiff_pages import Pages, open_pages
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array

SUFFIXES = (".tif", ".tiff")

_USUAL = "view, row, column"


def read_tiff(path: Path, settings: Settings) -> Recording:
    pages = open_pages([path])
    return read_bare("TIFF" if len(pages.shape) == 2 else "TIFF stack", pages, settings, _USUAL)


def read_folder(folder: Path, settings: Settings) -> Recording:
    """Read the largest numbered series as the projections. Flats and darks are found by name."""
    found = [*folder.glob("*"), *folder.glob("*/*")]
    files = sorted((path for path in found if _wanted(path, folder)), key=_natural)
    roles = {path: _role(path, folder) for path in files}
    series = defaultdict(list)
    for path in files:
        if path.suffix.lower() in SUFFIXES and roles[path] not in ("flat", "dark"):
            pattern = re.sub(r"[-\d.]*\d", "#", path.stem.lower())  # the name without its numbers
            series[path.parent, pattern].append(path)
    if not series:
        raise InputError(
            f"{folder} and its folders hold no TIFF projections. For another format, name the file."
        )
    chosen, *others = sorted(
        series.values(), key=lambda paths: (len(paths), paths[0].stat().st_size), reverse=True
    )
    if others and len(others[0]) > max(1, len(chosen) / 2):
        raise InputError(
            f"{folder} holds two series, {chosen[0]} and {others[0][0]}. Keep one in it."
        )
    if others:
        ignored = [f"{paths[0].name}…" if len(paths) > 1 else paths[0].name for paths in others]
        settings.notes["ignored"] = ", ".join(ignored)
    counted = _by_counter(chosen)
    _warn_of_gaps(chosen if counted is None else [chosen[n] for n in counted])

    lists = [
        p for p in files if role_of(p.stem) == "angles" and p.suffix.lower() in (".txt", ".csv")
    ]
    angles = read_angles(lists[0]) if len(lists) == 1 and not settings.gives_angles else None
    references = {
        role: [p for p in files if roles[p] == role and p.suffix.lower() in SUFFIXES]
        for role in ("flat", "dark")
    }
    format = f"{len(chosen)} TIFF files"
    if any(references.values()):
        recording = read_frames(format, Pages(chosen), settings)
    else:
        count = None if angles is None else len(angles)
        recording = read_bare(format, Pages(chosen), settings, _USUAL, count)
    for role, paths in references.items():
        if paths and role not in settings.given:
            setattr(recording, role, mean_frame(Pages(paths), recording, role))
            more = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
            settings.notes[f"{role} files"] = paths[0].name + more
    recording.files = [*chosen, *references["flat"], *references["dark"]]
    if angles is not None:
        recording.settings["angles"] = angles
    if len(chosen) == recording.data.shape[0] and recording.stored_order[0] == 0:
        recording.other_order = counted
    return recording


def tiffs_in(folder: Path) -> list[Path]:
    found = [p for p in folder.glob("*") if p.suffix.lower() in SUFFIXES and _wanted(p, folder)]
    if not found:
        raise InputError(f"{folder} holds no TIFF files.")
    return sorted(found, key=_natural)


def _by_counter(paths: list[Path]) -> Array | None:
    """The order by a frame counter in the names, if they have one and it sorts them differently."""
    numbers = [re.findall(r"\d+(?:\.\d+)?", path.stem) for path in paths]
    for column in reversed(list(zip(*numbers, strict=False))):
        values = np.array(column, float)
        order = np.argsort(values, kind="stable")
        if len(values) > 2 and np.all(np.diff(values[order]) == 1):
            return None if np.all(np.diff(order) == 1) else order
    return None


def _role(path: Path, folder: Path) -> str | None:
    """The role that the file's name gives, or else the name of its subfolder."""
    role = role_of(path.stem)
    if role is None and path.parent != folder:
        return role_of(path.parent.name)
    return role


def _wanted(path: Path, folder: Path) -> bool:
    """Whether this is a file that is not hidden, and not in a hidden subfolder."""
    parts = path.relative_to(folder).parts
    return path.is_file() and not any(part.startswith((".", "__")) for part in parts)


def _natural(path: Path) -> list[float | str]:
    """A sort key that compares numbers by their value, so that 2 comes before 10."""
    parts = re.split(r"(\d+(?:\.\d+)?)", f"{path.parent}/{path.stem}".lower())
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


def _warn_of_gaps(paths: list[Path]) -> None:
    numbers = [[part for part in _natural(path) if isinstance(part, float)] for path in paths]
    steps = np.diff([found[-1] for found in numbers if found])
    if len(steps) <= 2:
        return
    usual = np.median(steps)
    odd = np.abs(steps - usual) > 0.5 * abs(usual)
    if odd.any():
        warn(
            f"The numbering jumps after {paths[int(np.argmax(odd))].name}. If a frame is missing, "
            "give --angles."
        )
