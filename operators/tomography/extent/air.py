"""What the borders of the detector read, which is air unless the object covers them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from odlrecon.operators.support.types import Array
from odlrecon.operators.tomography.extent.noise_level import find_noise, sigma_of

_BORDER = 1 / 40  # of the detector's width
_MOST_VIEWS = 100  # that are needed to show the noise
_FEWEST_COLUMNS = 5  # that show the noise
_LARGEST_OFFSET = 0.06  # of the peak. A border that reads more is in the object's shadow.


def borders(data: Array, least: int = 1) -> tuple[Array, Array]:
    """The outer columns on each side, the outermost first."""
    width = max(least, int(_BORDER * data.shape[1]))
    return data[:, :width], data[:, ::-1][:, :width]


class Air(NamedTuple):
    """The line integrals at the border that is closer to zero, beside the object's largest."""

    level: float
    noise: float
    peak: float

    @classmethod
    def of(cls, data: Array, usable: Array, peak: float) -> Air:
        columns = usable.any(axis=0).reshape(data.shape[1], -1).any(axis=1)
        data, usable = data[:, columns], usable[:, columns]
        sides = zip(borders(data), borders(usable), strict=True)
        levels = [float(np.median(values[used])) for values, used in sides]
        side = int(np.argmin(np.abs(levels)))
        values, used = (borders(each, _FEWEST_COLUMNS)[side] for each in (data, usable))
        noise = find_noise(values, used.astype(values.dtype)).overall
        if used.mean() < 0.6:  # few usable cells lie side by side, so take their spread
            noise = max(noise, sigma_of(values[used] - np.median(values[used])))
        return cls(levels[side], noise, peak)

    @property
    def largest_offset(self) -> float:
        """The most that air may read, through errors of the flat field."""
        return _LARGEST_OFFSET * self.peak

    @property
    def is_seen(self) -> bool:
        return abs(self.level) <= self.largest_offset


class Slope(NamedTuple):
    """How the first columns of a sinogram rise inwards. Air is level, whatever it reads.

    The unit is the depth of the object's shadow over half the detector's width.

    Attributes
    ----------
    mean, error : float
        The slope over all views, and its standard error.
    scatter, noise : float
        How much it varies from view to view, and how much noise would make it vary.
    """

    mean: float
    error: float
    scatter: float
    noise: float

    @classmethod
    def of(cls, sinogram: Array, width: int) -> Slope:
        """From the first ``width`` columns to the next as many."""
        views, columns = sinogram.shape
        unit = float(np.ptp(sinogram.mean(axis=0))) * width / (columns / 2) or 1e-300
        steps = sinogram[:, width : 2 * width].mean(axis=1) - sinogram[:, :width].mean(axis=1)
        noise = (
            find_noise(sinogram[:: 1 + views // _MOST_VIEWS, : max(2 * width, 8)]).overall
            * math.sqrt(2 / width)
            / unit
        )
        return cls(
            float(steps.mean()) / unit, noise / math.sqrt(views), float(steps.std()) / unit, noise
        )

    def may_be_level(self, steepest: float) -> bool:
        return (
            abs(self.mean) <= steepest + 3 * self.error and self.scatter < steepest + 2 * self.noise
        )
