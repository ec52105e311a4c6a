"""Turn recorded values into data and weights: take the logarithm, and fill in unusable rays."""

from __future__ import annotations

import numpy as np

from odlrecon.files.recording import Recording
from odlrecon.files.settings import Settings
from odlrecon.operators.functionals.fits.poisson_likelihood import checked_counts
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array
from odlrecon.preprocessing.bad_cells import fill_missing, remove_rings, stuck_cells
from odlrecon.preprocessing.readings import air_level, looks_like_intensity, take_log


def corrected(data: Array, recording: Recording, settings: Settings) -> tuple[Array, Array]:
    """The data with unusable rays filled in, and their weights."""
    intensity = settings.get("intensity", None if recording.flat is None else True)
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
                "The borders are brighter than the middle, so the data are read as intensities. "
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
    if settings.get("remove_rings"):
        data = remove_rings(data)
    return data, weights


def _logarithm(data: Array, recording: Recording, settings: Settings) -> tuple[Array, Array]:
    """Line integrals and weights from intensities. Without flat frames, the borders give the air."""
    dark = np.float32(0) if recording.dark is None else recording.dark
    flat = air_level(data) if recording.flat is None else recording.flat
    integrals, weights = take_log(data, np.asarray(flat, np.float32), np.asarray(dark, np.float32))
    if recording.data.dtype.kind in "iu":
        saturated = data >= np.iinfo(recording.data.dtype).max
        weights[saturated] = 0
    air = "the flat frames" if recording.flat is not None else f"the borders, {flat:.5g}"
    settings.note("intensity", f"intensities, with air from {air}", label="values")
    return integrals, weights
