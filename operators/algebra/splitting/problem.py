"""An objective in split form: ``Σ cᵢ fᵢ(Kᵢ x + bᵢ) + h(x)``, within bounds.

Each fᵢ has a cheap proximal, and h is what has only a gradient. A piece such as TGV minimises over
an unknown of its own. Then x is the image followed by those hidden unknowns.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
import odl

from odlrecon.operators.algebra.base import ArrayFunctional, is_ours
from odlrecon.operators.algebra.expressions import evaluate, value_of
from odlrecon.operators.algebra.formulas import formula
from odlrecon.operators.algebra.norms import stored_lipschitz
from odlrecon.operators.algebra.splitting.blocks import (
    Block,
    Constraint,
    Term,
    has_gradient,
    has_proximal,
)
from odlrecon.operators.algebra.terms import Peeled, has_bare_corner, peeled, summands
from odlrecon.operators.algebra.unknowns import Component
from odlrecon.operators.support.arrays import dot, norm
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import joined, layout
from odlrecon.operators.support.linear_systems import conjugate_gradients, largest_eigenvalue
from odlrecon.operators.support.types import Array, Functional, Space

_Value = TypeVar("_Value")

_NORM_STEPS = 30
_NORM_TOL = 2e-3
_ROUGH_STEPS = 4
_FOLLOW_EVERY = 10


class SplitProblem:
    """The split form of an objective.

    Parameters
    ----------
    objective : Functional
    box : Box
        The bounds on the image.
    by_gradient : callable, optional
        Says of a functional whether to use its gradient, although it has a proximal.
    dtype : dtype, optional
        The precision to work in. The default is that of the objective's space.
    """

    def __init__(
        self,
        objective: Functional,
        box: Box,
        by_gradient: Callable[[Functional], bool] = lambda leaf: False,
        dtype: type[np.floating] | None = None,
    ) -> None:
        self.image_space = objective.domain
        self._by_gradient = by_gradient
        self._image_layout = layout(self.image_space)
        hidden = list(hidden_spaces(objective))
        self.space = odl.ProductSpace(self.image_space, *hidden) if hidden else self.image_space
        self.layout = layout(self.space)
        if dtype is not None:
            self.layout = self.layout._replace(dtype=np.dtype(dtype))
        self._image = Component(self.space, 0) if hidden else None
        self._next_hidden = itertools.count(1)
        self._calls = itertools.count()
        self._limits = [box.lower, box.upper]
        self._followers: list[tuple[Peeled, Block]] = []

        self.terms = [self._term(part) for part in summands(objective)]
        self.blocks = [block for term in self.terms for block in term.blocks]
        self.has_smooth = any(term.smooth for term in self.terms)
        self.box = self._box_with_hidden()

        # Unknowns can have very different units, so each has a step of its own.
        is_product = isinstance(self.image_space, odl.ProductSpace)
        spaces = [*(self.image_space.spaces if is_product else [self.image_space]), *hidden]
        ends = np.cumsum([0, *(layout(space).size for space in spaces)])
        self.unknowns = [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    def _term(self, part: Functional) -> Term:
        outer = peeled(part).after(self._image)
        bounded = getattr(outer.leaf, "bounded", None)
        if bounded is None:
            term = Term(formula(part))
            self._add(term, outer)
            return term
        if outer.factor < 0:
            raise InputError(f"The constraint {formula(outer.leaf)} cannot be subtracted. Add it.")
        constraint = Constraint(formula(part), bounded[1])
        self._add_all(constraint, bounded[0], outer._replace(factor=1.0))
        if constraint.smooth:
            raise InputError(
                f"at_most needs a convex functional with a proximal, and "
                f"{formula(constraint.smooth[0].leaf)} has none. Give it one, or add it as a penalty."
            )
        return constraint

    def _add_all(self, term: Term, expression: Functional, outer: Peeled) -> None:
        """Add the summands of an expression that stands in the place of ``outer.leaf``."""
        for part in summands(expression):
            inner = peeled(part).after(outer.op, outer.shift)
            self._add(term, inner._replace(factor=inner.factor * outer.factor))

    def _add(self, term: Term, part: Peeled) -> None:
        leaf = part.leaf
        if isinstance(leaf, odl.functionals.ConstantFunctional):
            term.constant += part.factor * complex(leaf.constant).real
            return
        if type(term) is Term and self._narrow_bounds(part):
            return
        wants_gradient = part.factor < 0 or (type(term) is Term and self._by_gradient(leaf))
        written = None
        if is_ours(leaf, ArrayFunctional) and (leaf.is_data_term or not wants_gradient):
            written = leaf._written_out(layout(leaf.domain).full(0))
        if written is not None:
            self._add_all(term, written, self._with_hidden(part))
            if leaf.follows_image:
                self._followers.append((part, term.blocks[-1]))
        elif has_proximal(leaf) and not wants_gradient:
            term.blocks.append(Block(part))
        elif has_bare_corner(leaf):
            raise InputError(
                f"{formula(leaf)} has corners, so it must have a positive weight and only linear "
                "operators inside it. Otherwise smooth it with eps=, and use lbfgs."
            )
        elif has_gradient(leaf) and (part.factor > 0 or not has_corner(leaf)):
            term.smooth.append(part)
        elif part.factor < 0:
            raise InputError(f"{formula(leaf)} has a negative weight, which makes it non-convex.")
        else:
            raise InputError(
                f"{formula(leaf)} has no working proximal and no gradient, so no solver can take "
                "it. Give it one, with functional(space, value, gradient, proximal=...). A non-smooth "
                "functional can be composed only with a linear operator."
            )

    def _with_hidden(self, part: Peeled) -> Peeled:
        """The same term, with the pair of its input and its hidden unknown as the input."""
        if part.leaf.hidden_space is None:
            return part
        hidden = Component(self.space, next(self._next_hidden))
        if part.op is self._image and part.shift is None and len(self.space) == 2:
            return part._replace(op=None)
        pair = odl.BroadcastOperator(part.op, hidden)
        if part.shift is None:
            return part._replace(op=pair)
        return part._replace(
            op=pair, shift=joined(pair.range, [part.shift, layout(hidden.range).full(0)])
        )

    def _narrow_bounds(self, part: Peeled) -> bool:
        """If the term is ODL's indicator of a box on the image, make it part of the bounds."""
        is_box = isinstance(part.leaf, odl.functionals.IndicatorBox)
        if not is_box or part.op is not self._image or part.shift is not None:
            return False
        box = Box(self.image_space, (part.leaf.lower, part.leaf.upper))
        lower, upper = self._limits
        self._limits = [np.maximum(lower, box.lower), np.minimum(upper, box.upper)]
        if np.any(self._limits[0] > self._limits[1]):
            raise InputError(
                "The IndicatorBox leaves no value within the bounds, which are (0, None) by "
                "default. Pass bounds=None."
            )
        return True

    def _box_with_hidden(self) -> Box:
        if self._image is None and all(len(limit) == 1 for limit in self._limits):
            limits = [limit.item() for limit in self._limits]
        else:
            limits = [np.full(self.layout.size, infinity) for infinity in (-np.inf, np.inf)]
            for limit, of_image in zip(limits, self._limits, strict=True):
                limit[: self._image_layout.size] = of_image
        return Box(odl.rn(self.layout.size, dtype=self.layout.dtype.name), tuple(limits))

    def image(self, x: Array) -> Array:
        """The image in ``x``, which shares its memory."""
        return x.ravel()[: self._image_layout.size].reshape(self._image_layout.shape)

    def with_image(self, image: Array | float) -> Array:
        """An x that holds this image. Its hidden unknowns are zero."""
        x = self.layout.full(0)
        self.image(x)[...] = image
        return x

    def follow(self, x: Array) -> None:
        """Update the blocks that depend on the image, such as TV with its default eps.

        Call it in each iteration. It does its work only now and then.
        """
        if next(self._calls) % _FOLLOW_EVERY:
            return
        for part, block in self._followers:
            leaf = peeled(part.leaf._written_out(part.input_for(x))).leaf
            block.term = block.term._replace(leaf=leaf)

    def by_term(self, values: Sequence[_Value]) -> list[list[_Value]]:
        """Group one value for each block by the terms."""
        remaining = iter(values)
        return [list(itertools.islice(remaining, len(term.blocks))) for term in self.terms]

    def inputs_for(self, x: Array) -> list[Array]:
        """Kᵢ x + bᵢ for each block."""
        return [block.input_for(x) for block in self.blocks]

    def transposed(self, duals: Sequence[Array]) -> Array:
        """Σ Kᵢᵀ yᵢ."""
        total = self.layout.full(0)
        for block, y in zip(self.blocks, duals, strict=True):
            total += block.transposed(y)
        return total

    def per_entry(self, values: Array) -> list[Array | float]:
        """The steps of each block's entries, from one number for each block."""
        return [
            float(value) * block.stiffness for value, block in zip(values, self.blocks, strict=True)
        ]

    def proximal(self, points: Sequence[Array], steps: Sequence[float | Array]) -> list[Array]:
        """The proximal of each block, at its own point and with its own step."""
        groups = zip(self.terms, self.by_term(points), self.by_term(steps), strict=True)
        return [z for term, at, step in groups for z in term.proximal(at, step)]

    def smooth(self, x: Array) -> tuple[Array, Array]:
        """The value of h in each term, and the gradient of h."""
        values = np.zeros(len(self.terms))
        gradient = np.zeros_like(x)
        for index, term in enumerate(self.terms):
            for part in term.smooth:
                value, partials = evaluate(part.leaf, part.input_for(x))
                values[index] += part.factor * value
                gradient += part.factor * Block(part).transposed(partials)
        return values, gradient

    def smooth_values(self, x: Array) -> Array:
        """The value of h in each term."""
        return np.array(
            [
                sum(part.factor * value_of(part.leaf, part.input_for(x)) for part in term.smooth)
                for term in self.terms
            ],
            float,
        )

    def sizes(self, x: Array) -> Array:
        """The norm of each unknown."""
        return np.array([norm(x.ravel()[unknown]) for unknown in self.unknowns])

    def spread(self, values: Array) -> Array | float:
        """An array like x, from one number for each unknown."""
        if len(values) == 1:
            return float(values[0])
        counts = [unknown.stop - unknown.start for unknown in self.unknowns]
        return np.repeat(values.astype(self.layout.dtype), counts).reshape(self.layout.shape)

    @cached_property
    def norms(self) -> Array:
        """The norm of Kᵢ, for each block (rows) on each unknown (columns)."""
        norms = np.zeros((len(self.blocks), len(self.unknowns)))
        for row, column in np.ndindex(norms.shape):
            norms[row, column] = self._norm(self.blocks[row], self.unknowns[column])
        return norms

    def _norm(self, block: Block, unknown: slice) -> float:
        x = self.layout.full(0)

        def normal(v: Array) -> Array:
            x.ravel()[unknown] = v
            return block.transposed(block.stiffness * block.forward(x)).ravel()[unknown]

        space = odl.rn(int(unknown.stop - unknown.start), dtype=self.layout.dtype.name)
        eigenvalue = largest_eigenvalue(normal, space, _NORM_STEPS, tol=_NORM_TOL, margin=1.02)
        return math.sqrt(eigenvalue) if eigenvalue > np.finfo(np.float32).tiny else 0.0

    def rough_fit(self, start: Array) -> Array:
        """A few steps of conjugate gradients from ``start`` towards the best input of the data terms.

        It has about the size of the solution, whatever the units and the weights of the terms.
        """
        smooth = [
            Block(part)
            for term in self.terms
            for part in term.smooth
            if is_ours(part.leaf, ArrayFunctional) and part.leaf.best_input is not None
        ]
        zero = self.layout.full(0)
        wanted = []
        for block in (*self.blocks, *smooth):
            size = np.sum(block.stiffness * np.square(block.target, dtype=np.float64))
            if size > 0:
                wanted.append((block, block.stiffness / float(size)))

        def normal(v: Array) -> Array:
            return sum((block.transposed(w * block.forward(v)) for block, w in wanted), zero)

        pulls = (
            block.transposed(w * (block.best_input - block.input_for(start)).astype(start.dtype))
            for block, w in wanted
        )
        pull = sum(pulls, zero)
        scale = self._balance(normal, pull)
        move = conjugate_gradients(
            lambda v: scale * normal(scale * v), scale * pull, tol=1e-4, n_iter=_ROUGH_STEPS
        )[0]
        return self.box.clip((start + scale * move).astype(start.dtype))

    def _balance(self, normal: Callable[[Array], Array], pull: Array) -> Array | float:
        """A factor for each unknown that gives all of them the same curvature along ``pull``."""
        if len(self.unknowns) == 1:
            return 1.0
        factors = np.zeros(len(self.unknowns))
        for index, size in enumerate(self.sizes(pull)):
            if size > 0:
                unit = pull / float(size) * self.spread(np.eye(len(factors))[index])
                factors[index] = (dot(unit, normal(unit)) or math.inf) ** -0.5
        return self.spread(factors)


def has_corner(f: Functional) -> bool:
    """Whether a functional is better used through its proximal than through its gradient."""
    if is_ours(f, ArrayFunctional):
        return f.has_corner
    is_smooth = math.isfinite(stored_lipschitz(f)) or isinstance(f, odl.functionals.KullbackLeibler)
    return has_proximal(f) and not (is_smooth and has_gradient(f))


def hidden_spaces(f: Functional) -> Iterator[Space]:
    for part in summands(f):
        leaf = peeled(part).leaf
        if is_ours(leaf, ArrayFunctional) and leaf.bounded is not None:
            yield from hidden_spaces(leaf.bounded[0])
        elif is_ours(leaf, ArrayFunctional) and leaf.hidden_space is not None:
            yield leaf.hidden_space
