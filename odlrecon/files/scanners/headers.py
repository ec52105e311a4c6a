"""Headers of ``key=value`` lines under ``[section]`` headings, and the tables of angles beside them."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from odlrecon.files.text import read_lines
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array

_NUMBER = r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?"


class Header:
    """The values of a header. Case, spaces and signs in a key do not matter."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._values: dict[tuple[str, str], str] = {}
        section = ""
        for line in map(str.strip, read_lines(path, head_only=True)):
            if heading := re.match(r"\[(.*?)\]", line):
                section = _plain(heading[1])
            elif "=" in line and not line.startswith((";", "#")):
                key, value = line.split("=", 1)
                self._values.setdefault((section, _plain(key)), value.strip().strip("\"'"))

    def sections(self, pattern: str) -> list[str]:
        """The sections whose names, in lower case, hold this pattern."""
        return sorted({section for section, _ in self._values if re.search(pattern, section)})

    def text(self, section: str, key: str) -> str:
        """The value, which is empty if it is missing."""
        return self._values.get((_plain(section), _plain(key)), "")

    def number(self, section: str, key: str) -> float | None:
        text = self.text(section, key)
        if not text:
            return None
        found = re.fullmatch(rf"({_NUMBER})\s*(?:[^\d\s.,]*|[;#].*)", text)
        value = found and _as_number(found[1])
        if value is None:
            raise InputError(f"{key} in {self.path} is {text!r}, not a number. Correct it.")
        return value

    def size(self, section: str, key: str) -> int:
        """A count that the header must have."""
        value = self.number(section, key)
        if value is None or value < 1 or value % 1:
            raise InputError(
                f"{self.path} needs a whole number for {key} under [{section}]. Is it the scan's header?"
            )
        return int(value)


def _plain(name: str) -> str:
    return re.sub("[^a-z0-9]", "", re.sub("[µμ]", "u", name.lower()))


def _as_number(text: str) -> float | None:
    """With both a point and a comma, the last one is the decimal mark."""
    if "." in text and "," in text:
        text = text.replace(min(".,", key=text.rindex), "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None


def beside(path: Path, *names: str) -> Path | None:
    """The first file with one of these names in the folder of ``path``, in any case."""
    files = {each.name.lower(): each for each in path.parent.iterdir()}
    return next((files[name.lower()] for name in names if name.lower() in files), None)


def logged_angles(path: Path, heading: str, count: int) -> Array:
    """The first angles of a table, in degrees. Each row begins with a frame's number and its angle."""
    lines = read_lines(path)
    starts = [n for n, line in enumerate(lines) if heading in line.lower()]
    rows = lines[starts[-1] + 1 :] if starts else lines
    found = (re.match(rf"\s*\d+[\s:;]+({_NUMBER})", row) for row in rows)
    degrees = [_as_number(match[1]) for match in found if match][:count]
    if len(degrees) < count or None in degrees:
        raise InputError(
            f"{path} does not list an angle for each of the {count} views. Correct it, or move it "
            "away to use the header's angles."
        )
    return np.array(degrees)
