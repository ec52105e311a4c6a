"""A sinogram as a table in a text file, as NumPy, MATLAB, pandas or a spreadsheet writes it."""

from __future__ import annotations

import csv
import math
import re
from collections import Counter
from pathlib import Path

import numpy as np

from odlrecon.files.recording import reading
from odlrecon.files.text import read_lines
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array

_LONGEST = 1 << 28  # bytes
_FEWEST_CELLS = 3  # in a row of the table. A line with fewer is a title or a remark.
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|[-+]?inf(inity)?")
_ANGLE = re.compile("angle|theta|deg|rad|°")


def read_table(path: Path) -> dict[str, Array]:
    """The numbers under the name "data". A first column of angles or of indices is taken off."""
    with reading(path, "a table"):
        numbered = enumerate(read_lines(path, longest=_LONGEST), start=1)
        lines = {
            n: line.lower() for n, line in numbered if not re.match(r"\s*(#(?!n/a)|%|//)", line)
        }
    lines = {n: line for n, line in lines.items() if line.strip(' \t,;|"')}
    rows = _cells(lines)
    is_numeric = {n: _is_row_of_numbers(row) for n, row in rows.items()}
    if sum(is_numeric.values()) < 2:
        raise InputError(f"{path} holds no table of numbers with a row for each view.")
    first = next(n for n in rows if is_numeric[n])
    heading = next((rows[n] for n in reversed(rows) if n < first), [])
    body = {n: row for n, row in rows.items() if n >= first}
    if not rows[first][0] and rows[first][1:] and _counts(_values(rows[first][1:], path, first)):
        heading = body.pop(first)  # pandas numbers the columns, above a column of indices

    widths = {n: len(row) for n, row in body.items()}
    usual = Counter(widths.values()).most_common(1)[0][0]
    if odd := [n for n, width in widths.items() if width != usual]:
        raise InputError(
            f"Line {odd[0]} of {path} has {widths[odd[0]]} cells, and most lines have {usual}. "
            "Correct or remove it."
        )
    table = np.array([_values(row, path, n) for n, row in body.items()])
    filled = np.flatnonzero(~np.isnan(table).all(axis=0))
    table = table[:, filled[0] : filled[-1] + 1]
    name = heading[filled[0]] if len(heading) == usual else ""
    if _counts(table[0]) or (_counts(table[0, 1:]) and _is_even(table[1:, 0])):
        table = table[1:]
    _require_no_totals(table, path)
    if _ANGLE.search(name):
        return {"data": table[:, 1:], "angles_rad" if "rad" in name else "angles_deg": table[:, 0]}
    if _counts(table[:, 0]):
        return {"data": table[:, 1:]}
    if _is_even(table[:, 0]):
        raise InputError(
            f"The first column of {path} rises in even steps, so it is not data. If it holds the "
            "angles in degrees, give it the heading 'angle'. Otherwise remove it."
        )
    return {"data": table}


def _cells(lines: dict[int, str]) -> dict[int, list[str]]:
    """Split the lines at the mark that most of them use. A comma counts only if no other does."""
    texts = list(lines.values())
    for mark in "\t;|,":
        rows = csv.reader(texts, delimiter=mark, skipinitialspace=True)
        split = [[cell.strip() for cell in row] for row in rows]
        if len(split) == len(texts) and sum(map(_is_row_of_numbers, split)) > len(texts) / 2:
            return dict(zip(lines, split, strict=True))
    return {n: line.split() for n, line in lines.items()}


def _is_row_of_numbers(row: list[str]) -> bool:
    numbers = sum(_NUMBER.fullmatch(cell) is not None for cell in row)
    return numbers >= max(_FEWEST_CELLS, sum(map(bool, row)) / 2)


def _values(row: list[str], path: Path, line: int) -> list[float]:
    for cell in row:
        if cell not in _MISSING and not _NUMBER.fullmatch(cell):
            raise InputError(
                f"Line {line} of {path} has {cell[:30]!r}, which is not a plain number like 1234.5. "
                "Correct or remove it."
            )
    # Whole numbers such as 1,234 and 987 have a thousands mark, and 1,234 and 0,987 a decimal one.
    grouped = [cell for cell in row if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell)]
    is_ungrouped = any(re.fullmatch(r"\d{3}", cell) or "." in cell for cell in row)
    if grouped and is_ungrouped and len(grouped) == sum("," in cell for cell in row):
        raise InputError(
            f"Line {line} of {path} has {grouped[0]!r}, which can be two numbers. Write it "
            "without a thousands mark."
        )
    cells = (cell.replace(",", ".").replace("d", "e") for cell in row)
    return [math.nan if cell in _MISSING else float(cell) for cell in cells]


def _counts(values: Array | list[float]) -> bool:
    """Whether these are indices from 0 or from 1."""
    return len(values) > 2 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _is_even(values: Array) -> bool:
    steps = np.diff(values)
    return len(steps) > 2 and bool(np.ptp(steps) < 0.02 * abs(steps.mean()))


def _require_no_totals(table: Array, path: Path) -> None:
    for name, values in (("row", table), ("column", table.T)):
        sums = np.nansum(values[:-1], axis=0)
        if len(values) > 3 and sums.any() and np.allclose(values[-1, 1:], sums[1:], rtol=1e-3):
            raise InputError(f"The last {name} of {path} holds totals. Remove it.")
