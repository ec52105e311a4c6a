"""Data Exchange HDF5 files (De Carlo et al. 2014, J. Synchrotron Rad. 21, 1224)."""

from pathlib import Path
from typing import Any

import numpy as np

from odlrecon.files.recording import Recording, read_frames, reading
from odlrecon.files.settings import Settings
from odlrecon.operators.arrays import Array
from odlrecon.operators.errors import InputError


def read_hdf5(path: Path, settings: Settings) -> Recording:
    import h5py

    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        if "exchange/data" not in file:
            raise InputError(f"{path} has no exchange/data, so it is not a DXchange file.")
        return _read_exchange(file["exchange"], settings.get("rows"))


def _read_exchange(group: Any, rows: Any) -> Recording:
    recording = Recording("DXchange HDF5", read_frames(group["data"], rows))
    for name, key in (("flat", "data_white"), ("dark", "data_dark")):
        if key in group:
            setattr(recording, name, read_frames(group[key], rows).mean(axis=0, dtype=np.float64))
    if recording.flat is not None:
        recording.settings["intensity"] = True
    if "theta" in group:
        recording.settings["angles"] = _angles(group["theta"])
    return recording


def _angles(dataset: Any) -> Array:
    values = np.asarray(dataset[()], np.float64).ravel()
    return values if "rad" in str(dataset.attrs.get("units", "")).lower() else np.deg2rad(values)
