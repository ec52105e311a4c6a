"""MATLAB files: the structs of the University of Helsinki's CT laboratory, or plain arrays."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from odlrecon.files.frames import read_frames
from odlrecon.files.laboratory.bare_arrays import read_named
from odlrecon.files.recording import Recording, reading
from odlrecon.files.settings import Settings
from odlrecon.files.stored.adapters import Transposed
from odlrecon.files.stored.hdf5_array import Hdf5Array
from odlrecon.operators.support.errors import InputError

if TYPE_CHECKING:
    from h5py import Dataset, Group

_HELSINKI = {
    "source_origin": "distanceSourceOrigin",
    "source_detector": "distanceSourceDetector",
    "det_spacing": "pixelSizePost",  # after binning, unlike pixelSize
}


def read_matlab(path: Path, settings: Settings) -> Recording:
    with matlab_variables(path) as variables:
        return _read_variables(variables, settings)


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


def _read_variables(variables: dict[str, Any], settings: Settings) -> Recording:
    scans = {name: v for name, v in variables.items() if isinstance(v, dict) and "sinogram" in v}
    if not scans:
        return read_named("MATLAB array", variables, settings)
    scan, *others = scans.values()
    if others or len(scan["sinogram"].shape) != 2:
        raise InputError(
            f"The file must hold one scan with a 2-D sinogram. It has {', '.join(scans)}."
        )
    recording = read_frames("Helsinki MATLAB struct", scan["sinogram"], settings)
    parameters = scan.get("parameters", {})
    recording.settings |= {"geometry": "fan", "intensity": False}
    for option, key in _HELSINKI.items():
        if key in parameters:
            recording.settings[option] = float(parameters[key])  # some are stored as strings
    if "angles" in parameters:
        degrees = np.asarray(parameters["angles"], np.float64).ravel()
        recording.settings["angles"] = np.deg2rad(degrees)
    return recording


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
