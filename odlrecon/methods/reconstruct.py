"""The one road from a data term and a penalty to an image. Every method that minimises takes it."""

from __future__ import annotations

import copy
import math
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from odlrecon.methods.defaults.outside import Outside, inside_grid
from odlrecon.methods.defaults.solver import choose_solver
from odlrecon.methods.defaults.starts import as_squares, mapped_prior, smooth_start
from odlrecon.methods.options import (
    NONNEGATIVE,
    Weight,
    reporting,
    require_known_options,
    require_options_of,
)
from odlrecon.methods.weights.classical import Curve
from odlrecon.methods.weights.fidelity import solve_to_fidelity
from odlrecon.methods.weights.matching import matching_weight
from odlrecon.methods.weights.rules import rule_named, search
from odlrecon.methods.weights.trials import DataTerms
from odlrecon.methods.weights.tv_weight import default_eps, tv_weight
from odlrecon.operators.algebra.expressions import evaluate, require_functional
from odlrecon.operators.algebra.formulas import formula
from odlrecon.operators.algebra.terms import has_bare_corner, peeled, summands, with_leaves
from odlrecon.operators.functionals.fits.diagnostics import matter_outside
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.functionals.fits.recognition import as_data_term
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.layouts import is_plain, natural
from odlrecon.operators.support.types import Array, ArrayLike, Bounds, Functional, Image
from odlrecon.operators.support.typical import typical_value
from odlrecon.operators.support.validation import positive
from odlrecon.operators.tomography.view_subsets import holds_projector
from odlrecon.solvers.lbfgs import lbfgs
from odlrecon.solvers.loop import start_image
from odlrecon.solvers.parts.projected_lbfgs import few_iterations
from odlrecon.solvers.parts.svrg import rough_solve
from odlrecon.solvers.pdhg import few_pdhg_steps
from odlrecon.solvers.result import Result

_EARLY_STOP = 20  # iterations, where that is the only regularization
_TV_ITERATIONS = 60
_WARM_TOL = 2e-5  # a given start, such as a noise sample's, is often close to its solution


def reconstruct(
    data: Functional,
    penalty: Functional | None = None,
    weight: Weight = "auto",
    *,
    enclose: bool = True,
    bounds: Bounds = NONNEGATIVE,
    **options: Any,
) -> Result:
    """Minimise ``data + weight * penalty``, and choose all that is not given.

    It allows for matter outside the grid, and finds a start, a weight and the solver. It is short
    for ``prepare(data).solve(penalty, weight)``. The solver is `lbfgs` for a smooth objective,
    `pdhg` if a term has corners, and `mlem` for emission counts with no penalty.

    Parameters
    ----------
    data : Functional
        A `DataTerm` such as `LeastSquares`, or ``f @ (A - y)`` for a sum f over the rays. It may
        be a sum of these. Any other terms in it, such as constraints, keep their weights.
    penalty : Functional, optional
        Any penalty, smooth or not. A piece with ``eps=None``, such as `TotalVariation` by default,
        gets the square of 0.3 % of the object's typical value.
    weight : float or str, default "auto"
        The factor on the penalty. "auto" aims at the least RMSE, and takes less time than the
        solve. The name of a rule of `choose_weight`, such as "held-out", searches by that rule.
    enclose : bool, default True
        Whether to allow for matter outside the grid, where the data show some. It is reconstructed
        roughly on a larger grid, and its projection is added to the model.
    bounds : (lower, upper) or None, default (0, None)
        Limits on each pixel. Each limit is a number, an image or None.
    **options
        ``x0`` is a first image. ``solver`` is another solver, such as `gp_bb`. ``fidelity`` is a
        value of the weighted ``‖Ax − y‖`` to reach, for which the weight is tuned. All others go
        to the solver: ``n_iter``, ``tol``, ``callback``, ``metrics``, ``progress`` and its own.

    Returns
    -------
    Result
        The image. Its ``parameters`` hold the ``weight``, the ``fidelity`` and any ``eps``. If the
        object exceeds the grid, ``enclosing_shape`` is the size of a grid that holds it.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(30) / 9.6, 64, 1))
    >>> y = orc.simulate.line_integrals(A, orc.phantoms.disc(25, value=0.02))  # wider than the grid
    >>> result = orc.reconstruct(orc.LeastSquares(A, y), orc.Roughness(A.domain, orc.Huber(0.001)))
    >>> round(float(result.image.mean()), 3)
    0.02
    """
    require_known_options(reconstruct, options)
    return prepare(data, enclose=enclose, bounds=bounds).solve(penalty, weight, **options)


