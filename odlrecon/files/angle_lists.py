"""Read a list of angles from a text file, a table, or a MATLAB, NumPy or HDF5 file."""

from __future__ import annotations

import csv
import math
import re
from pathlib import Path

import numpy as np

from odlrecon.files.recording import reading, role_of
from odlrecon.files.stored.adapters import Frames
from odlrecon.files.stored.variables import ARRAY_SUFFIXES, arrays_in
from odlrecon.files.text import read_lines
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array

_NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
_DECORATION = re.compile(
    r"[\"'\[\](){}°º\ufffd]|(?<=[\d\s])(?:deg(?:rees?)?|rad(?:ians?)?)\b", re.IGNORECASE
)
_RADIANS = re.compile(r"(?<![a-z])rad(ians?)?(?![a-z])", re.IGNORECASE)
_DEGREES = re.compile(r"(?<![a-z])deg(s|rees?)?(?![a-z]|\s*[cf]\b)|°(?!\s*[cf]\b)", re.IGNORECASE)
_ANGLE = re.compile(r"angle|theta|winkel|(?<![a-z])(phi|psi)(?![a-z])", re.IGNORECASE)
_FULL_TURN = 2.01 * np.pi  # with a margin for rounding


def in_radians(values: Array, units: str, where: str) -> Array:
    """Convert angles to radians. With no unit they are degrees, unless they stay within ±2π."""
    values = as_array(values, where, dtype=np.float64).squeeze()
    if values.ndim == 2 and 3 in values.shape and not _is_monotonic(values.ravel()):
        values = _turning(values.T if values.shape[1] == 3 else values, where)
    values = values.ravel()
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


def named_angles(name: str, array: Frames, place: str = "") -> Array:
    """A variable in radians. Its unit is in its HDF5 attributes, or in its name."""
    in_name = re.search("deg|(?<!g)rad(?!io)", name.rpartition("/")[2].lower())
    units = getattr(array, "units", "") or (in_name[0] if in_name else "")
    return in_radians(array[()], units, name + place)


def read_angles(path: Path) -> Array:
    """The angles in radians, from a file in degrees unless its heading says radians."""
    with reading(path, "a list of angles"):
        if path.suffix.lower() in ARRAY_SUFFIXES:
            return _angles_among(arrays_in(path), path)
        angles = parse_angles(read_lines(path), str(path))
    if len(angles) > 12 and np.ptp(np.rad2deg(angles)) < _FULL_TURN:
        warn(f"The angles in {path} span under 6.3°. If they are radians, add the heading 'rad'.")
    return angles


def _angles_among(arrays: dict[str, Frames], path: Path) -> Array:
    """The variable that is named like angles, or else the only one that can be."""
    lists = [
        name
        for name, array in arrays.items()
        if len(arrays) == 1 or 1 < math.prod(array.shape) <= 3 * max(array.shape, default=0)
    ]
    named = [name for name in lists if role_of(name) == "angles"]
    named = named or [n for n in lists if re.search("angle|theta|tilt|euler", n.lower())] or lists
    if len(named) > 1 and all(np.array_equal(arrays[n][()], arrays[named[0]][()]) for n in named):
        named = named[:1]  # links to one list
    if len(named) != 1:
        raise InputError(
            f"It is unclear which of {named or list(arrays)} in {path} holds the angles. Save them "
            "alone, or under the name 'angles'."
        )
    return named_angles(named[0], arrays[named[0]], f" in {path}")


def parse_angles(lines: list[str], where: str) -> Array:
    """The angles in radians, from lines of text. ``where`` names the text in error messages."""
    try:
        return _parsed(_named_columns(lines, "\t;|,", where), where)
    except InputError:
        # Words that only spaces part may be a title, so they name columns only as a last resort.
        if (named := _named_columns(lines, " ", where)) is lines:
            raise
        return _parsed(named, where)


def _parsed(lines: list[str], where: str) -> Array:
    headings: list[str] = []
    rows: list[str] = []
    in_brackets = []
    for number, line in enumerate(lines, start=1):
        text = _bare(line)
        words = re.split(r"[\s,;|]+", text)
        if text and all(map(_is_number, words)):
            rows.append(text)
            in_brackets += re.findall(rf"\({_NUMBER}\)", re.split("#|%|//", line)[0])[:1]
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
    if 0 < len(in_brackets) < len(rows):
        raise InputError(
            f"{where} has {in_brackets[0]}, where the brackets may stand for a minus "
            "sign. Write plain numbers."
        )
    names = re.split(r"\s*[,;|\t]\s*", headings[-1].strip(" #\t,;|")) if headings else []
    values = _pick(_table(rows, names), where)
    says_radians = any(_RADIANS.search(line) for line in [*headings, *lines[-2:]])
    says_degrees = any(map(_DEGREES.search, headings))
    if says_degrees or not says_radians:
        values = np.deg2rad(values)
    return as_array(values, where)


