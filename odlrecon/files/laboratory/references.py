"""Flat and dark frames that the user gives, as an array or in a file or a folder of their own."""

from __future__ import annotations

import math
import os

from odlrecon.files.frames import reference_frames
from odlrecon.files.laboratory.bare_arrays import TEXT_SUFFIXES
from odlrecon.files.laboratory.series import FRAME_SUFFIXES
from odlrecon.files.laboratory.text_tables import read_table
from odlrecon.files.laboratory.tiff import frames_in
from odlrecon.files.recording import Recording, existing, role_of
from odlrecon.files.stored.adapters import Frames
from odlrecon.files.stored.tiff_pages import Pages, frames_or_picture
from odlrecon.files.stored.variables import ARRAY_SUFFIXES, arrays_in
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import ArrayLike, FilePath


def given_reference(source: ArrayLike | FilePath, recording: Recording, name: str) -> Frames:
    """The frame, or the frames for each view, to go with a recording. ``name`` is flat or dark."""
    if not isinstance(source, str | os.PathLike):
        return reference_frames(as_array(source, name, finite=False), recording, name)
    path = existing(source)
    suffix = path.suffix.lower()
    if path.is_dir() or suffix in FRAME_SUFFIXES:
        pages = Pages(frames_in(path) if path.is_dir() else [path], photographs=True)
        return reference_frames(frames_or_picture(pages), recording, name)
    if suffix not in (*ARRAY_SUFFIXES, *TEXT_SUFFIXES):
        raise InputError(f"{path} is not a kind of file that flats and darks are read from.")
    found = arrays_in(path) if suffix in ARRAY_SUFFIXES else read_table(path, may_be_a_list=True)
    arrays = {key: array for key, array in found.items() if math.prod(array.shape) > 1}
    named = [key for key in arrays if role_of(key) == name] or list(arrays)
    if len(named) > 1:  # a variable counts before the fields of a struct
        named = [key for key in named if "/" not in key or suffix != ".mat"] or named
    if len(named) != 1:
        raise InputError(f"It is unclear which of {list(arrays)} in {path} is the {name}.")
    return reference_frames(arrays[named[0]], recording, name)
