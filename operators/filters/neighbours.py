"""The pairs of neighbouring pixels: 4 directions in a plane, and 13 in a volume."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from odlrecon.operators.algebra.base import LinearArrayOperator
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.types import Array, Space

Offset: TypeAlias = tuple[int, ...]


class Pairs(NamedTuple):
    """The pairs of pixels (j, j − offset) in one direction."""

    here: tuple[slice, ...]
    there: tuple[slice, ...]
    distance: float


def neighbour_offsets(ndim: int) -> list[Offset]:
    """Of two opposite offsets, this has the one whose first nonzero step is positive."""
    return [offset for offset in itertools.product((-1, 0, 1), repeat=ndim) if offset > (0,) * ndim]


def opposite(offset: Offset) -> Offset:
    return tuple(-step for step in offset)


def pairs_along(offset: Offset, shape: tuple[int, ...]) -> Pairs:
    here, there = (
        tuple(
            slice(max(step, 0), size + min(step, 0)) for step, size in zip(end, shape, strict=True)
        )
        for end in (offset, opposite(offset))
    )
    return Pairs(here, there, float(np.linalg.norm(offset)))


class PairCombination(LinearArrayOperator):
    """``(xⱼ + sign · xⱼ₋ₗ) / |l|`` for each offset l. It is zero where the neighbour is outside."""

    def __init__(self, space: Space, offsets: Iterable[Offset], sign: float) -> None:
        self.pairs = [pairs_along(offset, space.shape) for offset in offsets]
        self.sign = sign
        super().__init__(space, space ** len(self.pairs))

    def _apply(self, x: Array) -> Array:
        result = np.zeros((len(self.pairs), *x.shape), x.dtype)
        for component, (here, there, distance) in zip(result, self.pairs, strict=True):
            component[here] = (x[here] + self.sign * x[there]) / distance
        return result

    def _apply_transpose(self, y: Array) -> Array:
        result = np.zeros(y.shape[1:], y.dtype)
        for component, (here, there, distance) in zip(y, self.pairs, strict=True):
            pull = component[here] / distance
            result[here] += pull
            result[there] += self.sign * pull
        return result

    def placed(self, values: Iterable[Array | float]) -> Array:
        """An array in the range, from the values of the pairs in each direction."""
        result = layout(self.range).full(0)
        for component, pairs, value in zip(result, self.pairs, values, strict=True):
            component[pairs.here] = value
        return result
