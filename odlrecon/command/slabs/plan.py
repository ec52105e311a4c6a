"""Cut a volume into slabs that each fit in a budget of memory."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from odlrecon.command.recipes import Needs
from odlrecon.files.survey import Survey
from odlrecon.operators.support.types import Space
from odlrecon.operators.tomography.extent.row_reach import RowReach, corner_radius
from odlrecon.operators.tomography.kernels.stack_kernels import GROUP

OVERLAP = 6
"""The slices on each side of a slab that get all their rays. The penalty couples them to it."""

_FEWEST_VIEWS = 8  # that FBP takes at a time
_IMAGE_SHARE = 0.35  # of FBP's budget, at most
_THINNEST = 2  # slices of an iterative method


class Slab(NamedTuple):
    """The work for some slices.

    Attributes
    ----------
    slices : range
        Those that are kept.
    grid : range
        Those that are reconstructed.
    rows : slice
        The rows of the geometry that are used.
    views : range
        The views of the file that are read.
    at_once : int
        How many of those are in memory at a time.
    memory : float
        The bytes that it needs.
    """

    slices: range
    grid: range
    rows: slice
    views: range
    at_once: int
    memory: float


class Plan:
    """The slabs of a volume. FBP is a sum over the views, so it can also take those in turns."""

    def __init__(self, survey: Survey, space: Space, needs: Needs, *, is_sum: bool) -> None:
        self._survey = survey
        self._space = space
        self._needs = needs
        self._is_sum = is_sum
        # An object inside the field leaves the grid's corners empty. FBP fills them all the same.
        radius = corner_radius(space, survey.geometry)
        self._reach = RowReach(survey.geometry, radius if is_sum else radius / math.sqrt(2))

    def slabs(self, slices: range, budget: float, thickest: int) -> Iterator[Slab]:
        """The slabs of these slices. Where none fits in the budget, a thin one exceeds it."""
        while slices:
            slab = self._largest(slices[:thickest], budget)
            yield slab
            slices = slices[len(slab.slices) :]

    def _largest(self, left: range, budget: float) -> Slab:
        def is_too_thick(count: int) -> bool:
            image = self._needs.voxel * math.prod(self._space.shape[:2]) * count
            crowds_views = self._is_sum and count > 1 and image > _IMAGE_SHARE * budget
            return crowds_views or self.slab(left[:count]).memory > budget

        count = bisect_left(range(1, len(left) + 1), True, key=is_too_thick)
        if not self._is_sum:
            if count < min(
                _THINNEST, len(left)
            ):  # then at least spend a fair share of the time well
                count = len(self.slab(left[:1]).grid) // 2 + 1
            return self.slab(left[:count])
        if GROUP < count < len(left):  # the kernels take that many slices at a time
            count -= count % GROUP
        least = self.slab(left[: count or GROUP])
        more = self.slab(least.slices, 2 * least.at_once).memory - least.memory
        views = least.at_once * (1 + max(budget - least.memory, 0) / (more or math.inf))
        turns = math.ceil(len(least.views) / int(views))
        return self.slab(least.slices, math.ceil(len(least.views) / turns))

    def slab(self, slices: range, at_once: int = _FEWEST_VIEWS) -> Slab:
        nx, ny, count = self._space.shape
        bottom, thickness = self._space.min_pt[2], self._space.cell_sides[2]
        overlap = 0 if self._is_sum else OVERLAP
        ends = np.clip([slices.start - overlap, slices.stop + overlap], 0, count)
        shadows = self._reach.rows(*(bottom + thickness * ends))
        seen = (shadows[:, 1] > 0) & (shadows[:, 0] < self._reach.count)  # on a helix, some views
        seen |= self._is_sum or not seen.any()
        rows = _covering(shadows[seen].min(), shadows[seen].max(), self._reach.count, self._is_sum)
        grid = slices
        if not self._is_sum:  # it holds all that those rays cross
            heights = (self._reach.heights(rows)[seen] - bottom) / thickness
            crossed = _covering(heights.min(), heights.max(), count, 0)
            grid = range(min(crossed.start, ends[0]), max(crossed.stop, ends[1]))
        numbers = self._survey.numbers
        in_file = np.flatnonzero(seen[numbers] & (numbers >= 0))
        views = range(in_file[0], in_file[-1] + 1)
        at_once = min(at_once, len(views)) if self._is_sum else len(views)
        columns = self._survey.geometry.det_partition.shape[0]
        height = rows.stop - rows.start
        if self._is_sum:  # FDK repeats the outer rows
            height = math.ceil(np.ptp(shadows)) + 2
        data = (at_once, columns, height + 2 * self._survey.margin)
        memory = self._needs.of((nx, ny, len(grid)), data)
        return Slab(slices, grid, rows, views, at_once, memory)


def _covering(low: float, high: float, count: int, margin: int) -> slice:
    """The cells that cover an interval, within ``count``. There is at least one."""
    start = min(max(math.floor(low + 1e-6) - margin, 0), count - 1)
    return slice(start, min(max(math.ceil(high - 1e-6) + margin, start + 1), count))
