"""Sort the files of a folder into numbered series, and choose the one that holds the views."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from odlrecon.files.settings import Settings
from odlrecon.files.stored.pictures import PICTURE_SUFFIXES
from odlrecon.operators.support.errors import InputError

FRAME_SUFFIXES = (".tif", ".tiff", *PICTURE_SUFFIXES)

_KINDS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}
_FEWEST_VIEWS = 8  # fewer pictures than this are previews
_COUNTER = re.compile(r"(.*?)-?(\d+)(?:\.\d+)?\D*")  # the last number of a name


def kind_of(path: Path) -> str:
    return _KINDS.get(path.suffix.lower(), "TIFF")


def is_picture(path: Path) -> bool:
    return kind_of(path) != "TIFF"


def chosen_series(
    files: list[Path], folder: Path, settings: Settings
) -> tuple[list[Path], list[list[Path]]]:
    """The series that ``entry`` names or else the largest, and the others that could be scans."""
    alike = defaultdict(list)
    for path in files:
        pattern = re.sub(r"[-+\d.]*\d", "#", path.stem.lower())  # the name without its numbers
        alike[path.parent, pattern, kind_of(path)].append(path)
    views = None if settings.listed_angles is None else len(settings.listed_angles)
    series = [
        part
        for paths in alike.values()
        for part in ([paths] if len(paths) == views else _split(paths))
    ]
    series.sort(key=_merit, reverse=True)
    names = [paths[0].relative_to(folder).as_posix() for paths in series]
    matches = [
        n
        for n, paths in enumerate(series)
        if is_picture(paths[0]) == is_picture(series[0][0]) and len(paths) > len(series[0]) / 2
    ]
    matches = matches if len(series[0]) > 1 else [0]
    if "entry" in settings.given:
        entry = str(settings.given["entry"]).replace("\\", "/")
        matches = [n for n, name in enumerate(names) if name.startswith(entry)]
        # "a" means a_0001.tif, although it also begins a2_0001.tif.
        exact = [n for n in matches if re.fullmatch(r"[\W_]*\d*\.\w+", names[n][len(entry) :])]
        matches = exact if len(exact) == 1 else matches
    if len(matches) != 1:
        listed = ", ".join(
            f"{names[n]} ({len(series[n])} files)" for n in matches or range(len(series))
        )
        raise InputError(
            f"The series in {folder} begin with {listed}. Choose one by its first file, with "
            "--entry (in Python: entry=)."
        )
    chosen = series.pop(matches[0])
    name = names.pop(matches[0])
    if "entry" in settings.given:
        settings.note("entry", f"the series that begins with {name}")
    if series:
        ignored = (name + "…" * (len(paths) > 1) for name, paths in zip(names, series, strict=True))
        settings.notes["ignored"] = ", ".join(ignored)
    return chosen, [paths for paths in series if len(paths) >= _FEWEST_VIEWS]


def belongs_to(path: Path, folder: Path, chosen: list[Path], others: list[list[Path]]) -> bool:
    """Whether a flat, a dark or a list of angles is this series' own, or is shared by all.

    It is another's if its path has more words in common with that one's.
    """

    def words(file: Path) -> set[str]:
        name = (
            re.sub(r"\d+$", "", file.stem) if file.suffix.lower() in FRAME_SUFFIXES else file.stem
        )
        return set(re.findall(r"[^\W_]+", f"{file.parent.relative_to(folder)} {name}".lower()))

    def counts_alike(file: Path) -> bool:
        """Whether a name ends in the number that tells this series from the others: flat2, scan2."""
        own, last = re.findall(r"\d+", file.stem)[:-1], re.search(r"\d+$", path.stem)
        return bool(own and last and not re.match(r"0\d", last[0]) and own[-1] == last[0])

    closeness = [
        (len(words(path) & words(series[0])), counts_alike(series[0]))
        for series in (chosen, *others)
    ]
    return closeness[0] == max(closeness)


def _merit(paths: list[Path]) -> tuple[bool, bool, int, int]:
    """PNG and JPEG files beside a series of TIFFs are its previews."""
    size = paths[0].stat().st_size
    return len(paths) >= _FEWEST_VIEWS, not is_picture(paths[0]), len(paths), size


def _split(paths: list[Path]) -> list[list[Path]]:
    """Part the files where their counter starts again, as from a1_0090 to a2_0001, or a00001."""
    found = [match for path in paths if (match := _COUNTER.fullmatch(path.stem))]
    is_signed = any(re.search(r"(^|[_ ])[-+]\d", path.stem) for path in paths)  # angles, as in p_-3
    if len(found) < 2 * _FEWEST_VIEWS or is_signed:
        return [paths]
    steps = np.diff(sorted(float(match[2]) for match in found))
    if steps.min() > 0 and steps.max() <= 3 * steps.min():
        return [paths]
    is_padded = any(re.match(r"0\d", match[2]) for match in found)
    digits = min(len(match[2]) for match in found)
    parts = defaultdict(list)
    starts: dict[tuple[str, int], str] = {}
    for path, match in zip(paths, found, strict=True):
        key = match[1], len(match[2]) * is_padded
        parts[key].append(path)
        starts.setdefault(key, match[2][-digits:])
    is_long = min(map(len, parts.values())) >= max(_FEWEST_VIEWS, len(parts))
    return list(parts.values()) if is_long and len(set(starts.values())) == 1 else [paths]
