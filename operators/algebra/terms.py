"""Finding the data terms in a composed objective, however it is nested."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, TypeVar

import odl
from odl.functionals import functional as nodes

Term = TypeVar("Term")


def summands(f: Any) -> list[Any]:
    """Functionals that add up to ``f``, none of which holds a sum."""
    if isinstance(f, nodes.FunctionalSum):
        return summands(f.left) + summands(f.right)
    if isinstance(f, nodes.FunctionalLeftScalarMult):
        return [f.scalar * part for part in summands(f.functional)]
    if isinstance(f, nodes.FunctionalRightScalarMult):
        return summands(f.functional @ odl.ScalingOperator(f.domain, f.scalar))
    if isinstance(f, nodes.FunctionalComp):
        return [part @ f.right for part in summands(f.left)]
    if isinstance(f, nodes.FunctionalTranslation):
        return [part.translated(f.translation) for part in summands(f.functional)]
    return [f]


def split(f: Any, convert: Callable[[Any], Term | None]) -> tuple[list[Term], Any]:
    """The summands that ``convert`` accepts, converted, and the sum of the rest or None."""
    pairs = [(part, convert(part)) for part in summands(f)]
    rest = [part for part, term in pairs if term is None]
    return [term for _, term in pairs if term is not None], reduce(add, rest) if rest else None
