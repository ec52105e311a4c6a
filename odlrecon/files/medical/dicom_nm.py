"""DICOM nuclear-medicine tomographic projections (DICOM PS3.3, C.8.4)."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from odlrecon.files.medical.camera import UNKNOWN_POSITION, Acquisition
from odlrecon.files.medical.dicom_files import frame_count, path_of
from odlrecon.files.medical.dicom_pixels import frames_of
from odlrecon.files.medical.energy_windows import EnergyWindow
from odlrecon.files.medical.nm_position import axis_offset, axis_place, frame_layout
from odlrecon.files.medical.study import chosen_bed
from odlrecon.files.recording import Recording, reading
from odlrecon.files.settings import MissingSetting, Settings
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array

if TYPE_CHECKING:
    from pydicom import Dataset


def read_dicom_nm(path: Path, settings: Settings) -> Recording:
    """A file of projections, or those that lie in a study's folder."""
    file, rotations_of_bed = chosen_bed(path, settings)
    with reading(path_of(file), "DICOM"):
        ones = np.ones(frame_count(file), int)
        windows = _vector(file, "EnergyWindowVector", ones)
        heads = _vector(file, "DetectorVector", ones)
        rotations = _vector(file, "RotationVector", ones)
        for name in ("TimeSlotVector", "RRIntervalVector"):
            if np.ptp(_vector(file, name, ones)) > 0:
                raise InputError(f"{path_of(file)} is gated. Export one time slot, or their sum.")
        # If the file does not number the views, each frame follows the last one of its group.
        groups = list(zip(windows, heads, rotations, strict=True))
        in_order = np.array([groups[: n + 1].count(group) for n, group in enumerate(groups)])
        views = list(
            zip(heads, rotations, _vector(file, "AngularViewVector", in_order), strict=True)
        )

        # Every window gets its views in the order of the first.
        members = [
            np.flatnonzero((windows == window) & np.isin(rotations, rotations_of_bed))
            for window in range(windows.max() + 1)
        ]
        order = [views[n] for n in members[0]]
        if any(sorted(views[n] for n in chosen) != sorted(order) for chosen in members):
            raise InputError(f"The energy windows of {path_of(file)} do not have the same views.")
        slope = float(file.get("RescaleSlope") or 1)
        frames = frames_of(file) * slope + float(file.get("RescaleIntercept") or 0)
        stacks = [frames[members[0]]]
        stacks += [
            frames[sorted(rest, key=lambda n: order.index(views[n]))] for rest in members[1:]
        ]

        if not settings.gives_angles:
            _require_orbit(file)
        starts = _head_starts(file, int(heads.max()) + 1)
        angles, radii = np.array([_place(file, starts, *view) for view in order]).T
        angles += 180  # the standard's zero is at the patient's back
        is_mirrored, is_upside_down = frame_layout(file, starts[0] + 180)
        spacing = file.get("PixelSpacing")
        orbit = file.RotationInformationSequence[rotations_of_bed[0]]
        acquisition = Acquisition(
            windows=[_window(file, index, stack) for index, stack in enumerate(stacks)],
            degrees=angles,
            radii=radii if np.all(radii > 0) else None,
            cell=(float(spacing[1]), float(spacing[0])) if spacing else None,
            axis_offsets=np.array([axis_offset(file, head) for head, _, _ in order]),
            seconds=float(orbit.get("ActualFrameDuration") or 0) / 1000 or None,
            names_parallel_holes=any(
                head.get("CollimatorType") == "PARA"
                for head in file.get("DetectorInformationSequence", [])
            ),
            is_mirrored=is_mirrored,
            is_upside_down=is_upside_down,
            # The position in the header is that of the first frame, so only of the first bed.
            place=axis_place(file) if 0 in rotations_of_bed else UNKNOWN_POSITION,
        )
        return replace(acquisition.recording("DICOM NM", settings), source=path_of(file))


def _window(file: Dataset, index: int, frames: Array) -> EnergyWindow:
    items = file.get("EnergyWindowInformationSequence", [])
    if index >= len(items):
        return EnergyWindow([], "", frames)
    limits = [
        (
            float(item.get("EnergyWindowLowerLimit") or 0),
            float(item.get("EnergyWindowUpperLimit") or 0),
        )
        for item in items[index].get("EnergyWindowRangeSequence", [])
    ]
    ranges = [(low, high) for low, high in limits if 0 < low < high]
    return EnergyWindow(ranges, items[index].get("EnergyWindowName") or "", frames)


def _vector(file: Dataset, name: str, default: Array) -> Array:
    """Each frame's 0-based index along one dimension."""
    stated = file.get(name)
    vector = np.atleast_1d(default if stated is None else stated)
    if vector.shape != default.shape or vector.min() < 1:
        raise InputError(f"The {name} does not number the file's {len(default)} frames from 1.")
    return vector - 1


def _require_orbit(file: Dataset) -> None:
    heads = file.get("DetectorInformationSequence", [])[:1]
    for orbit in file.RotationInformationSequence:
        found = {
            "Start Angle": any(item.get("StartAngle") is not None for item in (orbit, *heads)),
            "Rotation Direction of CW or CC": orbit.get("RotationDirection") in ("CW", "CC"),
            "Angular Step": orbit.get("AngularStep") or orbit.get("ScanArc"),
        }
        if missing := [name for name, is_there in found.items() if not is_there]:
            raise MissingSetting(f"{path_of(file)} has no {missing[0]}. Give --angles or --arc.")


def _head_starts(file: Dataset, count: int) -> list[float]:
    """Each head's first angle. The standard gives only the first head's, so vendors vary."""
    heads = list(file.get("DetectorInformationSequence", []))[:count]
    if len(heads) == count and all(head.get("StartAngle") is not None for head in heads):
        return [float(head.StartAngle) for head in heads]
    first = float(file.RotationInformationSequence[0].get("StartAngle") or 0)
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
    arc = float(orbit.get("ScanArc") or 0) / int(orbit.get("NumberOfFramesInRotation") or 1)
    size = abs(float(orbit.get("AngularStep") or arc))
    start = starts[head] + float(orbit.get("StartAngle") or 0) - float(first.get("StartAngle") or 0)
    turned = step * size if orbit.get("RotationDirection") == "CC" else -step * size

    heads = file.get("DetectorInformationSequence", [])
    head_radii = heads[head].get("RadialPosition") if head < len(heads) else None
    stated = head_radii or orbit.get("RadialPosition") or np.nan
    radii = np.atleast_1d(np.array(stated, float))
    return start + turned, radii[step % len(radii)]
