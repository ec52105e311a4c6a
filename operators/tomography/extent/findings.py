"""The answers about one scan, each worked out once."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array, Geometry
from odlrecon.operators.tomography.extent.noise_level import Noise, find_noise
from odlrecon.operators.tomography.extent.shadow import Shadow, shadow
from odlrecon.operators.tomography.redundancy import Coverage
from odlrecon.operators.tomography.view_subsets import spread_views

_VIEWS = {2: 64, 3: 32}  # that are looked at, by the number of dimensions
_DEEP_CUT = 0.1  # of the largest line integral, as an RMS over the views. Less does no harm.


class Findings:
    """What the line integrals of a scan show. They may also be a sample of its views and rows."""

    def __init__(self, geometry: Geometry, data: Array, weights: Array | None = None) -> None:
        self.geometry = geometry
        self.data = data
        self.weights = weights

    @cached_property
    def noise(self) -> Noise:
        return find_noise(self.data, self.weights)

    @cached_property
    def views(self) -> Array:
        """Those that the shadow is judged from."""
        return spread_views(self.weights, len(self.data), _VIEWS[self.geometry.ndim])

    @cached_property
    def sample(self) -> tuple[Array, Array]:
        """The data of those views as ``(view, column, row)``, and which of their rays have weight."""
        data = np.atleast_3d(self.data[self.views])
        if self.weights is None:
            return data, np.ones(data.shape, bool)
        return data, np.atleast_3d(self.weights[self.views] > 0)

    @cached_property
    def shadow(self) -> Shadow:
        """That of the sample."""
        return shadow(*self.sample)

    @cached_property
    def cut_sides(self) -> tuple[bool, bool]:
        """Whether the object reaches beyond the detector's short side, and its long side."""
        matter, size, own_size = self.shadow
        usable = self.sample[1]
        depth = (matter * np.minimum(size, own_size)).mean(axis=2)
        ends = np.flatnonzero(usable.any(axis=(0, 2)))[[0, -1]]
        first, last = np.sqrt(np.mean(depth[:, ends] ** 2, axis=0)) > _DEEP_CUT * depth.max()
        return (first, last) if self.geometry.det_partition.mid_pt[0] > 0 else (last, first)

    @property
    def is_truncated(self) -> bool:
        """Whether the views lack a part of the object.

        On a full turn the detector's short side does not count, since opposite views cover it.
        """
        short, long = self.cut_sides
        return bool(long or (short and not Coverage.of(self.geometry.angles).closed))

    def warn_if_truncated(self) -> bool:
        """Warn if the views are truncated, and return whether they are."""
        if self.is_truncated:
            warn(
                "The projections are truncated: the object reaches beyond the detector. The image's "
                "level is then uncertain. FBP pads the views, and tv or pwls come closer."
            )
        return self.is_truncated
