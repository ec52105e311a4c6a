"""Interfile 3.3 SPECT projections (Todd-Pokropek et al. 1992, Nucl. Med. Commun. 13, 673)."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from odlrecon.files.recording import Recording, read_frames, reading, window_index
from odlrecon.files.settings import Settings
from odlrecon.files.text import read_lines
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array

_KINDS = {
    "unsignedinteger": "u",
    "signedinteger": "i",
    "float": "f",
    "shortfloat": "f",
    "longfloat": "f",
}
_SIZES = {"shortfloat": 4, "float": 4, "longfloat": 8}
_BLOCK = 2048  # bytes


def _squeezed(text: str) -> str:
    """The text without what Interfile ignores: case, spaces, underscores and marks such as "!"."""
    return re.sub(r"[\s_!#-]", "", text.lower()).replace("center", "centre")


class _Header:
    """The ``key := value`` lines of a header file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.values: dict[str, list[str]] = {}
        text = "\n".join(read_lines(path, head_only=True))
        text = text.replace("\\\n", "")  # a backslash continues a line
        for line in text.split("\n"):
            key, sign, value = line.partition(";")[0].partition(":=")
            if _squeezed(key) == "endofinterfile":
                break
            if sign and value.strip():
                self.values.setdefault(_squeezed(key), []).append(value.strip().strip("\"'"))
        if not self.values:
            raise InputError(f"{path} is not an Interfile header: it has no 'key := value' lines.")

    def all(self, key: str) -> list[str]:
        """Every value of a key, which each detector head may repeat."""
        return self.values.get(_squeezed(key)) or self.values.get(_squeezed(key) + "[1]", [])

    def text(self, key: str, default: str | None = None) -> str:
        """The first value of a key. Without a default, the key is required."""
        if not self.all(key) and default is None:
            raise InputError(f"{self.path} has no '{key}'. Add the line '{key} := …' to it.")
        return self.all(key)[0] if self.all(key) else str(default)

    def number(self, key: str, default: float | None = None, text: str | None = None) -> float:
        """The first value of a key as a number, or else ``text`` if that is given."""
        text = text or self.text(key, None if default is None else str(default))
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        ambiguous = re.fullmatch(r"[1-9]\d{0,2},\d{3}", text)  # 1,234 can be 1234 or 1.234
        if ambiguous or not math.isfinite(value):
            raise InputError(
                f"{self.path} has '{key} := {text}'. Write it as a plain number, like 1234.5."
            )
        return value

    def count(self, key: str, default: int | None = None, minimum: int = 1) -> int:
        value = self.number(key, default)
        if value < minimum or value % 1:
            raise InputError(
                f"{self.path} has '{key} := {value:g}', which must be a whole number from "
                f"{minimum}."
            )
        return int(value)


def read_interfile(path: Path, settings: Settings) -> Recording:
    with reading(path, "Interfile"):
        header = _Header(path)
        if _squeezed(header.text("process status", "acquired")) == "reconstructed":
            raise InputError(f"{path} holds a reconstructed image, not projections.")
        columns = header.count("matrix size [1]")
        rows = header.count("matrix size [2]")
        views = header.count("number of projections")
        windows = header.count("number of energy windows", 1)
        # Most writers count all heads' projections together. The standard lists each head apart.
        heads = max(1, len(header.all("start angle")) // windows)
        stored = _frames(header, (heads * views, rows, columns), windows)
        window_names = [str(n + 1) for n in range(len(stored))]
        frames = stored[window_index(settings, window_names)]

        stated: dict[str, Any] = {"geometry": "parallel", "emission": True}
        if header.all("scaling factor (mm/pixel) [1]"):
            width = header.number("scaling factor (mm/pixel) [1]")
            height = header.number("scaling factor (mm/pixel) [2]", width)
            stated["det_spacing"] = (width, height)
        if not settings.gives_angles and header.all("extent of rotation"):
            stated["angles"] = np.concatenate(
                [_angles(header, head, views) for head in range(heads)]
            )
        stated["radius"] = _radii(header, heads, views)
        return replace(read_frames("Interfile SPECT", frames, settings), settings=stated)


def _frames(header: _Header, shape: tuple[int, int, int], windows: int) -> Array:
    """The data file, mapped as ``(window, view, row, column)``."""
    kind = _squeezed(header.text("number format", "unsigned integer"))
    size = header.count("number of bytes per pixel", _SIZES.get(kind))
    order = _squeezed(header.text("imagedata byte order", "BIGENDIAN"))
    sizes = (4, 8) if _KINDS.get(kind) == "f" else (1, 2, 4, 8)
    if kind not in _KINDS or size not in sizes:
        raise InputError(
            f"{header.path} has the number format '{kind}' of {size} bytes, which is not supported."
        )
    if order not in ("bigendian", "littleendian"):
        raise InputError(
            f"{header.path} has the byte order '{order}', not BIGENDIAN or LITTLEENDIAN."
        )
    first_block = header.count("data starting block", default=0, minimum=0)
    offset = header.count("data offset in bytes", default=_BLOCK * first_block, minimum=0)

    path = _data_file(header)
    needed = math.prod(shape) * size
    found = path.stat().st_size - offset
    if found == needed:
        windows = 1  # SIMIND counts the windows, and writes a file for each
    spare = found - needed * windows
    padded = path.stat().st_size % _BLOCK == 0  # a writer may fill up the last block
    if not (spare == 0 or (padded and 0 < spare < _BLOCK)):
        raise InputError(
            f"{header.path} describes {needed * windows} bytes of data ({windows * shape[0]} views "
            f"of {shape[1]} × {shape[2]}, {size} bytes each), but {path.name} holds "
            f"{max(found, 0)}. Correct the header, or copy the data again."
        )
    byte_order = ">" if order == "bigendian" else "<"
    dtype = f"{byte_order}{_KINDS[kind]}{size}"
    return np.memmap(path, dtype, "r", offset, (windows, *shape))


def _data_file(header: _Header) -> Path:
    """The named file, or one of that name beside the header, since files get moved."""
    name = header.text("name of data file").replace("\\", "/")
    named = Path(name)
    folder = header.path.parent
    relative = [] if named.is_absolute() else [folder / named]
    beside = [p for p in folder.iterdir() if p.name.lower() == named.name.lower()]
    for path in [*relative, *beside, named]:
        if path.is_file():
            return path
    raise InputError(
        f"{header.path} names the data file {name}, which is not there. Put it beside the header."
    )


def _angles(header: _Header, head: int, views: int) -> Array:
    """A head's angles. Zero is above the patient, and the start counts along the rotation."""
    directions = header.all("direction of rotation") or ["CW"]
    direction = _squeezed(directions[min(head, len(directions) - 1)])
    if direction not in ("cw", "ccw"):
        raise InputError(
            f"{header.path} has the direction of rotation '{direction}', not CW or CCW."
        )
    starts = header.all("start angle") or ["0"]
    start = header.number("start angle", text=starts[head])
    degrees = start + header.number("extent of rotation") * np.arange(views) / views
    return np.deg2rad((-degrees if direction == "cw" else degrees) % 360)


def _radii(header: _Header, heads: int, views: int) -> Array | None:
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
    return np.concatenate(per_head * (heads // len(per_head)))
