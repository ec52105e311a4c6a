"""Files that hold arrays and little about the scan: .npy, .npz, PNG, JPEG and text."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from odlrecon.files.angle_lists import named_angles
from odlrecon.files.frames import read_bare, reference_frames
from odlrecon.files.laboratory.text_tables import read_table
from odlrecon.files.numpy_files import open_npy, open_npz
from odlrecon.files.recording import Recording, reading, role_of
from odlrecon.files.settings import Settings
from odlrecon.files.stored.pictures import is_in_colour, to_grey
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import one_of

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


def read_npy(path: Path, settings: Settings) -> Recording:
    with reading(path, "a NumPy array"):
        return read_named("NumPy array", {"data": open_npy(path)}, settings)


def read_npz(path: Path, settings: Settings) -> Recording:
    with reading(path, "a NumPy archive"):
        return read_named("NumPy archive", open_npz(path), settings)


def read_named(format: str, variables: Mapping[str, Any], settings: Settings) -> Recording:
    """The data, and any flats, darks and angles, told apart by their names."""
    arrays = {name: a for name, a in variables.items() if hasattr(a, "shape") and name[:2] != "__"}
    roles = {name: role_of(name) for name in arrays}
    names = [name for name, array in arrays.items() if len(array.shape) > 1 and roles[name] is None]
    if not names and len(arrays) == 1:
        names = list(arrays)
    likely = [name for name in names if re.search("sino|data|proj|count", name.lower())]
    names = likely or names
    if "entry" in settings.given:
        names = [one_of(settings.given["entry"], "entry (--entry)", arrays)]
    if len(names) != 1:
        raise InputError(
            f"It is unclear which of {list(arrays)} is the scan. Choose it with --entry, or name "
            "it 'sinogram'."
        )
    roles.pop(names[0])

    angles = None
    for name in (
        name
        for name, role in roles.items()
        if role == "angles" and math.prod(arrays[name].shape) > 1
    ):
        if not settings.gives_angles:
            angles = named_angles(name, arrays[name])
    count = None if angles is None else len(angles)
    recording = read_bare(format, arrays[names[0]], settings, "view, column, row", count)
    if angles is not None:
        recording.settings["angles"] = angles
    for name, role in roles.items():
        if role in ("flat", "dark") and role not in settings.given:
            setattr(recording, role, reference_frames(arrays[name], recording, role))
            settings.notes[role] = f"the variable {name} (read)"
    return recording


def read_picture(path: Path, settings: Settings) -> Recording:
    return read_named(f"{path.suffix[1:].upper()} picture", {"data": grey_picture(path)}, settings)


def read_text(path: Path, settings: Settings) -> Recording:
    return read_named("a table", read_table(path), settings)


def grey_picture(path: Path) -> Array:
    """The grey values of a PNG or a JPEG, with the axes ``(row, column)``."""
    import imageio.v3 as iio

    with reading(path, path.suffix[1:].upper()), path.open("rb") as file:
        picture = iio.imread(file, plugin="pillow", index=0)
    tint = 0 if path.suffix.lower() == ".png" else 4  # JPEG's rounding tints grey a little
    if is_in_colour(picture, tint):
        raise InputError(f"{path} is in colour, so it holds no values. Export it as grey.")
    return to_grey(picture)
