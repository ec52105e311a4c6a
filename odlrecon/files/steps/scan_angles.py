"""The angle of each view of a loaded scan: given, read or found, and tested against the data."""

from __future__ import annotations

import numpy as np

from odlrecon.files.recording import Recording
from odlrecon.files.settings import MissingSetting, Settings
from odlrecon.files.steps.corrections import Corrections
from odlrecon.files.steps.scan_geometry import Beam
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import finite
from odlrecon.preprocessing.geometry.arc import (
    OTHER_WAY,
    Undecided,
    best_order,
    find_angles,
    warning_about,
)
from odlrecon.preprocessing.geometry.evidence import Evidence

_ASK = (
    "Give the --arc that the views cover, or a list of --angles, in degrees (in Python: arc= or "
    "angles=, in radians)."
)


def view_angles(
    corrections: Corrections, beam: Beam, axis: float | None, settings: Settings
) -> Array:
    """The angles of the views that were read, in their order."""
    recording = corrections.recording
    views = recording.shape[0]
    # Attenuated counts, and the views of a helix, do not have to agree with each other.
    evidence = None if corrections.is_emission or beam.pitch else _evidence(corrections, beam, axis)
    angles = _stated(views, settings)
    how = "assumed"
    if angles is None:
        angles, how = _found(evidence, recording)
    elif evidence is not None:
        angles = _tested(angles, evidence, recording, settings)
    if beam.pitch:
        angles = _unwrapped(angles)
    shown = -angles if recording.is_upside_down else angles
    first, last = np.rad2deg(_ends(shown)) + 0.0
    name = "angles" if settings.get("angles") is not None else "arc"
    settings.note(name, f"{views} from {first:.6g}° to {last:.6g}°", guess=how, label="angles")
    return angles[:: recording.view_step]


def _evidence(corrections: Corrections, beam: Beam, axis: float | None) -> Evidence:
    is_a_fan = beam.plane_rows is None or corrections.test_rows == [beam.plane_rows]
    slack = 0 if is_a_fan else beam.depth**2
    return Evidence(corrections.test_sinogram, corrections.sound, beam.fan_angle, axis, slack)


def _tested(angles: Array, evidence: Evidence, recording: Recording, settings: Settings) -> Array:
    """The stated angles. Only what a format leaves open is changed, if the data clearly demand it."""
    step = recording.view_step
    counted = recording.other_order
    if counted is not None and best_order(evidence, [angles, angles[np.argsort(counted)]]):
        angles = angles[np.argsort(counted)]
        settings.notes["order"] = "that of the counter in the names (found from the data)"
    warning = warning_about(evidence, angles[::step])
    if warning == OTHER_WAY and recording.direction_is_usual and not settings.gives_angles:
        angles = -angles
        settings.notes["direction"] = (
            "the opposite of this format's usual one (found from the data)"
        )
        warn(
            "The scan turns against this format's usual sense, so its angles are reversed. If its "
            "columns are stored in reverse instead, the image is mirrored. Check it on a known object."
        )
        warning = warning_about(evidence, angles[::step])
    if warning:
        warn(warning)
    return angles


def _stated(views: int, settings: Settings) -> Array | None:
    angles = settings.angles
    if angles is None and settings.get("arc") is not None:
        arc = finite(settings.get("arc"), "arc")
        if arc == 0:
            raise InputError("arc (--arc) must not be zero.")
        return np.arange(views) * (arc / views)
    if angles is not None and len(angles) != views:
        raise InputError(
            f"There are {len(angles)} angles for {views} views ({settings.notes['file']}). "
            "Give one angle for each view, or --arc."
        )
    return angles


def _found(evidence: Evidence | None, recording: Recording) -> tuple[Array, str]:
    if evidence is None:
        raise MissingSetting(f"The file gives no angles. {_ASK}")
    usual = recording.usual_angles
    try:
        angles, is_decided = find_angles(evidence)
    except Undecided as reason:
        if usual is None:
            raise MissingSetting(f"The file gives no angles. {reason} {_ASK}") from None
        warn(
            "The file has no angles, so 0° to 180° is assumed, as DXchange specifies. "
            f"{reason} --arc overrides."
        )
        return usual, "assumed"
    if recording.view_step > 1:
        # A part of the views cannot show whether the last one repeats the first.
        arc = np.pi * round(angles[-1] / np.pi)
        angles = np.linspace(0, arc, recording.shape[0], endpoint=False)
    return angles, "found from the data" if is_decided else "assumed, as it fits the data"


def _ends(angles: Array) -> tuple[float, float]:
    """The ends of the arc. A gantry's count may begin again at zero on the way."""
    rising = np.sort(angles)
    gaps = np.diff(rising)
    around = rising[0] + 2 * np.pi - rising[-1]
    if len(gaps) and 0 < 1.5 * around < gaps.max():
        return rising[gaps.argmax() + 1], rising[gaps.argmax()] + 2 * np.pi
    return rising[0], rising[-1]


def _unwrapped(angles: Array) -> Array:
    """The angles, continued where a gantry's count begins again at zero."""
    continued = np.unwrap(angles)
    steps = np.diff(continued)
    is_wrapped = np.ptp(angles) <= 2.001 * np.pi and (np.all(steps > 0) or np.all(steps < 0))
    return continued if is_wrapped else angles
