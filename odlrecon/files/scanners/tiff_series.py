"""What Nikon, Bruker and Waygate share: a cone beam in a header, and a TIFF file for each view."""

from __future__ import annotations

import re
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


@dataclass(kw_only=True)
class TiffSeries:
    """What a header says. Lengths are in mm, and None stands for unknown."""

    format: str
    header: Path
    folder: Path
    prefix: str  # of the files' names, before their numbers
    first: int = 1  # the usual number of the first file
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

    def recording(self, settings: Settings) -> Recording:
        files = numbered_files(self.folder, self.prefix, self.first, self.views)
        stated = {
            "source_origin": self.source_origin,
            "source_detector": self.source_detector,
            "det_spacing": self.cell,
            "intensity": True,
            "angles": None if self.degrees is None else np.deg2rad(self.degrees[list(files)]),
        }
        stated = {name: value for name, value in stated.items() if value is not None}
        settings.add_from_file(stated)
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
        recording.stated_tilt = self.tilt
        recording.beam_row = self.beam_row
        recording.direction_is_usual = True
        recording.is_upside_down = not settings.gives_angles
        return recording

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
            settings.notes["axis"] = f"column {self.axis:.2f} (read)"


def numbered_files(folder: Path, prefix: str, first: int, views: int) -> dict[int, Path]:
    """The TIFF files whose names are the prefix and a number, by their views."""
    pattern = re.compile(re.escape(prefix) + r"_?(\d+)\.tiff?", re.IGNORECASE)
    matches = ((pattern.fullmatch(path.name), path) for path in folder.glob("*"))
    files = {int(match[1]): path for match, path in matches if match}
    if 0 in files or views in files:
        first = int(0 not in files)
    return {view: files[first + view] for view in range(views) if first + view in files}
