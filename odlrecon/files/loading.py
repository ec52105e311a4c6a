"""From a file to a `Scan`."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from odlrecon.files import bare_arrays, dicom_nm, hdf5, interfile, matlab
from odlrecon.files.angle_lists import read_angles
from odlrecon.files.dicom_images import is_dicom
from odlrecon.files.recording import Recording, existing
from odlrecon.files.scan import Scan
from odlrecon.files.scan_geometry import build_geometry
from odlrecon.files.settings import MissingSetting, Settings
from odlrecon.operators.arrays import Array, as_array
from odlrecon.operators.errors import InputError, finite, warn, whole
from odlrecon.operators.geometry import sort_views, with_views
from odlrecon.operators.poisson_likelihood import checked_counts
from odlrecon.preprocess import air_level, fill_missing, take_log

_READERS: dict[str, Callable[[Path, Settings], Recording]] = {
    ".h5": hdf5.read_hdf5,
    ".hdf5": hdf5.read_hdf5,
    ".hdf": hdf5.read_hdf5,
    **dict.fromkeys([".hs", ".h00", ".h33", ".hdr"], interfile.read_interfile),
    **dict.fromkeys([".dcm", ".ima"], dicom_nm.read_dicom_nm),
    ".mat": matlab.read_matlab,
    ".npy": bare_arrays.read_npy,
    ".tif": bare_arrays.read_tiff,
    ".tiff": bare_arrays.read_tiff,
    ".png": bare_arrays.read_png,
}


def load(path: Any, **overrides: Any) -> Scan:
    """Read a scan. An option given here wins over the file, and printing the scan shows each one.

    Parameters
    ----------
    path : str or Path
        DXchange HDF5, a Helsinki .mat file, or a sinogram in .npy, TIFF or PNG.
    geometry : {"parallel", "fan"}
        The default is a fan if a distance is known.
    angles : array or path
        In radians and in any order, or a file that lists them in degrees.
    arc : float
        In place of ``angles``: the views are evenly spread over this many radians from zero,
        without the end point. A negative arc is clockwise.
    det_spacing, source_origin, source_detector, curved
        As in `fan_beam`.
    center : float or "auto"
        The 0-based column that the rotation axis projects to. The default searches for it.
    det_offset : float
        In place of ``center``: as in `fan_beam`.
    intensity : bool
        Whether the data still need the logarithm.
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
    >>> np.save("sinogram.npy", np.ones((90, 64)))
    >>> scan = orc.load("sinogram.npy", arc=np.pi, det_spacing=0.5, center=31.5)
    >>> scan.projector().domain.shape
    (64, 64)
    """
    settings = Settings(overrides)
    return assemble(read(path, settings), settings)


def read(path: Any, settings: Settings) -> Recording:
    path = existing(path)
    reader = _READERS.get(path.suffix.lower())
    if reader is None and path.is_file() and is_dicom(path):
        reader = dicom_nm.read_dicom_nm
    if reader is None or path.is_dir():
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
        data = data.T
    data, weights = _line_integrals(data, recording, settings)
    if data.shape[2:] == (1,):
        data, weights = data[..., 0], weights[..., 0]

    angles = _angles(listed, len(data), settings)
    radius = _radii(len(data), settings)
    if np.any(np.diff(angles) <= 1e-9):
        data, weights, radius, angles = _sorted(data, weights, radius, angles, settings)
    geometry = build_geometry(data, angles, settings)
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
        if settings.get("intensity"):
            values = take_log(values, np.array(np.percentile(values, 99)), np.array(0))[0]
        across_rows, across_columns = (values.mean(axis=axis).std() for axis in (1, 0))
        transposed = across_rows > 4 * across_columns + 0.05 * abs(values.mean())
    settings.note("transposed", "(column, view)" if transposed else "(view, column)", label="axes")
    return bool(transposed)


def _line_integrals(data: Array, recording: Recording, settings: Settings) -> tuple[Array, Array]:
    """The data with unusable rays filled in, and their weights."""
    if settings.get("emission"):
        if settings.get("intensity"):
            raise InputError("These are X-ray intensities, not emission counts. Use a CT method.")
        weights = np.isfinite(data).astype(np.float32)
        checked_counts(np.where(weights, data, 0), "The scan")
        settings.note("emission", "emission counts", label="values")
    elif settings.get("intensity", False):
        for name, frame in (("flat", recording.flat), ("dark", recording.dark)):
            if frame is not None and frame.shape != data.shape[1:]:
                raise InputError(
                    f"The {name} frames have shape {frame.shape}, and the views {data.shape[1:]}."
                )
        dark = np.float32(0) if recording.dark is None else recording.dark
        flat = air_level(data) if recording.flat is None else recording.flat
        data, weights = take_log(data, *(np.asarray(a, np.float32) for a in (flat, dark)))
        air = "the flat frames" if recording.flat is not None else f"the borders, {flat:.5g}"
        settings.note("intensity", f"intensities, with air from {air}", label="values")
    else:
        weights = np.isfinite(data).astype(np.float32)
        settings.note("intensity", "line integrals", label="values")

    bad = int(np.sum(weights == 0))
    if bad == weights.size:
        raise InputError("No ray is usable: all are NaN, or not above the dark. Check --intensity.")
    if bad:
        settings.notes["unusable"] = f"{bad} rays"
        warn(
            f"{bad} of {weights.size} rays are unusable (NaN, infinite, dead, or no counts above "
            "the dark). They get zero weight, and are filled in from their neighbours."
        )
        data = fill_missing(data, weights > 0)
    return data, weights
