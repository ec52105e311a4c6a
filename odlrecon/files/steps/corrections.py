"""Turn recorded values into data and weights: take the logarithm, and fill in unusable rays."""

from __future__ import annotations

import numpy as np

from odlrecon.files.recording import Recording
from odlrecon.files.settings import Settings
from odlrecon.operators.functionals.fits.poisson_likelihood import checked_counts
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array
from odlrecon.preprocessing.air import air_offsets, level_in_air, sees_air
from odlrecon.preprocessing.bad_cells import fill_missing, stuck_cells
from odlrecon.preprocessing.readings import air_level, looks_like_intensity, take_log
from odlrecon.preprocessing.rings import remove_rings

_NOTABLE_OFFSET = 0.03  # of the shadow. Finished line integrals with less are left as they are.
_FEWEST_ROWS = 12  # that are averaged for a test


def corrected(data: Array, recording: Recording, settings: Settings) -> tuple[Array, Array]:
    """The data with unusable rays filled in, and their weights."""
    has_frames = recording.flat is not None or "dark" in settings.given
    intensity = settings.get("intensity", True if has_frames else None)
    if settings.get("emission"):
        if intensity:
            raise InputError("These are X-ray intensities, not emission counts. Use a CT method.")
        weights = np.isfinite(data).astype(np.float32)
        checked_counts(np.where(weights, data, 0), "The scan")
        settings.note("emission", "emission counts", label="values")
    else:
        if intensity is None and looks_like_intensity(data):
            intensity = True
            warn(
                "The air beside the object is brightest, so the data are read as intensities. "
                "--no-intensity overrides."
            )
        if intensity:
            data, weights = _logarithm(data, recording, settings)
        else:
            weights = np.isfinite(data).astype(np.float32)
            settings.note("intensity", "line integrals", label="values")
        stuck = stuck_cells(fill_missing(data, weights > 0))
        weights[:, stuck] = 0

    bad = int(np.sum(weights == 0))
    if bad == weights.size:
        raise InputError("No ray is usable: all are NaN, or not above the dark. Check --intensity.")
    if bad:
        settings.notes["unusable"] = f"{bad} rays"
        warn(
            f"{bad} of {weights.size} rays are unusable (NaN, infinite, dead, saturated, or not "
            "above the dark). They get zero weight, and are filled in from their neighbours."
        )
        data = fill_missing(data, weights > 0)
    if not settings.get("emission") and settings.get("correct_air", True):
        data = _without_air(data, settings, 0 if intensity else _NOTABLE_OFFSET)
    if settings.get("remove_rings"):
        data = remove_rings(data)
    return data, weights


def _without_air(data: Array, settings: Settings, least: float) -> Array:
    sinogram = _middle_rows(data)
    offsets = air_offsets(sinogram)
    if offsets is None:
        return data
    is_small = np.sqrt(np.mean(offsets**2)) < least * np.ptp(sinogram)
    if is_small and "correct_air" not in settings.given:
        return data
    text = f"{offsets.min():.3g}" + (f" to {offsets.max():.3g}" if np.ptp(offsets) else "")
    settings.notes["air"] = (
        f"{text} is subtracted (found from the borders; --no-correct-air overrides)"
    )
    return data - offsets.astype(np.float32).reshape(-1, *[1] * (data.ndim - 1))


def middle_sinogram(data: Array) -> Array:
    """The sinogram on which the guesses are tested. It is always level in air."""
    return level_in_air(_middle_rows(data))


def _middle_rows(data: Array) -> Array:
    """The mean of the middle tenth of the rows, or of all rows if the object is not there."""
    if data.ndim == 2:
        return data
    skip = max(min(int(0.45 * data.shape[2]), (data.shape[2] - _FEWEST_ROWS) // 2), 0)
    middle = data[..., skip : data.shape[2] - skip].mean(axis=2)
    whole = data[..., :: 1 + data.shape[2] // 32].mean(axis=2)
    return middle if middle.std(axis=1).mean() > 0.5 * whole.std(axis=1).mean() else whole


def _logarithm(data: Array, recording: Recording, settings: Settings) -> tuple[Array, Array]:
    """Line integrals and weights from intensities. Without flat frames, the borders give the air."""
    dark = np.float32(0) if recording.dark is None else recording.dark
    flat = air_level(data) if recording.flat is None else recording.flat
    integrals, weights = take_log(data, np.asarray(flat, np.float32), np.asarray(dark, np.float32))
    if recording.flat is None and not sees_air(_middle_rows(integrals)):
        warn(
            "No border of the detector is level, so the object may be wider than the detector. The "
            "level of air is then too low, and so are the values. Give it with --flat."
        )
    if recording.data.dtype.kind in "iu":
        saturated = data >= np.iinfo(recording.data.dtype).max
        weights[saturated] = 0
    air = "the flat frames" if recording.flat is not None else f"the borders, {flat:.5g}"
    settings.note("intensity", f"intensities, with air from {air}", guess="found", label="values")
    return integrals, weights
