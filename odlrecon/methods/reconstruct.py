"""The one road from a data term and a penalty to an image. Every method that minimises takes it."""

from __future__ import annotations

from functools import reduce
from operator import add
from typing import Any

import numpy as np

from odlrecon.methods.defaults.estimates import Estimates
from odlrecon.methods.defaults.outside import Outside, inside_grid
from odlrecon.methods.defaults.solver import choose_solver
from odlrecon.methods.defaults.stages import in_stages, is_non_convex
from odlrecon.methods.defaults.starts import mapped_prior
from odlrecon.methods.options import (
    NONNEGATIVE,
    Solver,
    Weight,
    reporting,
    require_known_options,
    require_options_of,
)
from odlrecon.methods.weights.classical import Curve
from odlrecon.methods.weights.fidelity import solve_to_fidelity
from odlrecon.methods.weights.rules import rule_named, search
from odlrecon.operators.algebra.expressions import require_functional
from odlrecon.operators.algebra.formulas import formula
from odlrecon.operators.algebra.terms import peeled, summands
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.functionals.fits.recognition import as_data_term
from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import is_plain, natural
from odlrecon.operators.support.types import Array, ArrayLike, Bounds, Functional, Image
from odlrecon.operators.support.validation import positive
from odlrecon.operators.tomography.view_subsets import holds_projector
from odlrecon.preprocessing.bad_views import without_blank_views
from odlrecon.solvers.lbfgs import lbfgs
from odlrecon.solvers.loop import start_image
from odlrecon.solvers.result import Result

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
    `pdhg` if a term has corners, `mlem` for emission counts with no penalty, and `ordered_subsets`
    for counts with `RelativeDifference`, or with a smooth penalty and ``n_subsets``.

    Parameters
    ----------
    data : Functional
        A `DataTerm` such as `LeastSquares`, or ``f @ (A - y)`` for a sum f over the rays. It may
        be a sum of these. Any other terms in it, such as constraints, keep their weights.
    penalty : Functional, optional
        Any penalty, smooth or not. A piece with ``eps=None``, such as `TotalVariation` by default,
        gets the square of 0.3 % of the object's typical value. One whose ``potential`` is not convex
        is reached from the convex solution in stages, unless you give ``x0``.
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
            term, outside = inside_grid(_on_written_views(term), bounds, enclose)
            part = term if factor == 1 else factor * term
            found = found if outside.start is None else outside
        parts.append(part)
    return Prepared(reduce(add, parts), bounds, *found)


def _on_written_views(term: DataTerm) -> DataTerm:
    if term.is_enclosed or term.scan is None:
        return term
    weights = without_blank_views(term.data, term.scan.weights)
    if weights is None or weights is term.scan.weights:
        return term
    return term.restated(weights=(weights > 0).astype(term.data.dtype))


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
        self._estimates = Estimates(data, Box(data.domain, bounds), start)

    @property
    def start(self) -> Image:
        """A first image within the bounds. For a scan it is a smooth FBP."""
        return natural(self.data.domain, self._estimates.usable(self._estimates.start))

    @property
    def eps(self) -> float:
        """What rounds off the corner of TV: the square of 0.3 % of the object's typical value."""
        return self._estimates.eps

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
            start = mapped_prior(self._estimates.squares, start)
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
        if not self._estimates.has_tv:
            return self.solve(penalty).parameters["weight"]
        self._require_penalty(penalty, "auto")
        return self._estimates.weight_for(self._estimates.rounded(penalty)[0])[0]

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
        estimates = self._estimates.near(x0)
        has_stages = x0 is None and penalty is not None and is_non_convex(penalty)

        def staged(solver: Solver) -> Solver:
            return in_stages(solver, estimates.typical) if has_stages else solver

        terms, space = estimates.terms, self.data.domain
        if estimates.box.lower.any() or np.isfinite(estimates.box.upper).any():  # not the default
            options["bounds"] = self.bounds

        # 1. The weight, and the image that its search leaves.
        chosen: dict[str, object] = {}
        curve = reached = None
        if penalty is None:
            if weight != "auto" or fidelity is not None:
                raise InputError("A weight or a fidelity needs a penalty. Give one.")
            weight = 0.0
        else:
            self._require_penalty(penalty, weight)
            penalty, chosen = estimates.rounded(penalty)
            if not isinstance(weight, str):
                weight = positive(weight, "weight", or_zero=True)
            elif weight == "auto" and estimates.has_tv:
                weight, reached = estimates.weight_for(penalty)
            else:
                rule = "held-out" if weight == "auto" else rule_named(weight, "weight", "auto")
                if fidelity is not None and weight != "auto":
                    raise InputError("A rule and a fidelity each set the weight. Give only one.")
                start = estimates.usable(estimates.start if x0 is None else start_image(space, x0))
                curve = search(rule, terms, penalty, start, solver, options, staged, **of_rule)
                weight, x0, chosen["rule"] = curve.weight, None, rule
                # That image may be the answer already, and the solver would then say it is stuck.
                reached = 0.99 * array_in(space, curve.start, "The image")

        # 2. The solver.
        def objective(weight: float) -> Functional:
            return self.data if penalty is None else self.data + weight * penalty

        if solver is None:
            solver = choose_solver(objective(weight), options)
            if x0 is not None and solver.func is lbfgs:
                options.setdefault("tol", _WARM_TOL)
        require_options_of(solver, options)
        if x0 is None:
            x0 = natural(space, estimates.usable(estimates.start if reached is None else reached))

        # 3. One solve, or as many as reach the fidelity.
        def solve(weight: float, start: ArrayLike) -> Result:
            result = staged(solver)(objective(weight), start, **options)
            return reporting(result, weight=weight, fidelity=terms.fidelity(result))

        result = (
            solve(weight, x0)
            if fidelity is None
            else solve_to_fidelity(solve, weight, x0, fidelity)
        )
        estimates.warn_of_matter_outside(result)
        return reporting(result, **chosen, enclosing_shape=self.enclosing_shape), curve

    def _require_penalty(self, penalty: Functional, weight: Weight) -> None:
        require_functional(penalty, "penalty")
        if penalty.domain != self.data.domain:
            raise InputError("data and penalty must be on the same space. Build both on A.domain.")
        if isinstance(weight, str) and any(
            getattr(peeled(f).leaf, "bounded", None) for f in summands(penalty)
        ):
            raise InputError("A constraint has no weight. Add it to data, and give a penalty.")

    def __repr__(self) -> str:
        return f"Prepared({formula(self.data)}, enclosing_shape={self.enclosing_shape})"
