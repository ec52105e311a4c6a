"""Choose the reader for a kind of scan file, and run it."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from odlrecon.files.laboratory import bare_arrays, hdf5, matlab, tiff
from odlrecon.files.laboratory.references import given_reference
from odlrecon.files.medical import dicom_nm, interfile
from odlrecon.files.medical.dicom_files import is_dicom
from odlrecon.files.medical.interfile_header import HEADER_SUFFIXES
from odlrecon.files.medical.study import is_study
from odlrecon.files.recording import Recording, existing
from odlrecon.files.scanners import bruker, mrc, nikon, waygate, zeiss
from odlrecon.files.scanners.folders import header_in
from odlrecon.files.scanners.tiff_series import MissingPitch
from odlrecon.files.settings import Settings
from odlrecon.files.stored.hdf5_array import HDF5_SUFFIXES
from odlrecon.files.stored.pictures import PICTURE_SUFFIXES
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import FilePath

_READERS: dict[str, Callable[[Path, Settings], Recording]] = {
    **dict.fromkeys(HDF5_SUFFIXES, hdf5.read_hdf5),
    **dict.fromkeys(HEADER_SUFFIXES, interfile.read_interfile),
    **dict.fromkeys([".dcm", ".ima"], dicom_nm.read_dicom_nm),
    **dict.fromkeys(tiff.SUFFIXES, tiff.read_tiff),
    **dict.fromkeys(nikon.SUFFIXES, nikon.read_nikon),
    ".log": bruker.read_bruker,
    ".pca": waygate.read_waygate,
    ".txrm": zeiss.read_zeiss,
    **dict.fromkeys(mrc.SUFFIXES, mrc.read_mrc),
    ".mat": matlab.read_matlab,
    ".npy": bare_arrays.read_npy,
    ".npz": bare_arrays.read_npz,
    **dict.fromkeys(PICTURE_SUFFIXES, bare_arrays.read_picture),
    **dict.fromkeys(bare_arrays.TEXT_SUFFIXES, bare_arrays.read_text),
}


def read(path: FilePath, settings: Settings) -> Recording:
    """Run the reader for this kind of file, and add the options that the file states."""
    path = existing(path)
    if path.is_dir():
        try:
            if header := header_in(path, settings):
                return read(header, settings)
        except InputError as error:
            # With angles, any folder of TIFFs will do, unless it is known to hold a helix.
            if not settings.gives_angles or isinstance(error, MissingPitch):
                raise
            settings.notes = {"header": "ignored, as it does not describe these files"}
            if not settings.given.keys() & {"geometry", "source_origin"}:
                warn(f"The folder's header is ignored, and with it the scan's geometry. {error}")
    reader = _READERS.get(path.suffix.lower())
    if path.is_dir():
        reader = dicom_nm.read_dicom_nm if is_study(path, tiff.SUFFIXES) else tiff.read_folder
    elif reader is None and is_dicom(path):
        reader = dicom_nm.read_dicom_nm
    if reader is None:
        raise InputError(f"{path} is not a kind of scan file that is known: {' '.join(_READERS)}.")
    recording = reader(path, settings)
    settings.add_from_file(recording.settings)
    recording.files += [path] if path.is_file() else []
    if recording.bins != (1, 1):
        if settings.get("emission"):
            raise InputError(
                "bin (--bin) averages readings, so it does not suit counts. Leave it out."
            )
        settings.note("bin", "{} columns by {} rows in each cell".format(*recording.bins))
    for name in {"flat", "dark"} & settings.given.keys():
        source = settings.given[name]
        if isinstance(source, str | os.PathLike):
            other = existing(source)
            recording.files += tiff.frames_in(other) if other.is_dir() else [other]
        if not recording.is_normalised:
            setattr(recording, name, given_reference(source, recording, name))
        settings.note(
            name,
            str(source)
            if isinstance(source, str | os.PathLike)
            else f"values of shape {np.shape(source)}",
        )
    shape = " × ".join(map(str, recording.shape))
    about = f"{path.name}: {recording.format}, {shape} {recording.data.dtype.name}"
    settings.notes = {"file": about, **settings.notes}
    return recording