def prepare(data: Functional, *, enclose: bool = True, bounds: Bounds = NONNEGATIVE) -> Prepared:
    """Do the work that depends on the data alone, once for many solves or for a solver of your own.

    Parameters
    ----------
    data : Functional
        One or more data terms, as in `reconstruct`.
    enclose : bool, default True
        Whether to allow for matter outside the grid, where the data show some.
    bounds : (lower, upper) or None, default (0, None)
        Limits on each pixel. Each limit is a number, an image or None.

    Returns
    -------
    Prepared
        It has the ``.data`` term to minimise, a ``.start``, and ``.solve(penalty, weight)``.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(30) / 9.6, 64, 1))
    >>> y = orc.simulate.line_integrals(A, orc.phantoms.disc(25, value=0.02))
    >>> prepared = orc.prepare(orc.LeastSquares(A, y))
    >>> round(float(orc.lbfgs(prepared.data, prepared.start, n_iter=5).image.mean()), 3)
    0.02
    """
    if isinstance(data, Prepared):
        raise InputError("These data are prepared already. Call their .solve(penalty, weight).")
    require_functional(data, "data")
    Box(data.domain, bounds)  # refuses bad bounds before any work
    parts = []
    found = Outside()
    for part in summands(data):
        factor, term = (as_data_term(part) if is_plain(data.domain) else None) or (1, None)
        if term is not None and holds_projector(term.operator):
            term, outside = inside_grid(term, bounds, enclose)
            part = term if factor == 1 else factor * term
            found = found if outside.start is None else outside
        parts.append(part)
    return Prepared(reduce(add, parts), bounds, *found)


