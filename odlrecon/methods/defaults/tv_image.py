"""A rough, regularized image for any data term."""

from __future__ import annotations

import math
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from odlrecon.methods.defaults.starts import smooth_start
from odlrecon.methods.defaults.tv_weight import automatic_weight, default_eps
from odlrecon.methods.options import quick_lbfgs
from odlrecon.operators.algebra.expressions import apply, evaluate, linearised
from odlrecon.operators.algebra.terms import split
from odlrecon.operators.functionals.fits.data_terms import as_any_data_term
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.fits.scan_term import ScanTerm
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.support.arrays import reciprocal
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import quietly
from odlrecon.operators.support.layouts import is_plain, layout, natural
from odlrecon.operators.support.types import Array, Bounds, Functional
from odlrecon.solvers.loop import start_image
from odlrecon.solvers.parts.corrected_subsets import suits_rounds
from odlrecon.solvers.parts.projected_lbfgs import few_iterations

_ITERATIONS = 60
_EARLY_STOP = 20  # iterations, where that is the only regularization


def tv_image(
    data: Functional, bounds: Bounds, x0: Array | None, enclosed: Array | None
) -> tuple[Array, Array]:
    """The image that `tv` would give, roughly, and minus the data term's gradient in its free pixels.

    A likelihood is taken as weighted least squares, and a nonlinear model as linear near ``x0``.
    ``enclosed`` is a first image of an object that exceeds the grid.
    """
    space = data.domain
    box = Box(space, bounds)
    terms = split(data, as_any_data_term)[0]
    terms = [(factor, term) for factor, term in terms if term._measured()[0].any()]
    if not (terms and is_plain(space)):
        image = few_iterations(data, box, box.clip(start_image(space, x0)), _EARLY_STOP)
        gradient = evaluate(data, image)[1]
        return image, -box.free(image, gradient)
    near = layout(space).full(0)
    if not all(term.operator.is_linear for _, term in terms):
        near = few_iterations(data, box, box.clip(start_image(space, x0)), _EARLY_STOP)
    squares = _merged([_as_squares(factor, term, near) for factor, term in terms])
    fit = reduce(add, squares)
    with quietly():
        start = min(map(smooth_start, squares), key=fit) if enclosed is None else enclosed
        weights, pilots = zip(
            *(automatic_weight(each, start, bounds) for each in squares), strict=True
        )
        weight = math.hypot(*weights)  # the terms' errors are independent
        pilot = min(pilots, key=fit)
        TV = TotalVariation(space, eps=default_eps(start))
        n_iter = None if suits_rounds(fit) else _ITERATIONS
        options: dict[str, Any] = {"n_iter": n_iter, "bounds": bounds, "progress": False}
        image = quick_lbfgs(fit + weight * TV, pilot, **options).image
    # At the minimiser the two gradients cancel. The penalty's is less sensitive to stopping early.
    return image, weight * evaluate(TV, image)[1]


def _as_squares(factor: float, term: ScanTerm, near: Array) -> LeastSquares:
    A = term.operator
    measured = term._measured()[0]
    if not A.is_linear:
        output, A = linearised(A, near)
        measured = measured - output + apply(A, near)
    squares = LeastSquares(A, natural(A.range, measured))
    squares.weights = term._precision()
    return squares._restated(A, None, factor)


def _merged(squares: list[LeastSquares]) -> list[LeastSquares]:
    """One term for each operator, with the same sum up to a constant."""
    groups: dict[int, list[LeastSquares]] = {}
    for term in squares:
        groups.setdefault(id(term.operator), []).append(term)
    merged = []
    for first, *others in groups.values():
        if others:
            pairs = [(term._fit_curvature(term.data), term.data) for term in (first, *others)]
            weights = np.zeros_like(first.data) + sum(w for w, _ in pairs)
            first.data = sum(w * y for w, y in pairs) * reciprocal(weights, 0)
            first.weights = weights
        merged.append(first)
    return merged
