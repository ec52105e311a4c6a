"""Turn a gamma camera's frames into a `Recording`, whichever format they came in.

An angle here is the camera's, counter-clockwise from the patient's front as seen from the feet. A
frame shows the patient as the camera sees them, with row 0 at the head. The recording has its first
row at the feet, so that images have the axes (left, front, head).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from odlrecon.files.frames import read_frames
from odlrecon.files.medical.energy_windows import EnergyWindow, chosen_window, scatter_in
from odlrecon.files.recording import Recording
from odlrecon.files.settings import Settings
from odlrecon.operators.support.places import LEFT_FRONT_HEAD, Place
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import positive

UNKNOWN_POSITION = Place(LEFT_FRONT_HEAD, np.zeros(3), anchored=False)


@dataclass(kw_only=True)
class Acquisition:
    """What a file says about its frames. Lengths are in mm, and None stands for unknown."""

    windows: list[EnergyWindow]
    named_window: int | None = None  # if the file stands for one of them
    degrees: Array | None
    radii: Array | None
    cell: tuple[float, float] | None  # its width and height
    axis_offsets: Array  # in each view, from the middle of a row towards its last column
    seconds: float | None  # for each view
    names_parallel_holes: bool = False  # otherwise they are assumed
    is_mirrored: bool = False  # the columns are stored in reverse
    is_upside_down: bool = False  # the rows are
    place: Place = UNKNOWN_POSITION  # of the axis, at the middle of the detector

    def recording(self, format: str, settings: Settings) -> Recording:
        index = chosen_window(self.windows, settings, self.named_window)
        cell = self.cell
        if "det_spacing" in settings.given:
            sizes = [positive(s, "det_spacing") for s in np.ravel(settings.given["det_spacing"])]
            cell = sizes[0], sizes[-1]
        width, height = cell or (1, 1)
        offsets = (-1 if self.is_mirrored else 1) * self.axis_offsets / width
        if cell is None or {"center", "det_offset"} & settings.given.keys():
            offsets = np.zeros_like(offsets)

        def arranged(frames: Array) -> Recording:
            frames = frames[..., ::-1] if self.is_mirrored else frames
            part = read_frames(
                format, _shifted(frames, offsets.mean() - offsets), settings, every_view=True
            ).in_memory()
            return part if self.is_upside_down else replace(part, data=part.data[..., ::-1])

        recording = arranged(self.windows[index].frames)
        scatter = scatter_in(self.windows, index, cell, settings)
        recording.scatter = None if scatter is None else arranged(scatter).data[()]
        rows_down = (recording.rows.start + recording.rows.stop - recording.all_rows) / 2
        rise = height * (rows_down if self.is_upside_down else -rows_down)
        recording.place = self.place.moved(np.array([0, 0, rise]))
        stated = {
            "geometry": "parallel" if self.names_parallel_holes else None,
            "emission": True,
            "angles": None if self.degrees is None else np.deg2rad(self.degrees.round(6) % 360),
            "radius": self.radii,
            "det_spacing": self.cell,
            "center": (recording.data.shape[1] - 1) / 2 + offsets.mean() if offsets.any() else None,
            "energy": self.windows[index].energy,
            "view_time": self.seconds,
        }
        recording.settings = {name: value for name, value in stated.items() if value is not None}
        return recording


def _shifted(frames: Array, columns: Array) -> Array:
    """Move each frame by so many columns. That gives all heads the same axis."""
    from scipy.ndimage import shift

    if np.abs(columns).max() < 0.01:
        return frames
    pairs = zip(frames.astype(np.float32), columns, strict=True)
    return np.array([shift(frame, (0, move), order=1, mode="nearest") for frame, move in pairs])
