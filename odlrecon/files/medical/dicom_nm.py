"""DICOM nuclear-medicine tomographic projections (DICOM PS3.3, C.8.4)."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from odlrecon.files.recording import Recording, read_frames, reading, require_room, window_index
from odlrecon.files.settings import Settings
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array

if TYPE_CHECKING:
    from pydicom import Dataset


def read_dicom_nm(path: Path, settings: Settings) -> Recording:
    import pydicom

    with reading(path, "DICOM"):
        file = pydicom.dcmread(path, defer_size=1 << 20)
        kind = "\\".join(np.atleast_1d(file.get("ImageType", "")))
        if (
            file.get("Modality") != "NM"
            or "RECON" in kind
            or not file.get("RotationInformationSequence")
        ):
            raise InputError(
                f"{path} is a {file.get('Modality')} image ({kind}), not SPECT projections. "
                "Images are read by load_image."
            )
        count = int(file.get("NumberOfFrames") or 1)
        require_room((count, file.Rows, file.Columns))
        ones = np.ones(count, int)
        windows = _vector(file, "EnergyWindowVector", ones)
        heads = _vector(file, "DetectorVector", ones)
        rotations = _vector(file, "RotationVector", ones)
        for name in ("TimeSlotVector", "RRIntervalVector"):
            if np.ptp(_vector(file, name, ones)) > 0:
                raise InputError(f"{path} is gated. Export one time slot, or their sum.")
        if len({item.get("TableTraverse") for item in file.RotationInformationSequence}) > 1:
            raise InputError(f"{path} has several bed positions. Export each as its own file.")
        # If the file does not number the views, each frame follows the last one of its group.
        groups = list(zip(windows, heads, rotations, strict=True))
        in_order = np.array([groups[: n + 1].count(group) for n, group in enumerate(groups)])
        steps = _vector(file, "AngularViewVector", in_order)

        window = window_index(settings, _window_names(file, windows))
        chosen = np.flatnonzero(windows == window)
        starts = _head_starts(file, int(heads.max()) + 1)
        placed = [_place(file, starts, heads[n], rotations[n], steps[n]) for n in chosen]
        angles, radii = np.array(placed).T
        frames = file.pixel_array.reshape(count, file.Rows, file.Columns)[chosen]
        slope = float(file.get("RescaleSlope", 1))
        intercept = float(file.get("RescaleIntercept", 0))
        frames = frames * slope + intercept
        # The standard's angle zero is at the patient's back, and ours is in front.
        stated = {
            "geometry": "parallel",
            "emission": True,
            "angles": np.deg2rad((angles + 180).round(6) % 360),
            "radius": radii if np.all(radii > 0) else None,
        }
        if file.get("PixelSpacing"):
            stated["det_spacing"] = tuple(map(float, file.PixelSpacing))[::-1]
        return replace(read_frames("DICOM NM", frames, settings), settings=stated)


def _vector(file: Dataset, name: str, default: Array) -> Array:
    """Each frame's 0-based index along one dimension."""
    stated = file.get(name)
    vector = np.atleast_1d(default if stated is None else stated)
    if vector.shape != default.shape or vector.min() < 1:
        raise InputError(f"The {name} does not number the file's {len(default)} frames from 1.")
    return vector - 1


def _window_names(file: Dataset, windows: Array) -> list[str]:
    """Each energy window's number, with its range in keV."""
    names = [str(n + 1) for n in range(windows.max() + 1)]
    for n, item in enumerate(file.get("EnergyWindowInformationSequence", [])[: len(names)]):
        for limits in item.get("EnergyWindowRangeSequence", []):
            names[n] += (
                f" ({limits.get('EnergyWindowLowerLimit')} to "
                f"{limits.get('EnergyWindowUpperLimit')} keV)"
            )
    return names


def _head_starts(file: Dataset, count: int) -> list[float]:
    """Each head's first angle. The standard gives only the first head's, so vendors vary."""
    heads = list(file.get("DetectorInformationSequence", []))[:count]
    first = float(file.RotationInformationSequence[0].StartAngle)
    if len(heads) == count and all(head.get("StartAngle") is not None for head in heads):
        return [float(head.StartAngle) for head in heads]
    if len(heads) == count and all(head.get("ImageOrientationPatient") for head in heads):
        rows = np.array([head.ImageOrientationPatient[:2] for head in heads], float)
        turned = np.rad2deg(np.arctan2(-rows[:, 1], rows[:, 0]))  # DICOM's y points backwards
        if len(set(turned.round() % 360)) == count:
            return list(first + turned - turned[0])
    if count > 1:
        warn(
            f"The file does not place its {count} heads, so they are taken as evenly spread. "
            "--angles overrides."
        )
    return [first + 360 * head / count for head in range(count)]


def _place(
    file: Dataset, starts: list[float], head: int, rotation: int, step: int
) -> tuple[float, float]:
    """A frame's angle, counter-clockwise as seen from the feet, and its radius or NaN."""
    first = file.RotationInformationSequence[0]
    orbit = file.RotationInformationSequence[rotation]
    if orbit.RotationDirection not in ("CW", "CC"):
        raise InputError(f"The rotation direction is {orbit.RotationDirection!r}, not CW or CC.")
    size = abs(float(orbit.get("AngularStep") or orbit.ScanArc / orbit.NumberOfFramesInRotation))
    start = starts[head] + float(orbit.get("StartAngle") or 0) - float(first.get("StartAngle") or 0)
    turned = step * size if orbit.RotationDirection == "CC" else -step * size

    heads = file.get("DetectorInformationSequence", [])
    head_radii = heads[head].get("RadialPosition") if head < len(heads) else None
    stated = head_radii or orbit.get("RadialPosition") or np.nan
    radii = np.atleast_1d(np.array(stated, float))
    return start + turned, radii[step % len(radii)]
