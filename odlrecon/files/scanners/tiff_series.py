"""What Nikon, Bruker and Waygate share: a cone beam in a header, and a TIFF file for each view."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from odlrecon.files.frames import read_frames
from odlrecon.files.recording import Recording
from odlrecon.files.settings import MissingSetting, Settings
from odlrecon.files.stored.tiff_pages import Pages
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array

_ENOUGH = 0.9  # of the views. With fewer, the folder was not copied whole.
_LONGEST_CIRCLE = 450  # degrees


class MissingPitch(MissingSetting):
    """A header describes a helix. No maker says in what unit and sense it gives the pitch."""


@dataclass(kw_only=True)
class TiffSeries:
    """What a header says. Lengths are in mm, and None stands for unknown."""

    format: str
    header: Path
    folder: Path
    prefix: str  # of the files' names, before their numbers
    first: int = 1  # the usual number of the first file
    digits: tuple[int, ...]  # the usual lengths of those numbers
    views: int
    cells: tuple[int, int]  # columns and rows
    cell: tuple[float, float] | None
    source_origin: float | None
    source_detector: float | None
    degrees: Array | None
    white_level: float | None
    axis: float | None = None
    beam_row: float | None = None
    tilt: float = 0
    axis_is_assumed: bool = False
    helix: str = ""  # the words of the header that describe one

    def recording(self, settings: Settings) -> Recording:
        files = numbered_files(self.folder, self.prefix, self.first, self.views, self.digits)
        stated = {
            "source_origin": self.source_origin,
            "source_detector": self.source_detector,
            "det_spacing": self.cell,
            "intensity": True,
            "angles": None if self.degrees is None else np.deg2rad(self.degrees[list(files)]),
        }
        stated = {name: value for name, value in stated.items() if value is not None}
        settings.add_from_file(stated)
        self._require_pitch(settings)
        if self.white_level and "flat" not in settings.given:
            settings.notes["white level"] = f"{self.white_level:g} (read; --flat overrides)"
        if len(files) < _ENOUGH * self.views:
            self._describe(settings)
            raise MissingSetting(
                f"{self.header.name} describes {self.views} projections, but {self.folder} holds "
                f"{len(files)} TIFFs named {self.prefix} and a number. Copy them all there."
            )
        pages = Pages(list(files.values()))
        if pages.shape != (len(files), *self.cells[::-1]):
            raise InputError(
                f"{self.header.name} describes {self.views} views of {self.cells[0]} × {self.cells[1]} "
                f"cells, but the files hold {pages.shape[0]} of {pages.shape[2]} × {pages.shape[1]}. "
                "Use the files as the scanner wrote them."
            )
        if settings.get("geometry") != "parallel":
            why = f"This scanner has a cone beam, but {self.header.name} lacks its distances."
            settings.require(["source_origin", "source_detector"], why)
        if lost := [view for view in range(self.views) if view not in files]:
            rest = "The others keep their angles."
            if settings.gives_angles or self.degrees is None:
                rest = "Give the angles of the others with --angles, as they are not evenly spread."
            if "angles" not in settings.given:
                warn(
                    f"{self.folder} lacks {len(lost)} of the {self.views} projections, first the one "
                    f"with the number {self.first + lost[0]}. {rest}"
                )
        recording = read_frames(self.format, pages, settings)
        recording.settings = stated
        recording.files = list(files.values())
        if "white level" in settings.notes:
            recording.flat = np.array(self.white_level)
        recording.stated_axis = self.axis
        recording.axis_is_assumed = self.axis_is_assumed
        recording.stated_tilt = self.tilt
        recording.beam_row = self.beam_row
        recording.direction_is_usual = True
        recording.is_upside_down = not settings.gives_angles
        return recording

    def _require_pitch(self, settings: Settings) -> None:
        arc = 0 if self.degrees is None else np.ptp(np.unwrap(self.degrees, period=360))
        helix = self.helix or (f"it turns by {arc:.0f}°" if arc > _LONGEST_CIRCLE else "")
        if helix and "pitch" not in settings.given:
            self._describe(settings)
            raise MissingPitch(
                f"{self.header.name} describes a helix ({helix}), whose path is not read. Give its "
                "rise in one turn with --pitch (in Python: pitch=): in mm, negative for a "
                "left-handed helix, and 0 for a circle."
            )

    def _describe(self, settings: Settings) -> None:
        settings.notes["file"] = f"{self.header.name}: {self.format}, without its projections"
        settings.notes["data"] = (
            f"{self.views} views, {self.cells[0]} columns, {self.cells[1]} rows"
        )
        for name in ("source_origin", "source_detector", "det_spacing"):
            if settings.get(name) is not None:
                settings.note(name, " × ".join(f"{v:.7g}" for v in np.ravel(settings.get(name))))
        if self.degrees is not None:
            first, last = self.degrees[[0, -1]] + 0.0
            settings.notes["angles"] = f"{self.views} from {first:.6g}° to {last:.6g}° (read)"
        if self.axis is not None:
            settings.notes["axis"] = (
                f"column {self.axis:.2f} ({'assumed' if self.axis_is_assumed else 'read'})"
            )


def numbered_files(
    folder: Path, prefix: str, first: int, views: int, digits: tuple[int, ...]
) -> dict[int, Path]:
    """The TIFF files whose names are the prefix and a number, by their views.

    The scans "a" and "a0" both have a first file that is "a" and the number 1. Then the usual
    number of ``digits`` tells them apart.
    """
    pattern = re.compile(f"({re.escape(prefix.rstrip('_'))}_*)" + r"(\d+)\.tiff?", re.IGNORECASE)
    styles: dict[tuple[str, int], dict[int, Path]] = defaultdict(dict)
    for path in folder.glob("*"):
        if (match := pattern.fullmatch(path.name)) and int(match[2]) <= views:
            styles[match[1].lower(), len(match[2])][int(match[2])] = path
    files = {number: path for style in styles.values() for number, path in style.items()}
    if len(files) < sum(map(len, styles.values())):
        merits = {
            (start, size): (len(found) > views / 2, start == prefix.lower(), size in digits)
            for (start, size), found in styles.items()
        }
        files, *rivals = (styles[key] for key in styles if merits[key] == max(merits.values()))
        if rivals:
            raise InputError(
                f"{min(files.values())} and {min(rivals[0].values()).name} could both belong to "
                f"the scan {prefix}. Move the other scan's files to a folder of their own."
            )
    if 0 in files or views in files:
        first = int(0 not in files)
    return {view: files[first + view] for view in range(views) if first + view in files}
