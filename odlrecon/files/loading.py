"""From a file to a `Scan`."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from odlrecon.files.angle_lists import read_angles
from odlrecon.files.corrections import corrected
from odlrecon.files.laboratory import bare_arrays, hdf5, matlab, tiff
from odlrecon.files.medical import dicom_nm, interfile
from odlrecon.files.medical.dicom_images import is_dicom
from odlrecon.files.recording import Recording, existing
from odlrecon.files.scan import Scan
from odlrecon.files.scan_geometry import build_geometry
from odlrecon.files.settings import MissingSetting, Settings
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import finite, whole
from odlrecon.operators.tomography.geometry import sort_views, with_views
from odlrecon.preprocessing.readings import looks_like_intensity, take_log
from odlrecon.preprocessing.truncation import warn_if_truncated

_READERS: dict[str, Callable[[Path, Settings], Recording]] = {
    **dict.fromkeys([".h5", ".hdf5", ".hdf", ".nx", ".nxs"], hdf5.read_hdf5),
    **dict.fromkeys([".hs", ".h00", ".h33", ".hdr"], interfile.read_interfile),
    **dict.fromkeys([".dcm", ".ima"], dicom_nm.read_dicom_nm),
    **dict.fromkeys(tiff.SUFFIXES, tiff.read_tiff),
    ".mat": matlab.read_matlab,
    ".npy": bare_arrays.read_npy,
    ".npz": bare_arrays.read_npz,
    ".png": bare_arrays.read_png,
}


def load(path: Any, **overrides: Any) -> Scan:
    """Read a scan. An option given here wins over the file, and printing the scan shows each one.

    Parameters
    ----------
    path : str or Path
        DXchange or NeXus HDF5, MATLAB, .npy, .npz, PNG, a TIFF file, stack or folder, Interfile, or
        DICOM NM.
    geometry : {"parallel", "fan", "cone"}
        The default is a fan, or a cone for several rows, if a distance is known.
    angles : array or path
        In radians and in any order, or a file that lists them in degrees.
    arc : float
        In place of ``angles``: the views are evenly spread over this many radians from zero,
        without the end point. A negative arc is clockwise.
    det_spacing, source_origin, source_detector, curved, pitch
        As in `cone_beam`.
    center : float or "auto"
        The 0-based column that the rotation axis projects to. The default searches for it.
    det_offset : float
        In place of ``center``: as in `fan_beam`.
    intensity : bool
        Whether the data still need the logarithm. The default works it out.
    remove_rings : bool
        Even out the columns' responses, which otherwise draw rings.
    transposed : bool
        Whether a bare 2-D array is ``(column, view)``. The default works it out.
    emission : bool
        Whether the data are SPECT counts.
    energy_window : int
        Which to read, counted from 1.
    radius : float or array
        From the axis to a SPECT camera's face: one value, or one for each view.
    every : int
        Keep one view in this many.
    rows : int or slice
        The detector rows to read. A single row gives a 2-D scan.

    Examples
    --------
    >>> np.save("sinogram.npy", np.tile(np.hanning(64), (90, 1)))
    >>> scan = orc.load("sinogram.npy", arc=np.pi, det_spacing=0.5, center=31.5)
    >>> scan.projector().domain.shape
    (64, 64)
    """
    settings = Settings(overrides)
    return assemble(read(path, settings), settings)


def read(path: Any, settings: Settings) -> Recording:
    path = existing(path)
    reader = tiff.read_folder if path.is_dir() else _READERS.get(path.suffix.lower())
    if reader is None and is_dicom(path):
        reader = dicom_nm.read_dicom_nm
    if reader is None:
        raise InputError(f"{path} is not a kind of scan file that is known: {' '.join(_READERS)}.")
    recording = reader(path, settings)
    settings.add_from_file(recording.settings)
    shape = " × ".join(map(str, recording.data.shape))
    settings.notes["file"] = f"{path.name}: {recording.format}, {shape} {recording.data.dtype.name}"
    return recording


def assemble(recording: Recording, settings: Settings) -> Scan:
    data = as_array(recording.data, "The data", dtype=np.float32, finite=False)
    listed = _listed_angles(settings)
    if data.ndim == 2 and _is_transposed(data, listed, recording.bare, settings):
        if recording.flat is not None or recording.dark is not None:
            raise InputError(
                "With flats or darks, the data must be (view, column). Transpose them."
            )
        data = data.T
    data, weights = corrected(data, recording, settings)
    if data.shape[2:] == (1,):
        data, weights = data[..., 0], weights[..., 0]

    angles = _angles(listed, len(data), settings)
    radius = _radii(len(data), settings)
    if np.any(np.diff(angles) <= 1e-9):
        data, weights, radius, angles = _sorted(data, weights, radius, angles, settings)
    geometry = build_geometry(data, angles, recording, settings)
    if not settings.get("emission"):
        warn_if_truncated(data, geometry)
    if (every := whole(settings.get("every", 1), "every (--every)")) > 1:
        kept = np.arange(0, len(data), every)
        data, weights, geometry = data[kept], weights[kept], with_views(geometry, kept)
        radius = None if radius is None else radius[kept]
    sizes = zip(data.shape, ("views", "columns", "rows"), strict=False)
    settings.notes["data"] = ", ".join(f"{size} {name}" for size, name in sizes)
    data, weights = (np.ascontiguousarray(array, np.float32) for array in (data, weights))
    return Scan(
        data=data,
        geometry=geometry,
        weights=weights,
        emission=bool(settings.get("emission")),
        radius=radius,
        notes=settings.notes,
    )


def _radii(views: int, settings: Settings) -> Array | None:
    if settings.get("radius") is None:
        return None
    radius = as_array(settings.get("radius"), "radius", dtype=np.float64).ravel()
    if radius.size not in (1, views):
        raise InputError(
            f"There are {radius.size} radii for {views} views. Give one, or one for each."
        )
    settings.note("radius", f"{radius.min():g}" + f" to {radius.max():g}" * bool(np.ptp(radius)))
    return np.broadcast_to(radius, views).copy()


def _sorted(
    data: Array, weights: Array, radius: Array | None, angles: Array, settings: Settings
) -> tuple[Array, Array, Array | None, Array]:
    """In order of angle. Repeated views are averaged, and repeated counts scaled to match."""
    radius = None if radius is None else sort_views(radius, angles)[0]
    weights, (data, rising) = sort_views(weights, angles)[0], sort_views(data, angles)
    if len(rising) < len(angles):
        settings.notes["repeats"] = f"{len(angles)} views are merged into {len(rising)}"
        if settings.get("emission"):
            data *= len(angles) / len(rising)
    return data, weights, radius, rising


def _listed_angles(settings: Settings) -> Array | None:
    angles = settings.get("angles")
    if isinstance(angles, str | os.PathLike):
        return read_angles(existing(angles))
    return None if angles is None else as_array(angles, "angles", dtype=np.float64).ravel()


def _angles(listed: Array | None, views: int, settings: Settings) -> Array:
    if listed is None and settings.get("arc") is None:
        raise MissingSetting(
            "The file gives no angles. Give the --arc that the views cover, or a list of --angles, "
            "in degrees (in Python: arc= or angles=, in radians)."
        )
    angles = listed
    if angles is None:
        arc = finite(settings.get("arc"), "arc")
        if arc == 0:
            raise InputError("arc (--arc) must not be zero.")
        angles = np.arange(views) * (arc / views)
    if len(angles) != views:
        raise InputError(
            f"There are {len(angles)} angles for {views} views ({settings.notes['file']}). "
            "Give one angle for each view, or --arc."
        )
    first, last = np.rad2deg([angles.min(), angles.max()])
    name = "arc" if listed is None else "angles"
    settings.note(name, f"{views} from {first:.6g}° to {last:.6g}°", label="angles")
    return angles


def _is_transposed(data: Array, angles: Array | None, bare: bool, settings: Settings) -> bool:
    """Judge by the number of angles, or else by which axis keeps its sum, as views do."""
    transposed = settings.get("transposed")
    if transposed is None and not bare:
        return False
    if transposed is None and angles is not None and data.shape[0] != data.shape[1]:
        transposed = len(angles) == data.shape[1]
    if transposed is None:
        values = np.where(np.isfinite(data), data, 0).astype(np.float64)
        if (
            settings.get("intensity")
            or looks_like_intensity(values)
            or looks_like_intensity(values.T)
        ):
            values = take_log(values, np.array(np.percentile(values, 99)), np.array(0))[0]
        across_rows, across_columns = (values.mean(axis=axis).std() for axis in (1, 0))
        transposed = across_rows > 4 * across_columns + 0.05 * abs(values.mean())
    settings.note("transposed", "(column, view)" if transposed else "(view, column)", label="axes")
    return bool(transposed)
