"""The named arrays of a MATLAB, HDF5 or NumPy file."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from odlrecon.files.numpy_files import open_npy, open_npz
from odlrecon.files.recording import reading
from odlrecon.files.stored.adapters import Transposed
from odlrecon.files.stored.hdf5_array import HDF5_SUFFIXES, Hdf5Array, datasets_in, opened_hdf5

if TYPE_CHECKING:
    from h5py import Dataset, Group

ARRAY_SUFFIXES = (".mat", ".npy", ".npz", *HDF5_SUFFIXES)


def arrays_in(path: Path) -> dict[str, Any]:
    """Every array of numbers in a file, by its name. A struct's fields are named "struct/field"."""
    suffix = path.suffix.lower()
    if suffix == ".mat":
        with matlab_variables(path) as variables:
            return dict(_flattened(variables))
    if suffix in HDF5_SUFFIXES:
        with opened_hdf5(path) as file:
            return dict(_flattened(datasets_in(file)))
    with reading(path, "a NumPy file"):
        return dict(_flattened(open_npz(path))) if suffix == ".npz" else {"data": open_npy(path)}


def _flattened(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}/")
        elif hasattr(value, "shape") and value.dtype.kind in "biuf" and name[:2] != "__":
            yield prefix + name, value


@contextmanager
def matlab_variables(path: Path) -> Iterator[dict[str, Any]]:
    import h5py
    from scipy.io import loadmat

    with reading(path, "a MATLAB file"):
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                yield _from_hdf5(file)
        else:
            yield loadmat(path, simplify_cells=True)


def _from_hdf5(node: Group | Dataset) -> Any:
    """A variable of a version 7.3 file, which is HDF5 with reversed axes and text in UTF-16."""
    if hasattr(node, "keys"):
        return {name: _from_hdf5(node[name]) for name in node if not name.startswith("#")}
    if sum(size > 1 for size in node.shape) > 1:
        return Transposed(Hdf5Array(node), tuple(reversed(range(node.ndim))))
    values = np.asarray(node[()]).squeeze()
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return "".join(map(chr, values.ravel()))
    return values
