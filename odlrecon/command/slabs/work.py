"""Reconstruct one slab, here or on a worker."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import odl

import odlrecon as orc
from odlrecon.command.recipes import METHODS, Needs
from odlrecon.command.record import plain_parameters
from odlrecon.command.scan_options import Grid
from odlrecon.command.slabs.plan import Plan, Slab
from odlrecon.files.stored.adapters import as_slice, runs
from odlrecon.files.survey import Survey
from odlrecon.methods.defaults.outside import WideObject
from odlrecon.methods.fbp import needs_padding
from odlrecon.operators.algebra.expressions import apply
from odlrecon.operators.support.errors import collecting
from odlrecon.operators.support.types import Array, Functional, Space
from odlrecon.operators.support.validation import require_memory
from odlrecon.operators.tomography.circular_scan import CircularScan
from odlrecon.operators.tomography.filtered_back_projection import PartialFBP, WholeJob
from odlrecon.operators.tomography.forward_model import PlainScan
from odlrecon.operators.tomography.kernels.rays import rays_of
from odlrecon.operators.tomography.projector import unchecked_projector
from odlrecon.operators.tomography.redundancy import ray_weights

WIDE_FACTOR = 2.5
"""How much more memory the voxels take if an object is wider than the grid."""

LESS_MEMORY = "Use --bin, --every, --rows, a smaller --size or a larger --pixel-size."

_OVERVIEW_PIXELS = 96
_SAMPLES = (1 / 6, 1 / 2, 5 / 6)  # where the sample slabs lie, as shares of the object's shadow
_SAMPLE_SLICES = 2


class Outcome(NamedTuple):
    """A finished slab, and the warnings that it gave."""

    result: orc.Result
    warnings: list[str]


@dataclass(frozen=True)
class Job:
    """All that the slabs share. It holds no data, so it is cheap to send to a worker."""

    survey: Survey
    space: Space
    method: str
    options: dict[str, Any]

    @property
    def needs(self) -> Needs:
        needs = METHODS[self.method].needs
        if self.options.get("design") == "directional":
            needs = needs._replace(voxel=needs.voxel + 160)  # up to three copies of its 13 kappas
        is_wide = isinstance(self.options.get("enclose"), WideObject)
        return needs._replace(voxel=WIDE_FACTOR * needs.voxel) if is_wide else needs

    def plan(self) -> Plan:
        return Plan(self.survey, self.space, self.needs, is_sum=self.method == "fbp")

    def with_outline(self) -> Job:
        """The same job, with one guess for all slabs at an object that is wider than the grid."""
        if self.method == "fbp" or self.options.get("enclose") is False:
            return self
        data, geometry = self.survey.overview()
        shape = np.minimum(self.space.shape, _OVERVIEW_PIXELS).tolist()
        coarse = odl.uniform_discr(self.space.min_pt, self.space.max_pt, shape, dtype="float32")
        outline = WideObject.of(PlainScan(unchecked_projector(coarse, geometry), data, None))
        return replace(self, options=self.options | {"enclose": outline or True})

    def choices(self) -> dict[str, Any]:
        """What the method would choose by itself, once for the whole volume."""
        if self.method == "fbp":
            pad = needs_padding(self._circle(), self.survey.geometry, self.survey.glimpse)
            return {"filter": self.options.get("filter", "ram-lak"), "pad": pad}
        names = METHODS[self.method].chooses
        if not names:
            return {}
        unsolved = replace(self, options=self.options | {"solver": _no_solver})
        samples = self._sample_slabs()
        require_memory(max(slab.memory for slab in samples), "Choosing the weight", LESS_MEMORY)
        found = [unsolved(slab).result.parameters for slab in samples]
        return {name: sorted(each[name] for each in found)[len(found) // 2] for name in names}

    def _sample_slabs(self) -> list[Slab]:
        shadow = np.cumsum(self.survey.strengths**2)
        places = np.searchsorted(shadow, np.multiply(_SAMPLES, shadow[-1])) / len(shadow)
        slices = range(self.space.shape[2])
        plan = self.plan()
        return [plan.slab(slices[int(place * len(slices)) :][:_SAMPLE_SLICES]) for place in places]

    def __call__(self, slab: Slab) -> Outcome:
        with collecting() as warnings:
            result = self._summed(slab) if self.method == "fbp" else self._iterated(slab)
        return Outcome(result, warnings)

    def _summed(self, slab: Slab) -> orc.Result:
        space = self._part_of_grid(slab.grid)
        weights = ray_weights(self._circle())
        read = self.survey.reader(slab.rows)

        def share_of(views: slice) -> Array:
            part = read(views)
            own = weights[part.views] * part.shares[:, None]
            whole = WholeJob(self.space.shape, self.survey.geometry.partition.shape, own)
            A = unchecked_projector(space, part.geometry)
            return apply(PartialFBP(A, whole, **self.options), part.data)

        image = np.zeros(space.shape, np.float32)
        for views in map(as_slice, runs(slab.views, slab.at_once)):
            if self.survey.numbers[views].max() >= 0:
                image += share_of(views)
        return orc.Result(image=image, space=space, parameters=self.options)

    def _iterated(self, slab: Slab) -> orc.Result:
        part = self.survey.reader(slab.rows)(as_slice(slab.views))
        scan = orc.Scan(data=part.data, weights=part.weights, geometry=part.geometry)
        options: dict[str, Any] = self.options | {"progress": False}
        if "prior" in options:
            options["prior"] = options["prior"][:, :, as_slice(slab.grid)]
        grid = Grid(None, None, self._part_of_grid(slab.grid))
        result = METHODS[self.method].run(scan, grid, **options)
        first = slab.slices.start - slab.grid.start
        return replace(
            result,
            image=result.image[..., first : first + len(slab.slices)].copy(),
            space=self._part_of_grid(slab.slices),
            parameters=plain_parameters(result),
        )

    def _circle(self) -> CircularScan:
        return CircularScan.of(rays_of(self.survey.geometry), self.survey.geometry)

    def _part_of_grid(self, slices: range) -> Space:
        low, high = self.space.min_pt.copy(), self.space.max_pt.copy()
        low[2], high[2] = low[2] + self.space.cell_sides[2] * np.array([slices.start, slices.stop])
        return odl.uniform_discr(low, high, (*self.space.shape[:2], len(slices)), dtype="float32")


def _no_solver(objective: Functional, x0: Array, **options: Any) -> orc.Result:
    """With this as its solver, a method only makes its choices and reports them."""
    return orc.Result(image=x0, space=objective.domain)
