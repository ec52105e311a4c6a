"""The datasets of an HDF5 file."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from odlrecon.files.recording import reading
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array

if TYPE_CHECKING:
    from h5py import Dataset, Group

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nx", ".nxs")

_DEEPEST = 7  # levels of groups to search, since links can form a loop


@contextmanager
def opened_hdf5(path: Path) -> Iterator[Group]:
    import h5py
    import hdf5plugin  # noqa: F401 (it teaches HDF5 bitshuffle, Blosc, LZ4 and Zstandard)

    # Each chunk is read once while the file is open, so a cache of them would only take memory.
    with reading(path, "HDF5"), h5py.File(path, "r", rdcc_nbytes=1 << 20) as file:
        try:
            yield file
        except OSError as error:
            if not re.search("filter|plugin", str(error)):
                raise
            raise InputError(
                f"{path} uses a compression that HDF5 and hdf5plugin cannot undo here: {error}. "
                "Try pip install --upgrade hdf5plugin, or export it without compression."
            ) from error


class Hdf5Array:
    """A dataset as `Frames`, which can still be read after its file is closed."""

    def __init__(self, dataset: Dataset) -> None:
        self._path = Path(dataset.file.filename).absolute()
        self._name = dataset.name
        self.shape = dataset.shape
        self.dtype = dataset.dtype
        self.units = units_of(dataset)

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        with opened_hdf5(self._path) as file:
            return file[self._name][index]


def datasets_in(group: Group) -> dict[str, Hdf5Array]:
    return {path: Hdf5Array(node) for path, node in walk(group) if getattr(node, "shape", None)}


def walk(group: Group, prefix: str = "") -> Iterator[tuple[str, Dataset | None]]:
    """Every dataset with its path. Links are followed, and a broken link gives None."""
    for name in group:
        node = group.get(name)
        if node is None or hasattr(node, "shape"):
            yield prefix + name, node
        elif hasattr(node, "keys") and prefix.count("/") < _DEEPEST:
            yield from walk(node, f"{prefix}{name}/")


def text_of(node: Group | Dataset, name: str) -> str:
    """An attribute as text. It is empty if the attribute is missing."""
    value = next(iter(np.ravel(node.attrs.get(name, ""))), "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def units_of(node: Dataset) -> str:
    return text_of(node, "units") or text_of(node, "unit")
