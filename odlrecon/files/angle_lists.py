"""Read a list of angles from a text file, a table or a .npy file."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from odlrecon.files.numpy_files import open_npy
from odlrecon.files.recording import reading
from odlrecon.files.text import read_lines
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array

_NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
_DECORATION = re.compile(
    r"[\"'\[\](){}°º\ufffd]|(?<=[\d\s])(?:deg(?:rees?)?|rad(?:ians?)?)\b", re.IGNORECASE
)
_RADIANS = re.compile(r"(?<![a-z])rad(ians?)?(?![a-z])", re.IGNORECASE)
_ANGLE = re.compile(r"angle|theta|deg|phi|winkel|°", re.IGNORECASE)
_FULL_TURN = 2.01 * np.pi  # with a margin for rounding


def in_radians(values: Array, units: str, where: str) -> Array:
    """Convert angles to radians. With no unit they are degrees, unless they stay within ±2π."""
    values = as_array(values, where, dtype=np.float64).ravel()
    if units.strip() and not re.match(r"\s*(rad|deg|°)", units, re.IGNORECASE):
        raise InputError(
            f"{where} has the unit {units!r}, not degrees or radians. Give --angles or --arc."
        )
    if not units.strip() and values.size > 2 and np.abs(values).max() < _FULL_TURN:
        warn(
            f"{where} has no unit and stays within ±2π, so it is read as radians. --angles "
            "overrides."
        )
        return values
    return values if units.strip().lower().startswith("rad") else np.deg2rad(values)


def read_angles(path: Path) -> Array:
    """The angles in radians, from a file in degrees unless its heading says radians."""
    with reading(path, "a list of angles"):
        if path.suffix.lower() == ".npy":
            return in_radians(open_npy(path)[()], "", str(path))
        angles = parse_angles(read_lines(path), str(path))
    if len(angles) > 12 and np.ptp(np.rad2deg(angles)) < _FULL_TURN:
        warn(f"The angles in {path} span under 6.3°. If they are radians, add the heading 'rad'.")
    return angles


def parse_angles(lines: list[str], where: str) -> Array:
    """The angles in radians, from lines of text. ``where`` names the text in error messages."""
    headings: list[str] = []
    rows: list[str] = []
    for number, line in enumerate(_without_text_columns(lines, where), start=1):
        text = _bare(line)
        words = re.split(r"[\s,;|]+", text)
        if text and all(map(_is_number, words)):
            rows.append(text)
        elif not rows:
            if line.strip(" \t,;|"):
                headings.append(line)
        elif text:
            raise InputError(
                f"Line {number} of {where} is {line.strip()[:40]!r}, which is not a list of "
                "numbers. Correct or remove it."
            )
    if not rows:
        raise InputError(f"{where} holds no angles. Write one number per line, in degrees.")
    names = re.split(r"\s*[,;|\t]\s*", headings[-1].strip(" #\t,;|")) if headings else []
    values = _pick(_table(rows, names), names, where)
    says_radians = any(_RADIANS.search(line) for line in [*headings, *lines[-2:]])
    says_degrees = any("deg" in heading.lower() for heading in headings)
    if says_degrees or not says_radians:
        values = np.deg2rad(values)
    return as_array(values, where)


def _bare(text: str) -> str:
    """The text without its comment, brackets, quotes and units."""
    return _DECORATION.sub(" ", re.split(r"#|%|//", text)[0]).strip(" \t,;|")


def _without_text_columns(lines: list[str], where: str) -> list[str]:
    """If the lines are a table with columns of text, keep only the column of angles."""
    filled = {n: line for n, line in enumerate(lines, start=1) if _bare(line)}
    for mark in "\t;,":
        table = {n: line.split(mark) for n, line in filled.items() if mark in line}
        names = table.pop(min(table)) if table else []
        # A row with no digit holds the units.
        rows = {n: row for n, row in table.items() if re.search(r"\d", filled[n])}
        named = [n for n, name in enumerate(names) if _ANGLE.search(name)]
        if len(named) != 1 or len(rows) < 2 or any(len(row) != len(names) for row in rows.values()):
            continue
        column = named[0]
        numeric = np.array([[_is_number(_bare(cell)) for cell in row] for row in rows.values()])
        for n, row in rows.items():
            if not _is_number(_bare(row[column])):
                raise InputError(
                    f"Line {n} of {where} has {row[column]!r} for its angle. Correct it."
                )
        # A column of text has text in every row. A row of totals has it in one row only.
        if not numeric.all() and (numeric == numeric[0]).all():
            return [rows[n][column] if n in rows else line for n, line in enumerate(lines, start=1)]
    return lines


def _table(rows: list[str], names: list[str]) -> list[list[float]]:
    """The numbers of each row, with commas read as decimal marks wherever they can be."""
    cells = [re.split(r"[\s;|]+", re.sub(r",\s", " ", row)) for row in rows]
    words = [word for row in cells for word in row]
    only_commas = len(words) > 1 and all(_is_number(word) and "." not in word for word in words)
    if only_commas and not (len(words) == len(rows) and _are_two_columns(words, names)):
        return [[float(word.replace(",", ".")) for word in row] for row in cells]
    return [[float(word) for word in re.split(r"[\s,;|]+", row)] for row in rows]


def _are_two_columns(words: list[str], names: list[str]) -> bool:
    """Whether words such as "1,30" hold an index and an angle, and not one decimal number."""
    pairs = [word.split(",") for word in words]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        return False
    first, second = np.array(pairs, float).T
    return _is_index(first) and (len(names) == 2 or _is_monotonic(second))


def _is_number(word: str) -> bool:
    return re.fullmatch(_NUMBER, word) is not None


def _is_monotonic(values: Array) -> bool:
    steps = np.diff(values)
    return bool(np.all(steps > 0) or np.all(steps < 0))


def _is_index(column: Array) -> bool:
    """Whether a column counts up from 0 or from 1."""
    return column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))


def _pick(table: list[list[float]], names: list[str], where: str) -> Array:
    """All the numbers, or the one column of a table that holds the angles."""
    flat = np.concatenate(table)
    width = len(table[0])
    if len(table) == 1 or len(flat) == len(table):
        return flat
    if all(len(row) == width for row in table):
        columns = np.transpose(table)
        named = [n for n, name in enumerate(names) if _ANGLE.search(name) or _RADIANS.search(name)]
        if len(names) == width and len(named) == 1:
            return columns[named[0]]
        if width == 2 and _is_index(columns[0]):
            return columns[1]
    if _is_monotonic(flat):  # one list, wrapped over lines
        return flat
    raise InputError(
        f"{where} has several columns. Keep one, or give the right one the heading 'angle'."
    )
