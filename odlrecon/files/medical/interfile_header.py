"""The keys of an Interfile header, and the data file that it names."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Sequence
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
# The standard has no key for a scale. These are those of STIR, XMedCon, PMOD and Siemens. STIR and
# XMedCon repeat their factor as "quantification units", where others write the name of a unit.
_FACTORS = (
    "image scaling factor",
    "NUD/rescale slope",
    "data rescale slope",
    "rescale slope",
    "%image slope",
    "quantification units",
)
_INTERCEPTS = (
    "NUD/rescale intercept",
    "data rescale offset",
    "rescale intercept",
    "%image intercept",
)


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

    @property
    def offset(self) -> int:
        """The byte of the data file at which the data begin."""
        first_block = self.count("data starting block", default=0, minimum=0)
        return self.count("data offset in bytes", default=_BLOCK * first_block, minimum=0)

    def series(self, key: str) -> list[float]:
        """The numbers of a key that is repeated, or numbered from [1], or that lists them in braces."""
        texts = self.values.get(squeezed(key), [])
        if not texts:
            count = sum(name.startswith(f"{squeezed(key)}[") for name in self.values)
            texts = [self.text(f"{key} [{n + 1}]") for n in range(count)]
        words = [re.findall(r"[^\s,{}]+", text) if "{" in text else [text] for text in texts]
        return [self.number(key, text=word) for listed in words for word in listed]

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
    offset = header.offset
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
    if not readings and header.writer == "STIR" and found > 0 and found % needed == 0:
        # This is one energy window. The header must count the others, or they must have their own.
        rest = range(offset + needed, total, needed)
        others = other_headers(header)
        if total == windows * needed or (len(rest) <= len(others) and set(rest) <= others.keys()):
            readings = [(1, 1)]
    if not readings:
        count = windows * heads
        raise InputError(
            f"{header.path} describes {needed * count} bytes of data ({count * shape[0]} views "
            f"of {shape[1]} × {shape[2]}, {size} bytes each), but {path.name} holds "
            f"{max(found, 0)}. Correct the header, or copy the data again"
            + (", with the headers of any other energy windows." if found > needed * count else ".")
        )
    windows, heads = readings[0]
    byte_order = ">" if order == "bigendian" else "<"
    dtype = f"{byte_order}{_KINDS[kind]}{size}"
    frames = np.memmap(path, dtype, "r", offset, (windows, heads * shape[0], *shape[1:]))
    *lists, keys = scaling(header)
    if not keys:
        return frames
    images = windows * heads * shape[0]
    for values in lists:
        if len(values) not in (1, windows, windows * heads, images):
            raise InputError(
                f"{header.path} has {len(values)} values of '{keys}' for {images} images. Give one "
                "for all, or one for each energy window, head or image."
            )
    factors, intercepts = (
        np.repeat(np.array(values, np.float32), images // len(values)).reshape(windows, -1, 1, 1)
        for values in lists
    )
    return frames * factors + intercepts


def scaling(header: Header) -> tuple[list[float], list[float], str]:
    """The factors and the intercepts that turn the stored numbers into counts, and their keys."""

    def stated(keys: Sequence[str], neutral: float) -> tuple[list[float], list[str]]:
        for key in keys:
            is_a_unit = key.endswith("units") and not re.fullmatch(
                r"[-+\d.,eE]+", header.text(key, "")
            )
            if not is_a_unit and (values := header.series(key)) and set(values) != {neutral}:
                return values if len(set(values)) > 1 else values[:1], [key]
        return [neutral], []

    factors, factor_key = stated(_FACTORS, 1)
    intercepts, intercept_key = stated(_INTERCEPTS, 0)
    if min(factors) < 0 or max(factors) == 0:
        raise InputError(
            f"{header.path} has '{factor_key[0]} := {min(factors):g}'. Make it positive, or remove it."
        )
    return factors, intercepts, "' and '".join(factor_key + intercept_key)


def other_headers(header: Header) -> dict[int, Header]:
    """The headers in the same folder that describe other parts of the data file, by their offsets."""
    found = {}
    for path in header.path.parent.glob(f"*{header.path.suffix}"):
        with contextlib.suppress(InputError):  # it belongs to something else
            other = Header(path)
            if data_file(other).samefile(data_file(header)) and other.offset != header.offset:
                found[other.offset] = other
    return found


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
