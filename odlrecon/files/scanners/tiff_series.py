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
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array


@dataclass(kw_only=True)
class TiffSeries:
    """What a header says. Lengths are in mm, and None stands for unknown."""

    format: str
    header: Path
    folder: Path
    prefix: str  # of the files' names, before their numbers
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
        stated = {
            "source_origin": self.source_origin,
            "source_detector": self.source_detector,
            "det_spacing": self.cell,
            "intensity": True,
            "angles": None if self.degrees is None else np.deg2rad(self.degrees),
        }
        stated = {name: value for name, value in stated.items() if value is not None}
        files = numbered_files(self.folder, self.prefix)[: self.views]
        if len(files) < self.views:
            settings.add_from_file(stated)
            self._describe(settings)
            raise MissingSetting(
                f"{self.header.name} describes {self.views} projections, but {self.folder} holds "
                f"{len(files)} in a row of TIFFs named {self.prefix} and a number. Copy them all there."
            )
        pages = Pages(files)
        if pages.shape != (self.views, *self.cells[::-1]):
            raise InputError(
                f"{self.header.name} describes {self.views} views of {self.cells[0]} × {self.cells[1]} "
                f"cells, but the files hold {pages.shape[0]} of {pages.shape[2]} × {pages.shape[1]}. "
                "Use the files as the scanner wrote them."
            )
        recording = read_frames(self.format, pages, settings)
        recording.settings = stated
        if self.white_level and "flat" not in settings.given:
            recording.flat = np.array(self.white_level)
            settings.notes["white level"] = f"{self.white_level:g} (read; --flat overrides)"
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


def numbered_files(folder: Path, prefix: str) -> list[Path]:
    """The TIFF files whose names are the prefix and a number, up to the first gap."""
    pattern = re.compile(re.escape(prefix) + r"_?(\d+)\.tiff?", re.IGNORECASE)
    matches = ((pattern.fullmatch(path.name), path) for path in folder.glob("*"))
    files = {int(match[1]): path for match, path in matches if match}
    first = min(min(files, default=0), 1)
    count = next(n for n in range(len(files) + 1) if first + n not in files)
    return [files[first + n] for n in range(count)]
