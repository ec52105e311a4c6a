"""The scanner of the SPIR study, and its baselines."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Literal, TypeAlias

import numpy as np

import odlrecon as orc
from odlrecon.operators.support.types import Array, ArrayLike, Space
from odlrecon.phantoms.shapes import Phantom
from odlrecon.studies.report import turn
from odlrecon.studies.runs import best_weight, each_run

LOW, HIGH = 47, 61  # keV
PHOTONS = 2e5  # gives about 30 HU of noise in the prior, as in the paper's PICCS images
VIEWS = (50, 20, 10)

Make: TypeAlias = Callable[[int], Phantom]
"""Gives a phantom at an energy."""


class Scanner:
    """The paper's scanner, or one with ``coarseness`` times fewer pixels, cells and full views."""

    def __init__(self, coarseness: int = 1) -> None:
        self.coarseness = coarseness
        self.space = orc.image_space((512 // coarseness,) * 2, 0.5 * coarseness)
        self.full_views = 655 // coarseness
        self.water = orc.materials.attenuation("water", LOW)

    def scan(self, phantom: Phantom, views: int, run: int = 0) -> tuple[orc.Projector, Array]:
        n = self.coarseness
        geometry = orc.fan_beam(
            turn(views, run=run), 1024 // n, 0.388 * n, source_origin=1000, source_detector=1500
        )
        A = orc.Projector(self.space, geometry)
        exact = orc.simulate.line_integrals(A, phantom)
        seed = np.random.default_rng([run, views, int(exact.sum())])  # differs between energies
        return A, orc.simulate.transmission(exact, PHOTONS * n, seed=seed)

    def full_scan(self, phantom: Phantom, run: int = 0) -> orc.Result:
        return orc.fbp(*self.scan(phantom, self.full_views, run), filter="hamming")

    def hu(self, image: ArrayLike) -> Array:
        return orc.to_hu(image, self.water)


def at_best_weight(
    method: Callable[[int, float | Literal["auto"]], orc.Result],
    error: Callable[[orc.Result], float],
    n_runs: int = 1,
) -> list[orc.Result]:
    """``method(run, weight)`` for each run, at the weight with the least error in the first runs."""
    automatic = method(0, "auto")
    first = automatic.parameters["weight"]

    @cache
    def solved(weight: float, run: int) -> orc.Result:
        return automatic if (weight, run) == (first, 0) else method(run, weight)

    best = best_weight(
        lambda weight: sum(map(error, each_run(partial(solved, weight), n_runs))), first
    )
    return each_run(partial(solved, best))


def around(space: Space, centre: Sequence[float], half: Sequence[float]) -> tuple[slice, ...]:
    """The pixels within ``half`` of the one nearest to ``centre``."""
    middle = [
        int(np.argmin(abs(x - c))) for x, c in zip(space.grid.coord_vectors, centre, strict=True)
    ]
    reach = (np.array(half) / space.cell_sides).astype(int)
    return tuple(slice(m - r, m + r + 1) for m, r in zip(middle, reach, strict=True))
