"""MATLAB files: the structs of the University of Helsinki's CT laboratory, or plain arrays."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from odlrecon.files.frames import read_frames
from odlrecon.files.laboratory.bare_arrays import read_named
from odlrecon.files.recording import Recording
from odlrecon.files.settings import Settings
from odlrecon.files.stored.variables import matlab_variables
from odlrecon.operators.support.errors import InputError

_HELSINKI = {
    "source_origin": "distanceSourceOrigin",
    "source_detector": "distanceSourceDetector",
    "det_spacing": "pixelSizePost",  # after binning, unlike pixelSize
}


def read_matlab(path: Path, settings: Settings) -> Recording:
    with matlab_variables(path) as variables:
        return _read_variables(variables, settings)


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
