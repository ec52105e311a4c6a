"""How an image meets the eye: which way up, and in which grey window."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import finite, one_of

CT_WINDOWS = {
    "brain": (0, 80),
    "soft tissue": (-160, 240),
    "lung": (-1350, 150),
    "bone": (-500, 1300),
}


def grey_window(images: Sequence[Array], window: Any = None) -> tuple[float, float]:
    """The given limits, or ones that hold all but the most extreme 0.1 % at each end."""
    if isinstance(window, str):
        window = CT_WINDOWS[one_of(window, "window", CT_WINDOWS)]
    if window is not None:
        if np.shape(window) != (2,) or finite(window[0], "window") >= finite(window[1], "window"):
            raise InputError(f"window must be (low, high) with low < high, not {window!r}.")
        return float(window[0]), float(window[1])
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    if values.size == 0:
        return 0.0, 1.0
    low, high = np.percentile(values, [0.1, 99.9])
    if high - low <= 0.02 * np.ptp(values):  # the picture is in those few values
        low, high = values.min(), values.max()
    return float(low), float(high if high > low else low + (abs(low) or 1))