def _bare(text: str) -> str:
    """The text without its comment, brackets, quotes and units."""
    return _DECORATION.sub(" ", re.split(r"#|%|//", text)[0]).strip(" \t,;|")


def _named_columns(lines: list[str], marks: str, where: str) -> list[str]:
    """If the lines are a table whose heading names the angles, keep only those columns."""
    for mark in marks:
        table = {n: _cells(line, mark) for n, line in enumerate(lines)}
        table = {n: row for n, row in table.items() if len(row) > 1 and any(row)}
        numeric = {n: [_is_number(_bare(cell)) for cell in row] for n, row in table.items()}
        body = [n for n in table if any(numeric[n]) and _bare(lines[n])]
        above = [n for n in table if body and n < body[-1] and not any(numeric[n])]
        above = [n for n in above if len(table[n]) == len(table[body[-1]]) and _named(table[n])]
        above = [n for n in above if _bare(lines[n])] or above  # a comment, only if need be
        if not above:
            continue
        # The lowest heading counts, unless it has the same unit for several columns.
        last = next(n for n in above if table[n] == table[above[-1]])
        columns = min((_named(table[n]) for n in (last, last - 1) if n in above), key=len)
        body = [n for n in body if n > last]
        is_title = mark == " " and re.search(r"angles\b", lines[last].lower())
        is_ragged = any(len(table[n]) != len(table[last]) for n in body)
        if is_title or is_ragged or len(body) < 2 or len(columns) > 3:
            continue
        columns = [k for k in columns if any(numeric[n][k] for n in body)] or columns
        kept = [f"# {line}" for line in lines[: body[0]]] + lines[body[0] :]
        for n in body:
            if wrong := [table[n][k] for k in columns if not numeric[n][k]]:
                raise InputError(
                    f"Line {n + 1} of {where} has {wrong[0]!r} for its angle. Correct it."
                )
            if numeric[n][0] != numeric[body[0]][0]:  # as in a row of totals
                raise InputError(
                    f"Line {n + 1} of {where} begins with {table[n][0]!r}, unlike the lines above "
                    "it. Correct or remove it."
                )
            kept[n] = "; ".join(table[n][k] for k in columns)
        return kept
    return lines


def _cells(line: str, mark: str) -> list[str]:
    text = line.lstrip("#% ")  # NumPy writes its heading as a comment
    if mark == " ":
        return _bare(text).split()
    row = next(csv.reader([text], delimiter=mark, skipinitialspace=True)) if mark in text else []
    return [cell.strip() for cell in row]


def _named(heading: list[str]) -> list[int]:
    """The columns that a heading names as angles. A title, which fills one cell, names none."""
    is_title = len(list(filter(_bare, heading))) == 1 and sum(map(bool, heading)) == 1
    named = [
        n
        for n, name in enumerate(heading)
        if any(p.search(name) for p in (_ANGLE, _DEGREES, _RADIANS))
    ]
    if any(_DEGREES.search(heading[n]) for n in named):  # the same angles may follow in radians
        named = [n for n in named if not _RADIANS.search(heading[n])]
    return [] if is_title else named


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


def _pick(table: list[list[float]], where: str) -> Array:
    """All the numbers, or the one column of a table that holds the angles."""
    flat = np.concatenate(table)
    width = len(table[0])
    if len(table) == 1 or len(flat) == len(table):
        return flat
    is_table = all(len(row) == width for row in table)
    if is_table and width == 2 and _is_index(np.transpose(table)[0]):
        return np.transpose(table)[1]
    if _is_monotonic(flat):  # one list, wrapped over lines
        return flat
    if is_table and width <= 3:
        return _turning(np.transpose(table), where)
    raise InputError(
        f"{where} has several columns. Keep one, or give the right one the heading 'angle'."
    )


def _turning(columns: Array, where: str) -> Array:
    """The one Euler angle that varies, which is the turn about a fixed axis."""
    spans = np.ptp(columns, axis=1)
    varies = spans > 1e-4 * spans.max()
    if varies.sum() != 1:
        raise InputError(
            f"{where} has several columns, and {varies.sum()} of them vary. Of Euler angles only one "
            "may vary, since a scan turns about one axis. Keep one column, or give only that one "
            "the heading 'angle'."
        )
    if np.abs(columns[~varies]).max() > 1e-4 * spans.max():
        fixed = " and ".join(f"{value:g}" for value in columns[~varies, 0])
        warn(
            f"{where} also has columns that stay at {fixed}, which are ignored. If they are Euler "
            "angles, check that the rotation axis stands upright in the views."
        )
    return columns[varies][0]
