"""Interfile 3.3 SPECT projections (Todd-Pokropek et al. 1992, Nucl. Med. Commun. 13, 673).

Writers differ in what the start angle means. docs/patients.md has the table.
"""

from __future__ import annotations

import contextlib
import re
from pathlib import Path

import numpy as np

from odlrecon.files.medical.camera import Acquisition
from odlrecon.files.medical.energy_windows import EnergyWindow
from odlrecon.files.medical.interfile_header import (
    Header,
    other_headers,
    scaling,
    squeezed,
    stored_frames,
)
from odlrecon.files.recording import Recording, reading
from odlrecon.files.settings import Settings
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array

_LARGEST_RADIUS_IN_CM = 60  # SIMIND gives cm, and mm in its later versions
_PARALLEL_HOLES = r"parallel|\b(para|[lmh]e(u?h[rs]|gp|ap))\b"  # such as LEHR and MEGP


def read_interfile(path: Path, settings: Settings) -> Recording:
    with reading(path, "Interfile"):
        header = Header(path)
        _require_spect(header)
        views = header.count("number of projections")
        stored = _frames(header)
        heads = stored.shape[1] // views
        if keys := scaling(header)[2]:
            settings.notes["scale"] = f"the stored values are scaled by '{keys}' (read)"
        windows = [_window(header, index, frames) for index, frames in enumerate(stored)]
        named = None
        if header.writer == "STIR" and len(windows) == 1:
            windows, named = _with_other_headers(header, windows[0])

        # These keys turn the gantry's directions into the patient's. XMedCon's are the patient's.
        lying = [squeezed(header.text(f"patient {key}", "")) for key in ("orientation", "rotation")]
        is_feet_first = lying[0] == "feetin" and header.writer != "XMedCon"
        is_prone = lying[1] == "prone" and header.writer != "XMedCon"
        degrees = None
        if not settings.gives_angles and header.all("extent of rotation"):
            degrees = _angles(header, heads, views) + 180 * is_prone
            degrees = -degrees if is_feet_first else degrees
            settings.notes["conventions"] = f"those of {header.writer}"
            if header.writer == "SIMIND":
                settings.notes["conventions"] += " (its start angle is assumed; --angles overrides)"
            for key, usual in (("direction of rotation", "CW"), ("start angle", "0")):
                if not header.all(key):
                    settings.notes[key] = f"{usual} (assumed; --angles overrides)"
        cell = None
        if header.all("scaling factor (mm/pixel) [1]"):
            width = header.number("scaling factor (mm/pixel) [1]")
            cell = width, header.number("scaling factor (mm/pixel) [2]", width)
        return Acquisition(
            windows=windows,
            named_window=named,
            degrees=degrees,
            radii=_radii(header, heads, views),
            cell=cell,
            axis_offsets=np.repeat([_axis_offset(header, head) for head in range(heads)], views),
            seconds=header.number("time per projection (sec)", 0) or None,
            names_parallel_holes=bool(re.search(_PARALLEL_HOLES, _collimators(header))),
            is_mirrored=is_feet_first,
            is_upside_down=is_feet_first,
        ).recording("Interfile SPECT", settings)


def _collimators(header: Header) -> str:
    """All that the header says of its collimator, in lower case."""
    said = (text for key, texts in header.values.items() if "collimator" in key for text in texts)
    return " ".join(said).lower()


def _require_spect(header: Header) -> None:
    """Refuse anything but projections through parallel holes, as what it is."""
    kind = squeezed(header.text("type of data", ""))
    found = None
    if kind == "pet" or squeezed(header.text("imaging modality", "")) in ("pt", "pet"):
        found = "PET data"
    elif squeezed(header.text("process status", "")) == "reconstructed":
        raise InputError(
            f"{header.path} holds a reconstructed image, not projections. To use it as an image, "
            "convert it to NIfTI or DICOM."
        )
    elif kind == "gspect":
        found = "a gated scan"
    elif kind in ("static", "dynamic", "gated") and header.number("number of projections", 1) <= 1:
        found = "planar gamma-camera frames, not a SPECT scan"
    elif shape := re.search("fan|cone|pinhole", _collimators(header)):
        found = f"projections through a {shape[0]} collimator"
    if found is not None:
        raise InputError(
            f"{header.path} holds {found}. odlrecon reads parallel-hole emission scans."
        )


