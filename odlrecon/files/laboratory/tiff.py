"""A sinogram or a stack of frames in a TIFF file, or a folder of TIFF, PNG or JPEG frames."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from odlrecon.files.angle_lists import read_angles
from odlrecon.files.frames import mean_frame, read_bare, read_frames
from odlrecon.files.laboratory.series import (
    FRAME_SUFFIXES,
    belongs_to,
    chosen_series,
    is_picture,
    kind_of,
)
from odlrecon.files.recording import Recording, role_of
from odlrecon.files.settings import Settings
from odlrecon.files.stored.pictures import GREY_RULE
from odlrecon.files.stored.tiff_pages import Pages, frames_or_picture
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array

SUFFIXES = (".tif", ".tiff")

_USUAL = "view, row, column"
_LISTS = (".txt", ".csv", ".mat", ".npy")  # of angles


def read_tiff(path: Path, settings: Settings) -> Recording:
    pages = frames_or_picture(_views([path], settings))
    return read_bare("TIFF" if len(pages.shape) == 2 else "TIFF stack", pages, settings, _USUAL)


def read_folder(folder: Path, settings: Settings) -> Recording:
    """Read the largest numbered series as the projections. Flats and darks are found by name."""
    found = [*folder.glob("*"), *folder.glob("*/*")]
    files = sorted((path for path in found if _wanted(path, folder)), key=_natural)
    roles = {path: _role(path, folder) for path in files}
    frames = [path for path in files if path.suffix.lower() in FRAME_SUFFIXES]
    views = [path for path in frames if roles[path] not in ("flat", "dark")]
    if not views:
        raise InputError(
            f"{folder} and its folders hold no TIFF, PNG or JPEG projections. For another format, "
            "name the file."
        )
    chosen, others = chosen_series(views, folder, settings)
    if len(chosen) == 1 and is_picture(chosen[0]):
        raise InputError(f"{folder} holds no series of views. Name one file, such as {chosen[0]}.")
    counted = _by_counter(chosen)
    _warn_of_gaps(chosen if counted is None else [chosen[n] for n in counted])

    rivals = others if "entry" in settings.given else []

    def own(paths: list[Path]) -> list[Path]:
        return [path for path in paths if belongs_to(path, folder, chosen, rivals)]

    lists = own([p for p in files if role_of(p.stem) == "angles" and p.suffix.lower() in _LISTS])
    lists = [path for path in lists if path.suffix.lower() in (".txt", ".csv")] or lists
    angles = read_angles(lists[0]) if len(lists) == 1 and not settings.gives_angles else None
    references = {}
    for role in ("flat", "dark"):
        named = own([path for path in frames if roles[path] == role])
        alike = [path for path in named if is_picture(path) == is_picture(chosen[0])]
        references[role] = alike or [path for path in named if not is_picture(path)]
    format = f"{len(chosen)} {kind_of(chosen[0])} files"
    pages = _views(chosen, settings)
    if any(references.values()):
        recording = read_frames(format, pages, settings)
    else:
        recording = read_bare(
            format, pages, settings, _USUAL, None if angles is None else len(angles)
        )
    for role, paths in references.items():
        if paths and role not in settings.given:
            setattr(recording, role, mean_frame(Pages(paths, photographs=True), recording, role))
            more = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
            settings.notes[f"{role} files"] = paths[0].name + more
    recording.files = [*chosen, *references["flat"], *references["dark"]]
    if angles is not None:
        recording.settings["angles"] = angles
    if len(chosen) == recording.data.shape[0] and recording.stored_order[0] == 0:
        recording.other_order = counted
    return recording


def frames_in(folder: Path) -> list[Path]:
    """The TIFF files of a folder, or else its PNG and JPEG files."""
    found = [
        p for p in folder.glob("*") if p.suffix.lower() in FRAME_SUFFIXES and _wanted(p, folder)
    ]
    if not found:
        raise InputError(f"{folder} holds no TIFF, PNG or JPEG files.")
    return sorted([path for path in found if not is_picture(path)] or found, key=_natural)


def _views(paths: list[Path], settings: Settings) -> Pages:
    """The frames in grey. One picture alone is a sinogram, and so it cannot be a photograph."""
    pages = Pages(paths, photographs=True)
    if pages.shape[0] == 1:
        return Pages(paths)
    if pages.were_in_colour:
        settings.notes["colour"] = GREY_RULE
    return pages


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
    """A sort key that compares numbers by their value, so that 2 comes before 10.

    A sign counts only after a separator, as in p_-3.0deg.
    """
    parts = re.split(r"((?:(?<=[_ /])[-+])?\d+(?:\.\d+)?)", f"{path.parent}/{path.stem}".lower())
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
