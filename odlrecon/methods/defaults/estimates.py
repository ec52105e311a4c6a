"""The first images and scales that `prepare` works out from the data, each once and when needed."""

from __future__ import annotations

import copy
import math
from functools import cached_property, partial, reduce
from operator import add

import numpy as np

from odlrecon.methods.defaults.stages import is_non_convex
from odlrecon.methods.defaults.starts import as_squares, smooth_start
from odlrecon.methods.weights.matching import matching_weight
from odlrecon.methods.weights.trials import DataTerms
from odlrecon.methods.weights.tv_weight import default_eps, tv_weight
from odlrecon.operators.algebra.expressions import apply, evaluate
from odlrecon.operators.algebra.terms import has_bare_corner, peeled, summands, with_leaves
from odlrecon.operators.functionals.fits.diagnostics import matter_outside
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.layouts import is_plain, layout
from odlrecon.operators.support.types import Array, ArrayLike, Functional, Operator
from odlrecon.operators.support.typical import typical_value
from odlrecon.solvers.loop import start_image
from odlrecon.solvers.parts.projected_lbfgs import few_iterations
from odlrecon.solvers.parts.svrg import rough_solve
from odlrecon.solvers.pdhg import few_pdhg_steps
from odlrecon.solvers.result import Result

_EARLY_STOP = 20  # iterations, where that is the only regularization
_TV_ITERATIONS = 60
# A non-convex penalty hardly blurs, and lets through any noise that passes for an edge.
_FOR_NON_CONVEX = 1.6


class Estimates:
    """What is estimated from ``data``. A ``first`` image takes the place of the FBP.

    Most of it comes from `tv` on the closest least squares, which needs real data and one real image.
    """

    def __init__(self, data: Functional, box: Box, first: Array | None) -> None:
        self.data = data
        self.box = box
        self._first = first
        self.terms = DataTerms.of(data)
        operators = [term.operator for _, term in self.terms.terms]
        self.is_linear = all(A.is_linear for A in operators)
        self.has_tv = bool(operators) and all(
            is_plain(A.domain) and is_plain(A.range) for A in operators
        )

    def near(self, x0: ArrayLike | None) -> Estimates:
        """A model with no FBP, such as a nonlinear one, is first fitted from the user's start."""
        if x0 is None or (self.has_tv and self.is_linear):
            return self
        return Estimates(self.data, self.box, start_image(self.data.domain, x0))

    @cached_property
    def _fitted(self) -> Array:
        """A few iterations on the data alone."""
        fit = DataTerms(self.terms.terms, None).objective() if self.terms.terms else self.data
        start = start_image(fit.domain, None) if self._first is None else self._first
        has_corners = any(map(has_bare_corner, summands(fit)))
        if self._first is None or has_corners:
            start = few_pdhg_steps(fit, self.box, start, 1)
        return start if has_corners else few_iterations(fit, self.box, start, _EARLY_STOP)

    @cached_property
    def squares(self) -> list[LeastSquares]:
        return as_squares(self.terms.terms, None if self.is_linear else self._fitted)

    @cached_property
    def start(self) -> Array:
        """It may lie outside the bounds."""
        if not (self.has_tv and self.is_linear):
            return self._fitted
        if self._first is not None:
            return self._first
        starts = list(map(smooth_start, self.squares))
        return starts[0] if len(starts) == 1 else min(starts, key=reduce(add, self.squares))

    @cached_property
    def eps(self) -> float:
        return default_eps(self.start)

    def usable(self, image: Array) -> Array:
        """The image within the bounds. For emission counts it is positive too."""
        if any(isinstance(term, PoissonLikelihood) for _, term in self.terms.terms):
            image = np.maximum(image, 0.01 * typical_value(image))
        return self.box.clip(image)

    def typical(self, op: Operator | None) -> float:
        """The object's typical value, in the unit of an operator's output."""
        return (typical_value(self.start) or 1.0) * self._gain(op)

    def _gain(self, op: Operator | None) -> float:
        if op is None:
            return 1.0
        noise = np.random.default_rng(0).choice([-1, 1], layout(op.domain).shape)
        output = apply(op, noise.astype(self.start.dtype))
        return math.sqrt(dot(output, output) / output.size)

    def rounded(self, penalty: Functional) -> tuple[Functional, dict[str, object]]:
        """The penalty with an ``eps`` in each piece that leaves it open, and the report of that."""
        report: dict[str, object] = {}

        def with_eps(op: Operator | None, piece: Functional) -> Functional:
            if getattr(piece, "eps", 0) is None and self.has_tv and self.eps > 0:
                piece = copy.copy(piece)
                piece.eps = self.eps * self._gain(op) ** 2
            if getattr(piece, "eps", None) is not None:
                report["eps"] = piece.eps
            return piece

        parts = [
            with_leaves(part, partial(with_eps, peeled(part).op)) for part in summands(penalty)
        ]
        return reduce(add, parts), report

    @cached_property
    def _pilot(self) -> tuple[float, Functional, Array]:
        """The automatic weight of TV, that TV, and the rough image that the weight came from."""
        weight, pilot = tv_weight(self.squares, self.start, self.box)
        return weight, TotalVariation(self.data.domain, eps=self.eps), pilot

    def weight_for(self, penalty: Functional) -> tuple[float, Array]:
        """The automatic weight, and an image to go on from."""
        weight, image = matching_weight(
            penalty, *self._pilot, self.squares, self.terms.terms, self.box
        )
        return weight * (_FOR_NON_CONVEX if is_non_convex(penalty) else 1), image

    def tv_image(self) -> tuple[Array, Array]:
        """About the image of `tv`, and minus the data's gradient in its free pixels."""
        if not self.has_tv:
            return self._fitted, -self.box.free(self._fitted, evaluate(self.data, self._fitted)[1])
        weight, TV, pilot = self._pilot
        objective = reduce(add, self.squares) + weight * TV
        image = rough_solve(objective, self.box, pilot, _TV_ITERATIONS)
        # At the minimiser the two gradients cancel. The penalty's is less sensitive to stopping early.
        return image, weight * evaluate(TV, image)[1]

    def warn_of_matter_outside(self, result: Result) -> None:
        """A solver cannot judge that for a nonlinear model, but the linearised model can."""
        if (
            self.has_tv
            and not self.is_linear
            and any(matter_outside(term, result.image) for term in self.squares)
        ):
            warn(
                "The data show matter outside the image grid, which makes the image too bright. A "
                "nonlinear model cannot be enclosed, so give it a grid that holds the whole object."
            )
