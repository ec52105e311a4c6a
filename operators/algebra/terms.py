"""Take an objective apart: into the terms of its sum, and each term into a functional and its input."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple, TypeVar

import odl
from odl.functionals import functional as nodes

from odlrecon.operators.algebra.base import ArrayFunctional, is_ours
from odlrecon.operators.algebra.expressions import apply, as_sum, factors_of, require_functional
from odlrecon.operators.algebra.formulas import formula
from odlrecon.operators.algebra.unknowns import Component
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import array_of, layout
from odlrecon.operators.support.types import Array, Functional, Operator

Term = TypeVar("Term")


def summands(f: Functional) -> list[Functional]:
    """List the functionals that add up to ``f``. None of them contains a sum."""
    if isinstance(f, nodes.FunctionalSum):
        return summands(f.left) + summands(f.right)
    if isinstance(f, nodes.FunctionalLeftScalarMult):
        return [f.scalar * part for part in summands(f.functional)]
    if isinstance(f, nodes.FunctionalTranslation):
        return [part.translated(f.translation) for part in summands(f.functional)]
    if isinstance(f, odl.functionals.SeparableSum):
        return summands(as_sum(f))
    factors = factors_of(f)
    if factors is not None:
        return [part @ factors[1] for part in summands(factors[0])]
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


class Peeled(NamedTuple):
    """A summand, written as ``factor * leaf(op(x) + shift)`` with a linear op.

    None stands for the identity, and for no shift.
    """

    leaf: Functional
    factor: float = 1.0
    op: Operator | None = None
    shift: Array | None = None

    def input_for(self, x: Array) -> Array:
        """What the leaf is applied to. It may be ``x`` itself."""
        mapped = x if self.op is None else apply(self.op, x)
        return mapped if self.shift is None else mapped + self.shift

    def after(self, op: Operator | None, shift: Array | None = None) -> Peeled:
        """This term, applied to ``op(x) + shift``."""
        new_shift = self.shift if shift is None else self.input_for(shift)
        return self._replace(op=composed(self.op, op), shift=new_shift)


def peeled(f: Functional) -> Peeled:
    """Take the scalings, shifts and linear operators off one summand."""
    if isinstance(f, nodes.FunctionalLeftScalarMult):
        inner = peeled(f.functional)
        return inner._replace(factor=f.scalar * inner.factor)
    if isinstance(f, nodes.FunctionalTranslation):
        return peeled(f.functional).after(None, -array_of(f.translation))
    factors = factors_of(f)
    if factors is None or not _is_affine(factors[1]):
        return Peeled(f)
    outer, op = factors
    if op.is_linear:
        return peeled(outer).after(op)
    shift = apply(op, layout(op.domain).full(0))
    return peeled(outer).after(op.derivative(op.domain.zero()), shift)


def _is_affine(op: Operator) -> bool:
    if op.is_linear or isinstance(op, odl.ConstantOperator):
        return True
    if isinstance(op, odl.OperatorVectorSum):
        return _is_affine(op.operator)
    if isinstance(op, odl.OperatorSum):
        return _is_affine(op.left) and _is_affine(op.right)
    parts = op.operators if isinstance(op, odl.BroadcastOperator) else factors_of(op)
    return parts is not None and all(map(_is_affine, parts))


def composed(outer: Operator | None, inner: Operator | None) -> Operator | None:
    """``outer @ inner``, without the work that has no effect. None stands for the identity."""
    if outer is None or isinstance(outer, odl.IdentityOperator):
        return None if isinstance(inner, odl.IdentityOperator) else inner
    if inner is None or isinstance(inner, odl.IdentityOperator):
        return outer
    if isinstance(inner, odl.BroadcastOperator):
        if isinstance(outer, Component):
            return composed(None, inner.operators[outer.index])
        if isinstance(outer, odl.OperatorComp):
            return composed(outer.left, composed(outer.right, inner))
    return outer @ inner


def term_names(objective: Functional) -> list[str]:
    """A name for each summand: the name of its class, with a number if that name is taken."""
    names: list[str] = []
    seen: Counter[str] = Counter()
    for part in summands(objective):
        name = getattr(_innermost(part), "_name", type(_innermost(part)).__name__)
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} {seen[name]}")
    return names


def _innermost(f: Functional) -> Functional:
    if isinstance(f, nodes.FunctionalLeftScalarMult | nodes.FunctionalTranslation):
        return _innermost(f.functional)
    factors = factors_of(f)
    return f if factors is None else _innermost(factors[0])


def has_bare_corner(term: Functional) -> bool:
    """Whether a summand is one of our pieces on which a gradient step would get stuck."""
    leaf = _innermost(term)
    return is_ours(leaf, ArrayFunctional) and not leaf.suits_gradient_solvers


def require_gradients(objective: Functional, solver: str) -> None:
    """Refuse an objective with one of our pieces that a gradient solver would get stuck on."""
    require_functional(objective, "objective")
    for part in summands(objective):
        if has_bare_corner(part):
            cure = ", or smooth it with eps=" if hasattr(_innermost(part), "eps") else ""
            raise InputError(
                f"{solver} needs a smooth objective, and {formula(part)} has no gradient at its "
                f"corners. Use pdhg or admm{cure}."
            )


def with_leaves(f: Functional, change: Callable[[Functional], Functional]) -> Functional:
    """The same expression, with ``change(leaf)`` in the place of each functional in it."""
    if isinstance(f, nodes.FunctionalSum):
        return with_leaves(f.left, change) + with_leaves(f.right, change)
    if isinstance(f, nodes.FunctionalLeftScalarMult):
        return f.scalar * with_leaves(f.functional, change)
    if isinstance(f, nodes.FunctionalTranslation):
        return with_leaves(f.functional, change).translated(f.translation)
    factors = factors_of(f)
    return change(f) if factors is None else with_leaves(factors[0], change) @ factors[1]
