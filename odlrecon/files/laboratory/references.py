"""Flat and dark frames that the user gives, as an array or in a file or a folder of their own."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from odlrecon.files.frames import reference_frames
from odlrecon.files.laboratory import hdf5, tiff
from odlrecon.files.laboratory.bare_arrays import (
    PICTURE_SUFFIXES,
    TEXT_SUFFIXES,
    grey_picture,
    only_arrays,
)
from odlrecon.files.laboratory.matlab import matlab_variables
from odlrecon.files.laboratory.text_tables import read_table
from odlrecon.files.numpy_files import open_npy, open_npz
from odlrecon.files.recording import Recording, existing, reading, role_of
from odlrecon.files.stored.adapters import Frames
from odlrecon.files.stored.hdf5_array import opened_hdf5
from odlrecon.files.stored.tiff_pages import open_pages
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import ArrayLike, FilePath


def given_reference(source: ArrayLike | FilePath, recording: Recording, name: str) -> Frames:
    """The frame, or the frames for each view, to go with a recording. ``name`` is flat or dark."""
    if not isinstance(source, str | os.PathLike):
        return reference_frames(as_array(source, name, finite=False), recording, name)
    path = existing(source)
    suffix = path.suffix.lower()
    if path.is_dir() or suffix in tiff.SUFFIXES:
        pages = open_pages(tiff.tiffs_in(path) if path.is_dir() else [path])
        return reference_frames(pages, recording, name)
    with _variables(path) as variables:
        arrays = {key: a for key, a in only_arrays(variables).items() if math.prod(a.shape) > 1}
        named = [key for key in arrays if role_of(key) == name] or list(arrays)
        if len(named) != 1:
            raise InputError(f"It is unclear which of {list(arrays)} in {path} is the {name}.")
        return reference_frames(arrays[named[0]], recording, name)


@contextmanager
def _variables(path: Path) -> Iterator[Mapping[str, Any]]:
    suffix = path.suffix.lower()
    if suffix == ".mat":
        with matlab_variables(path) as variables:
            yield variables
    elif suffix in hdf5.SUFFIXES:
        with opened_hdf5(path) as file:
            yield hdf5.datasets_in(file)
    else:
        openers: dict[str, Callable[[Path], Any]] = {
            ".npy": open_npy,
            ".npz": open_npz,
            **dict.fromkeys(PICTURE_SUFFIXES, grey_picture),
            **dict.fromkeys(TEXT_SUFFIXES, partial(read_table, may_be_a_list=True)),
        }
        if suffix not in openers:
            raise InputError(f"{path} is not a kind of file that flats and darks are read from.")
        with reading(path, "an array"):
            found = openers[suffix](path)
        yield found if isinstance(found, dict) else {"data": found}
