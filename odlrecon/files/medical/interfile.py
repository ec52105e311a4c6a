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
_BLOCK = 2048


def _squeezed(text: str) -> str:
    """Case, spaces, underscores and the ! of a required key all mean nothing."""
    return re.sub(r"[\s_!#-]", "", text.lower()).replace("center", "centre")


class _Header:
    def __init__(self, path: Path) -> None:
        self.path, self.values = path, dict[str, list[str]]()
        text = re.sub(r"\\\n", "", "\n".join(read_lines(path, head_only=True)))  # continued lines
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
        if not self.all(key) and default is None:
            raise InputError(f"{self.path} has no '{key}'. Add the line '{key} := …' to it.")
        return self.all(key)[0] if self.all(key) else str(default)

    def number(self, key: str, default: float | None = None, text: str | None = None) -> float:
        text = text or self.text(key, None if default is None else str(default))
        try:
            if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text) or not math.isfinite(
                value := float(text.replace(",", "."))
            ):
                raise ValueError
        except ValueError:
            raise InputError(
                f"{self.path} has '{key} := {text}'. Write it as a plain number, like 1234.5."
            ) from None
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
        columns, rows = header.count("matrix size [1]"), header.count("matrix size [2]")
        views = header.count("number of projections")
        windows = header.count("number of energy windows", 1)
        # Most writers count all heads' projections together. The standard lists each head apart.
        heads = max(1, len(header.all("start angle")) // windows)
        stored = _frames(header, (heads * views, rows, columns), windows)
        frames = stored[window_index(settings, [f"{n + 1}" for n in range(len(stored))])]

        stated: dict[str, Any] = {"geometry": "parallel", "emission": True}
        if header.all("scaling factor (mm/pixel) [1]"):
            width = header.number("scaling factor (mm/pixel) [1]")
            stated["det_spacing"] = (width, header.number("scaling factor (mm/pixel) [2]", width))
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
    if kind not in _KINDS or size not in ((4, 8) if _KINDS[kind] == "f" else (1, 2, 4, 8)):
        raise InputError(
            f"{header.path} has the number format '{kind}' of {size} bytes, which is not supported."
        )
    if order not in ("bigendian", "littleendian"):
        raise InputError(
            f"{header.path} has the byte order '{order}', not BIGENDIAN or LITTLEENDIAN."
        )
    offset = header.count(
        "data offset in bytes", _BLOCK * header.count("data starting block", 0, 0), 0
    )

    path, needed = _data_file(header), math.prod(shape) * size
    found = path.stat().st_size - offset
    if found == needed:
        windows = 1  # SIMIND counts the windows, and writes a file for each
    if not 0 <= found - needed * windows < (_BLOCK if path.stat().st_size % _BLOCK == 0 else 1):
        raise InputError(
            f"{header.path} describes {needed * windows} bytes of data ({windows * shape[0]} views "
            f"of {shape[1]} × {shape[2]}, {size} bytes each), but {path.name} holds "
            f"{max(found, 0)}. Correct the header, or copy the data again."
        )
    dtype = f"{'>' if order == 'bigendian' else '<'}{_KINDS[kind]}{size}"
    return np.memmap(path, dtype, "r", offset, (windows, *shape))


def _data_file(header: _Header) -> Path:
    """The named file, or one of that name beside the header, since files get moved."""
    name, folder = header.text("name of data file").replace("\\", "/"), header.path.parent
    beside = [p for p in folder.iterdir() if p.name.lower() == Path(name).name.lower()]
    for path in (*([] if Path(name).is_absolute() else [folder / name]), *beside, Path(name)):
        if path.is_file():
            return path
    raise InputError(
        f"{header.path} names the data file {name}, which is not there. Put it beside the header."
    )


def _angles(header: _Header, head: int, views: int) -> Array:
    """Zero is above the patient, and the start is counted in the direction of rotation."""
    directions = header.all("direction of rotation") or ["CW"]
    direction = _squeezed(directions[min(head, len(directions) - 1)])
    if direction not in ("cw", "ccw"):
        raise InputError(
            f"{header.path} has the direction of rotation '{direction}', not CW or CCW."
        )
    start = header.number("start angle", text=(header.all("start angle") or ["0"])[head])
    degrees = start + header.number("extent of rotation") * np.arange(views) / views
    return np.deg2rad((-degrees if direction == "cw" else degrees) % 360)


def _radii(header: _Header, heads: int, views: int) -> Array | None:
    per_head = []
    for text in (header.all("radii") or header.all("radius"))[:heads]:
        words = re.findall(r"[^\s,{}]+", text)
        words = words if len(words) == views else [text.strip("{} ")]
        per_head.append(
            np.broadcast_to([header.number("radius", text=word) for word in words], views)
        )
    return np.concatenate(per_head * (heads // len(per_head))) if per_head else None