def _frames(header: Header) -> Array:
    windows = header.count("number of energy windows", 1)
    listed = len(header.all("start angle")) // windows
    heads = max(header.count("number of detector heads", 1), listed)
    keys = ("number of projections", "matrix size [2]", "matrix size [1]")
    views, rows, columns = map(header.count, keys)
    return stored_frames(header, (views, rows, columns), heads, windows)


def _window(header: Header, index: int, frames: Array) -> EnergyWindow:
    limits = []
    for key in ("energy window lower level", "energy window upper level"):
        texts = header.all(f"{key} [{index + 1}]") or header.all(key)[index:]
        limits.append(header.number(key, text=texts[0]) if texts else 0)
    low, high = limits
    name = header.text(f"energy window [{index + 1}]", "")
    return EnergyWindow([(low, high)] if 0 < low < high else [], name, frames)


def _with_other_headers(header: Header, own: EnergyWindow) -> tuple[list[EnergyWindow], int]:
    """All windows in the data file, and the index of this one. STIR writes a header for each."""
    by_offset = {}
    for offset, other in other_headers(header).items():
        with contextlib.suppress(InputError):  # it is damaged
            by_offset[offset] = _window(other, 0, _frames(other)[0])
    offset = header.offset
    by_offset[offset] = own
    return [by_offset[key] for key in sorted(by_offset)], sorted(by_offset).index(offset)


def _of_head(header: Header, key: str, head: int, default: str) -> str:
    """A head's own value, or else the last that an earlier head gives."""
    return (header.all(key)[: head + 1] or [default])[-1]


def _angles(header: Header, heads: int, views: int) -> Array:
    starts = [header.number("start angle", text=text) for text in header.all("start angle")] or [0]
    orbits: list[Array] = []
    for head in range(heads):
        direction = squeezed(_of_head(header, "direction of rotation", head, "CW"))
        if direction not in ("cw", "ccw"):
            raise InputError(
                f"{header.path} has the direction of rotation '{direction}', not CW or CCW."
            )
        sign = 1 if direction == "ccw" else -1
        key = "extent of rotation"
        extent = header.number(key, text=_of_head(header, key, head, ""))
        if head < len(starts):
            firsts = {"STIR": starts[head] + 180, "XMedCon": -starts[head]}
            first = firsts.get(header.writer, sign * starts[head])
        else:
            first = orbits[-1][0] + sign * min(extent, 360 / heads)
        orbits.append(first + sign * extent * np.arange(views) / views)
    if len(starts) < heads:
        warn(
            f"The file does not place all its {heads} heads, so each is taken to follow the one "
            "before. --angles or --arc overrides."
        )
    return np.concatenate(orbits)


def _axis_offset(header: Header, head: int) -> float:
    if squeezed(_of_head(header, "centre of rotation", head, "")) != "singlevalue":
        return 0.0
    return header.number("X_offset", text=_of_head(header, "X_offset", head, "0"))


def _radii(header: Header, heads: int, views: int) -> Array | None:
    """The camera's radius in each view of each head, if the header gives it."""
    per_head = []
    texts = header.all("radii") or header.all("radius")
    for text in texts[:heads]:
        words = re.findall(r"[^\s,{}]+", text)
        if len(words) != views:  # one radius for all views
            words = [text.strip("{} ")]
        radii = [header.number("radius", text=word) for word in words]
        per_head.append(np.broadcast_to(radii, views))
    if not per_head:
        return None
    found = np.concatenate([per_head[min(head, len(per_head) - 1)] for head in range(heads)])
    in_cm = header.writer == "SIMIND" and found.max() <= _LARGEST_RADIUS_IN_CM
    return 10 * found if in_cm else found if found.min() > 0 else None
