"""MATLAB files: the structs of the University of Helsinki's CT laboratory, or a bare array."""

from pathlib import Path
from typing import Any

import numpy as np

from odlrecon.files.recording import Recording, reading, require_room
from odlrecon.files.settings import Settings
from odlrecon.operators.errors import InputError

_HELSINKI = {
    "source_origin": "distanceSourceOrigin",
    "source_detector": "distanceSourceDetector",
    "det_spacing": "pixelSizePost",  # after binning, unlike pixelSize
}


def read_matlab(path: Path, settings: Settings) -> Recording:
    import h5py
    from scipy.io import loadmat

    with reading(path, "a MATLAB file"):
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                variables = _from_hdf5(file)
        else:
            variables = loadmat(path, simplify_cells=True)
        scans = [v for v in variables.values() if isinstance(v, dict) and "sinogram" in v]
        if len(scans) != 1:
            raise InputError(f"{path} must hold one struct with a sinogram and its parameters.")
        return _read_helsinki(scans[0])


def _read_helsinki(scan: dict[str, Any]) -> Recording:
    parameters = scan.get("parameters", {})
    settings: dict[str, Any] = {"geometry": "fan", "intensity": False}
    for option, key in _HELSINKI.items():
        if key in parameters:
            settings[option] = float(parameters[key])  # some are stored as strings
    if "angles" in parameters:
        settings["angles"] = np.deg2rad(np.asarray(parameters["angles"], np.float64).ravel())
    return Recording("Helsinki MATLAB struct", np.atleast_2d(scan["sinogram"]), settings=settings)


def _from_hdf5(node: Any) -> Any:
    """Version 7.3 is HDF5 with the axes reversed, and text as UTF-16 numbers."""
    if hasattr(node, "keys"):
        return {name: _from_hdf5(node[name]) for name in node if not name.startswith("#")}
    require_room(node.shape)
    values = np.asarray(node[()]).T.squeeze()
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return "".join(map(chr, values.ravel()))
    return values
