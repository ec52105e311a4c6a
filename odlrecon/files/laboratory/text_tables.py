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
_SAMPLE = 200  # lines, by which the separator is chosen
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|[-+]?inf(inity)?")
_COMMENT = re.compile(r"\s*(#(?!n/a|[a-z/0]+[!?])|%|//)")  # but not a spreadsheet's #div/0!
_GROUPED = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
_ONE_ROW_EACH = "Write a row for each view, with a column for each detector cell."
_ANGLE = re.compile("angle|theta|deg|rad|°")


def read_table(path: Path, *, may_be_a_list: bool = False) -> dict[str, Array]:
    """The numbers under the name "data". A column of angles or of indices is taken off."""
    with reading(path, "a table"):
        texts = [line.lower() for line in read_lines(path, longest=_LONGEST)]
    # NumPy writes its heading as a comment.
    texts[0] = re.sub(r"^#\s*(?=angle|theta)", "", texts[0])
    lines = {n: line for n, line in enumerate(texts, start=1) if not _COMMENT.match(line)}
    lines = {n: line for n, line in lines.items() if line.strip(' \t,;|"')}
    is_list = len(lines) == 1 or all(_NUMBER.fullmatch(line.strip()) for line in lines.values())
    if may_be_a_list and is_list:
        cells = re.split(
            r"[\s;|]+" if len(lines) > 1 else r"[\s,;|]+", " ".join(lines.values()).strip()
        )
        return {"data": np.array(_values(cells, path, min(lines, default=1)))}
    rows = _cells(lines, path)
    is_numeric = {n: _is_row_of_numbers(row) for n, row in rows.items()}
    if sum(is_numeric.values()) < 2:
        raise InputError(f"{path} holds no table of numbers, only one row. {_ONE_ROW_EACH}")
    # A heading may number the columns, after an empty cell or the word angle.
    first = next((n for n in rows if is_numeric[n] and not _is_heading(rows[n])), min(rows))
    body = {n: row for n, row in rows.items() if n >= first}

    widths = {n: len(row) for n, row in body.items()}
    usual = Counter(widths.values()).most_common(1)[0][0]
    if odd := [n for n, width in widths.items() if width != usual]:
        raise InputError(
            f"Line {odd[0]} of {path} has {widths[odd[0]]} cells, and most lines have {usual}. "
            "Correct or remove it."
        )
    headings = [row for n, row in rows.items() if n < first and len(row) == usual]
    names = [" ".join(cells) for cells in zip(*headings, strict=True)] or [""] * usual
    _require_plain_numbers(body, path, has_semicolons=";" in lines[first])

    # Leave out columns of text, and empty ones with no name at either end.
    columns = list(zip(*body.values(), strict=True))
    filled = [n for n, cells in enumerate(columns) if any(cells) or names[n].strip()]
    kept = [
        n
        for n in range(filled[0], filled[-1] + 1)
        if any(cell in _MISSING or _NUMBER.search(cell) for cell in columns[n])
    ]
    table = np.array([_values([row[k] for k in kept], path, n) for n, row in body.items()])
    if _is_even(table[0]) or (_is_even(table[0, 1:]) and _is_even(table[1:, 0])):
        table = table[1:]
    _require_no_totals(table, path)
    named = [index for index, n in enumerate(kept) if _ANGLE.search(names[n])]
    found = {}
    if len(named) == 1:
        found["angles_rad" if "rad" in names[kept[named[0]]] else "angles_deg"] = table[:, named[0]]
        table = np.delete(table, named[0], axis=1)
    if _counts(table[:, 0]):
        table = table[:, 1:]
    if _is_even(table[:, 0]) or _is_even(table[:, -1]):
        raise InputError(
            f"An outer column of {path} rises in even steps, so it is not data. If it holds the "
            "angles in degrees, give it the heading 'angle'. Otherwise remove it."
        )
    return {"data": table, **found}


def _require_plain_numbers(body: dict[int, list[str]], path: Path, *, has_semicolons: bool) -> None:
    """Refuse whole numbers that may have a thousands mark, such as 1.234 beside 987."""
    cells = [cell for row in body.values() for cell in row]
    marked = [cell for cell in cells if "." in cell or "," in cell]
    if not marked or not all(map(_GROUPED.fullmatch, marked)):
        return
    is_unusual = ("." in marked[0]) == has_semicolons  # semicolons go with decimal commas
    if is_unusual or any(re.fullmatch(r"\d{3}", cell) for cell in cells):
        raise InputError(
            f"{path} has numbers such as {marked[0]!r}, whose mark can be for thousands or for "
            "decimals. Write them without a thousands mark, or with more decimals."
        )


def _cells(lines: dict[int, str], path: Path) -> dict[int, list[str]]:
    """Split the lines at the mark that most of them use. A comma counts only if no other does."""

    def split(texts: list[str], mark: str) -> list[list[str]]:
        rows = csv.reader(texts, delimiter=mark, skipinitialspace=True)
        return [[cell.strip() for cell in row] for row in rows]

    texts = list(lines.values())
    sample = texts[:: 1 + len(texts) // _SAMPLE]
    for mark in (mark for mark in "\t;|," if any(mark in line for line in sample)):
        is_likely = sum(map(_is_row_of_numbers, split(sample, mark))) > len(sample) / 2
        if is_likely and len(rows := split(texts, mark)) == len(texts):
            return dict(zip(lines, rows, strict=True))
    if any(_is_row_of_numbers(line.split()) for line in sample):
        return {n: line.split() for n, line in lines.items()}
    width = Counter(len(_NUMBER.findall(line)) for line in sample).most_common(1) or [(0, 0)]
    found = {1: "one column", 2: "two columns"}.get(width[0][0])
    cause = f"only {found} of {len(texts)} lines" if found else "no table of numbers"
    raise InputError(f"{path} holds {cause}. {_ONE_ROW_EACH}")


def _is_row_of_numbers(row: list[str]) -> bool:
    numbers = sum(_NUMBER.fullmatch(cell) is not None for cell in row)
    return numbers >= max(_FEWEST_CELLS, sum(map(bool, row)) / 2)


def _is_heading(row: list[str]) -> bool:
    numbers = [
        float(cell.replace(",", ".")) for cell in row[1:] if re.fullmatch(r"-?\d+([.,]\d*)?", cell)
    ]
    return not _NUMBER.fullmatch(row[0]) and _is_even(np.array(numbers))


def _values(row: list[str], path: Path, line: int) -> list[float]:
    for cell in row:
        if cell not in _MISSING and not _NUMBER.fullmatch(cell):
            raise InputError(
                f"Line {line} of {path} has {cell[:30]!r}, which is not a plain number like 1234.5. "
                "Correct or remove it."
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
