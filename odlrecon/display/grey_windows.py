"""Choose the grey window: the values that are shown as black and as white."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import finite, one_of

Window: TypeAlias = Sequence[float] | Array | str | None
"""The limits (low, high), the name of a CT window, or None to take the limits from the image."""

CT_WINDOWS = {
    "brain": (0, 80),
    "soft tissue": (-160, 240),
    "lung": (-1350, 150),
    "bone": (-500, 1300),
}
"""The limits of the usual CT windows, in HU."""

_PERCENTILES = (0.1, 99.9)
_LEAST_SHARE = 0.02  # of the whole range of values, that the percentiles must span


def grey_window(images: Sequence[Array], window: Window = None) -> tuple[float, float]:
    """The given limits, or limits that leave out the lowest and the highest 0.1 % of the values."""
    if isinstance(window, str):
        window = CT_WINDOWS[one_of(window, "window", CT_WINDOWS)]
    if window is not None:
        if np.shape(window) != (2,) or finite(window[0], "window") >= finite(window[1], "window"):
            raise InputError(f"window must be (low, high) with low < high, not {window!r}.")
        return float(window[0]), float(window[1])
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    if values.size == 0:
        return 0.0, 1.0
    low, high = np.percentile(values, _PERCENTILES)
    if high - low <= _LEAST_SHARE * np.ptp(values):  # the few extreme values are the object
        low, high = values.min(), values.max()
    if high <= low:  # a constant image
        high = low + (abs(low) or 1)
    return float(low), float(high)
