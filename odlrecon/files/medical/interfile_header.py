"""The keys of an Interfile header, and the data file that it names."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from odlrecon.files.text import read_lines
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array

HEADER_SUFFIXES = (".hs", ".h00", ".h33", ".hdr")

_KINDS = {
    "unsignedinteger": "u",
    "signedinteger": "i",
    "float": "f",
    "shortfloat": "f",
    "longfloat": "f",
}
_SIZES = {"shortfloat": 4, "float": 4, "longfloat": 8}
_BLOCK = 2048  # bytes


def squeezed(text: str) -> str:
    """The text without what Interfile ignores: case, spaces, underscores and marks such as "!"."""
    return re.sub(r"[\s_!#-]", "", text.lower()).replace("center", "centre")


class Header:
    """The ``key := value`` lines of a header file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.values: dict[str, list[str]] = {}
        text = "\n".join(read_lines(path, head_only=True))
        text = text.replace("\\\n", "")  # a backslash continues a line
        is_simind = path.suffix.lower() == ".h00"
        for line in text.split("\n"):
            if is_simind and re.match(
                r"\s*;[#\s]*(radius|energy window|time per proj)", line, re.I
            ):
                line = line.lstrip(" ;")  # SIMIND writes these as comments
            key, sign, value = line.partition(";")[0].partition(":=")
            if squeezed(key) == "endofinterfile":
                break
            if sign and value.strip():
                self.values.setdefault(squeezed(key), []).append(value.strip().strip("\"'"))
        if not self.values:
            raise InputError(f"{path} is not an Interfile header: it has no 'key := value' lines.")

    @property
    def writer(self) -> str:
        """The program that wrote the header, as far as its conventions differ from the standard's."""
        if "medcon" in self.text("conversion program", "").lower():
            return "XMedCon"
        if self.path.suffix.lower() == ".h00":
            return "SIMIND"
        if self.path.suffix.lower() == ".hs" or self.all("matrix axis label [1]"):
            return "STIR"
        return "Interfile 3.3"

    def all(self, key: str) -> list[str]:
        """Every value of a key, which each detector head may repeat."""
        return self.values.get(squeezed(key)) or self.values.get(squeezed(key) + "[1]", [])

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


def stored_frames(header: Header, shape: tuple[int, int, int], heads: int, windows: int) -> Array:
    """The data file, mapped as ``(window, view, row, column)``. ``shape`` is that of one head.

    Some writers count the views of all heads together, and some count windows that lie in other
    files. The size of the file tells.
    """
    kind = squeezed(header.text("number format", "unsigned integer"))
    size = header.count("number of bytes per pixel", _SIZES.get(kind))
    order = squeezed(header.text("imagedata byte order", "BIGENDIAN"))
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

    path = data_file(header)
    needed = math.prod(shape) * size
    total = path.stat().st_size
    found = total - offset

    def fits(count: int) -> bool:
        spare = found - count * needed
        # A writer may fill up the last block.
        is_padded = total % _BLOCK == 0 and 0 < spare < _BLOCK
        return spare == 0 or is_padded

    readings = [(w, h) for w in (windows, 1) for h in (heads, 1) if fits(w * h)]
    is_one_of_several = header.writer == "STIR" and header.all("data offset in bytes")
    if not readings and is_one_of_several and found > 0 and found % needed == 0:
        readings = [(1, 1)]  # the other windows have headers of their own
    if not readings:
        count = windows * heads
        raise InputError(
            f"{header.path} describes {needed * count} bytes of data ({count * shape[0]} views "
            f"of {shape[1]} × {shape[2]}, {size} bytes each), but {path.name} holds "
            f"{max(found, 0)}. Correct the header, or copy the data again."
        )
    windows, heads = readings[0]
    byte_order = ">" if order == "bigendian" else "<"
    dtype = f"{byte_order}{_KINDS[kind]}{size}"
    return np.memmap(path, dtype, "r", offset, (windows, heads * shape[0], *shape[1:]))


def data_file(header: Header) -> Path:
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