class Prepared:
    """Data that are ready to be solved, from `prepare`. Each estimate is made once, when it is needed.

    Attributes
    ----------
    data : Functional
        The data terms, whose model includes the matter outside the grid.
    bounds : (lower, upper) or None
        The limits on each pixel.
    enclosing_shape : tuple of int or None
        The size of a grid that holds the whole object, or None if the given grid does.

    Examples
    --------
    >>> data = orc.LeastSquares(odl.IdentityOperator(orc.image_space((4,))), [1, 1, 5, 5])
    >>> prepared = orc.prepare(data)
    >>> TV = orc.TotalVariation(data.domain, eps=0)
    >>> [float(prepared.solve(TV, weight, tol=1e-6).image[0].round(1)) for weight in (1, 2)]
    [1.5, 2.0]
    """

    def __init__(
        self,
        data: Functional,
        bounds: Bounds,
        start: Array | None,
        enclosing_shape: tuple[int, ...] | None,
    ) -> None:
        self.data = data
        self.bounds = bounds
        self.enclosing_shape = enclosing_shape
        self._given_start = start
        self._box = Box(data.domain, bounds)
        self._terms = DataTerms.of(data)
        self._is_linear = all(term.operator.is_linear for _, term in self._terms.terms)
        self._has_tv = bool(self._terms.terms) and all(
            is_plain(term.domain) and is_plain(term.operator.range) for _, term in self._terms.terms
        )

    @property
    def start(self) -> Image:
        """A first image within the bounds. For a scan it is a smooth FBP."""
        return natural(self.data.domain, self._usable(self._start))

    @property
    def eps(self) -> float:
        """What rounds off the corner of TV: the square of 0.3 % of the object's typical value."""
        return default_eps(self._start)

    def starting_from(self, image: ArrayLike, *, fit_values: bool = False) -> Prepared:
        """Give the same data with another start, from which ``eps`` and the weight are then set.

        Parameters
        ----------
        image : array-like
            The start.
        fit_values : bool, default False
            Whether to change its grey values by the curve that fits the data best. That suits a
            prior image in another unit, or from another energy.

        Returns
        -------
        Prepared
            The new preparation.
        """
        start = array_in(self.data.domain, image, "The start")
        if fit_values:
            start = mapped_prior(self._squares, start)
        return Prepared(self.data, self.bounds, start, self.enclosing_shape)

    def weight_for(self, penalty: Functional) -> float:
        """Give the weight that "auto" stands for.

        Parameters
        ----------
        penalty : Functional
            Any penalty.

        Returns
        -------
        float
            The factor on the penalty.
        """
        if not self._has_tv:
            return self.solve(penalty).parameters["weight"]
        return self._automatic(self._rounded(penalty)[0])[0]

    def solve(
        self, penalty: Functional | None = None, weight: Weight = "auto", **options: Any
    ) -> Result:
        """Minimise ``data + weight * penalty``.

        Parameters
        ----------
        penalty : Functional, optional
            Any penalty.
        weight : float or str, default "auto"
            A number, "auto", or a rule of `choose_weight`.
        **options
            Those of `reconstruct`, but for ``bounds`` and ``enclose``, which `prepare` takes.

        Returns
        -------
        Result
            As from `reconstruct`.
        """
        if {"bounds", "enclose"} & options.keys():
            raise InputError("The preparation depends on bounds and enclose. Give them to prepare.")
        require_known_options(self.solve, options)
        return self._solve(penalty, weight, options)[0]

    def _solve(
        self, penalty: Functional | None, weight: Weight, options: dict[str, Any], **of_rule: Any
    ) -> tuple[Result, Curve | None]:
        """The result, and the scores if the weight names a rule."""
        options = {name: value for name, value in options.items() if value is not None}
        x0, solver, fidelity = (options.pop(name, None) for name in ("x0", "solver", "fidelity"))
        if self._box.lower.any() or np.isfinite(self._box.upper).any():  # not the default
            options["bounds"] = self.bounds
        self = self._near(x0)

        # 1. The weight, and the image that its search leaves.
        chosen: dict[str, object] = {}
        curve = reached = None
        if penalty is None:
            if weight != "auto" or fidelity is not None:
                raise InputError("A weight or a fidelity needs a penalty. Give one.")
            weight = 0.0
        else:
            penalty, chosen = self._rounded(penalty)
            if not isinstance(weight, str):
                weight = positive(weight, "weight", or_zero=True)
            elif weight == "auto" and self._has_tv:
                weight, reached = self._automatic(penalty)
            else:
                if fidelity is not None and weight != "auto":
                    raise InputError("A rule and a fidelity each set the weight. Give only one.")
                chosen["rule"] = rule = rule_named(
                    weight.replace("auto", "held-out"), "weight", "auto"
                )
                start = self._usable(self._start) if x0 is None else start_image(penalty.domain, x0)
                curve = search(
                    rule, self._terms, _weighable(penalty), start, solver, options, **of_rule
                )
                # That image may be the answer already, and the solver would then say it is stuck.
                weight, x0 = curve.weight, None
                reached = 0.99 * array_in(penalty.domain, curve.start, "The image")

        # 2. The solver.
        def objective(weight: float) -> Functional:
            return self.data if penalty is None else self.data + weight * penalty

        if solver is None:
            solver = choose_solver(objective(weight), options)
            if x0 is not None and solver.func is lbfgs:
                options.setdefault("tol", _WARM_TOL)
        require_options_of(solver, options)
        if x0 is None:
            x0 = natural(
                self.data.domain, self._usable(self._start if reached is None else reached)
            )

        # 3. One solve, or as many as reach the fidelity.
        def solve(weight: float, start: ArrayLike) -> Result:
            return solver(objective(weight), start, **options)

        if fidelity is None:
            result = solve(weight, x0)
            misfit = max(self._terms.misfit(result), 0)
            result = reporting(result, weight=weight, fidelity=math.sqrt(2 * misfit))
        else:
            result = solve_to_fidelity(solve, weight, x0, self._terms.misfit, fidelity)
        if not self._is_linear and self._has_tv:
            self._warn_of_matter_outside(array_in(result.space, result, "The image"))
        return reporting(result, **chosen, enclosing_shape=self.enclosing_shape), curve

    def _warn_of_matter_outside(self, image: Array) -> None:
        """A solver cannot judge that for a nonlinear model, but the linearised model can."""
        if any(matter_outside(term, image) for term in self._squares):
            warn(
                "The data show matter outside the image grid, which makes the image too bright. A "
                "nonlinear model cannot be enclosed, so give it a grid that holds the whole object."
            )

    def _rounded(self, penalty: Functional) -> tuple[Functional, dict[str, object]]:
        """The penalty with an ``eps`` in each piece that leaves it open, and the report of that."""
        require_functional(penalty, "penalty")
        if penalty.domain != self.data.domain:
            raise InputError("data and penalty must be on the same space. Build both on A.domain.")
        report: dict[str, object] = {}

        def rounded(piece: Functional) -> Functional:
            # Another space, such as that of one unknown among several, has a unit of its own.
            if getattr(piece, "eps", 0) is None and self._has_tv and self.eps > 0:
                piece = copy.copy(piece)
                piece.eps = self.eps
            if getattr(piece, "eps", None) is not None:
                report["eps"] = piece.eps
            return piece

        return with_leaves(penalty, rounded), report

    def _automatic(self, penalty: Functional) -> tuple[float, Array]:
        """The weight, and an image to go on from."""
        weight, TV, pilot = self._pilot
        terms = self._terms.terms
        return matching_weight(
            _weighable(penalty), weight, TV, self._squares, pilot, self._box, terms
        )

    def _usable(self, image: Array) -> Array:
        """The image within the bounds. For emission counts it is positive too."""
        if any(isinstance(term, PoissonLikelihood) for _, term in self._terms.terms):
            image = np.maximum(image, 0.01 * typical_value(image))
        return self._box.clip(image)

    @cached_property
    def _fitted(self) -> Array:
        """A few iterations on the data alone, for a model that has no FBP."""
        fit = DataTerms(self._terms.terms, None).objective() if self._terms.terms else self.data
        start = start_image(fit.domain, None) if self._given_start is None else self._given_start
        has_corners = any(map(has_bare_corner, summands(fit)))
        if self._given_start is None or has_corners:
            start = few_pdhg_steps(fit, self._box, start, 1)
        return start if has_corners else few_iterations(fit, self._box, start, _EARLY_STOP)

    @cached_property
    def _squares(self) -> list[LeastSquares]:
        return as_squares(self._terms.terms, self._box.lower if self._is_linear else self._fitted)

    @cached_property
    def _start(self) -> Array:
        if not (self._has_tv and self._is_linear):
            return self._fitted
        if self._given_start is not None:
            return self._given_start
        starts = list(map(smooth_start, self._squares))
        return starts[0] if len(starts) == 1 else min(starts, key=reduce(add, self._squares))

    @cached_property
    def _pilot(self) -> tuple[float, Functional, Array]:
        """The automatic weight of TV, that TV, and the rough image that the weight came from."""
        weight, pilot = tv_weight(self._squares, self._start, self._box)
        return weight, TotalVariation(self.data.domain, eps=self.eps), pilot

    def _near(self, x0: ArrayLike | None) -> Prepared:
        """A model with no FBP, such as a nonlinear one, is first fitted from the user's start."""
        return self if x0 is None or (self._has_tv and self._is_linear) else self.starting_from(x0)

    @property
    def tv_image(self) -> tuple[Array, Array]:
        """About the image of `tv`, and minus the data's gradient in its free pixels."""
        if not self._has_tv:
            return self._fitted, -self._box.free(self._fitted, evaluate(self.data, self._fitted)[1])
        weight, TV, pilot = self._pilot
        image = rough_solve(
            reduce(add, self._squares) + weight * TV, self._box, pilot, _TV_ITERATIONS
        )
        # At the minimiser the two gradients cancel. The penalty's is less sensitive to stopping early.
        return image, weight * evaluate(TV, image)[1]

    def __repr__(self) -> str:
        return f"Prepared({formula(self.data)}, enclosing_shape={self.enclosing_shape})"


def _weighable(penalty: Functional) -> Functional:
    if any(getattr(peeled(part).leaf, "bounded", None) for part in summands(penalty)):
        raise InputError("A constraint has no weight. Add it to data, and give a penalty.")
    return penalty
