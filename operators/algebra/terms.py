"""Split an objective into the terms of its sum, even if they are nested."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import TypeVar

import odl
from odl.functionals import functional as nodes

from odlrecon.operators.support.types import (
    Functional,
)

Term = TypeVar("Term")


def summands(f: Functional) -> list[Functional]:
    """List the functionals that add up to ``f``. None of them contains a sum."""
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


def split(
    f: Functional, convert: Callable[[Functional], Term | None]
) -> tuple[list[Term], Functional | None]:
    """Separate the summands of ``f`` that ``convert`` accepts from the others.

    It returns the converted summands, and the sum of the others. That sum is None if there are
    no others. ``convert`` rejects a summand by returning None.
    """
    terms = []
    others = []
    for part in summands(f):
        term = convert(part)
        if term is None:
            others.append(part)
        else:
            terms.append(term)
    rest = reduce(add, others) if others else None
    return terms, rest
