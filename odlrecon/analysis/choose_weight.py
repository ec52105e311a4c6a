"""Choose the weight of any penalty from the data."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import odl

from odlrecon.analysis import weight_rules
from odlrecon.analysis.held_out import held_out
from odlrecon.analysis.weight_trials import DataTerms, Trials
from odlrecon.display.figures import display
from odlrecon.display.show import draw_one, pictures_of
from odlrecon.methods.options import NONNEGATIVE, Solver, quick_lbfgs, reporting
from odlrecon.operators.algebra.expressions import require_functional, value_of
from odlrecon.operators.algebra.splitting.problem import has_corner
from odlrecon.operators.algebra.terms import has_bare_corner, peeled, split, summands
from odlrecon.operators.functionals.fits.data_terms import as_any_data_term
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.fits.scan_term import ScanTerm
from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.errors import InputError, quietly
from odlrecon.operators.support.layouts import is_plain, natural
from odlrecon.operators.support.types import Array, ArrayLike, Bounds, Functional, Seed
from odlrecon.operators.support.validation import one_of, positive
from odlrecon.preprocessing.noise_level import noise_level
from odlrecon.solvers.pdhg import pdhg
from odlrecon.solvers.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RULES = {
    "heldout": "held-out",
    "heldoutviews": "held-out",
    "discrepancy": "discrepancy",
    "lcurve": "l-curve",
    "gcv": "gcv",
}
_ROUGH_ITERATIONS = 12
_FOR_A_CURVATURE = 0.03  # times the trials' tol. The solver's error would make false corners.
_TRIAL_TOL = {pdhg: 1e-3, quick_lbfgs: 1e-4}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WeightChoice:
    """What `choose_weight` found.

    Attributes
    ----------
    weight : float
        The chosen factor on the penalty.
    result : Result
        The reconstruction from all the data with that weight.
    rule : str
        The rule that chose it.
    weights : numpy.ndarray
        The weights that were tried, in rising order.
    scores : numpy.ndarray
        The rule's score for each of them.

    Examples
    --------
    >>> space = orc.image_space((200,))
    >>> y = (np.arange(200) > 80) + np.random.default_rng(0).normal(0, 0.1, 200)
    >>> data = orc.LeastSquares(odl.IdentityOperator(space), y)
    >>> choice = orc.choose_weight(data, orc.TotalVariation(space))
    >>> choice.rule, round(float(choice.result.image[100:].mean()), 1)
    ('held-out', 1.0)
    """

    weight: float
    result: Result
    rule: str
    weights: Array
    scores: Array
    _label: str

    def show(self) -> Figure:
        """Plot the score against the weight, beside the chosen image.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """

        def paint(figure: Figure) -> None:
            images = [image for image in pictures_of(self.result) if np.ndim(image) in (2, 3)]
            curve, *panels = figure.subplots(1, 1 + len(images), squeeze=False)[0]
            curve.semilogx(self.weights, self.scores, "o-")
            curve.axvline(self.weight, color="gray", linestyle="--")
            curve.set(xlabel="weight", ylabel=self._label, title=f"{self.rule}: {self.weight:.3g}")
            curve.tick_params(axis="x", which="minor", labelbottom=False)
            if self.scores.max() > 30 * self.scores.min() > 0:
                curve.set_yscale("log")
            for axes, image in zip(panels, images, strict=True):
                figure.colorbar(draw_one(axes, image), ax=axes, shrink=0.8)
            figure.set_size_inches(4 * (1 + len(images)), 3.2)

        return display(paint)

    def __repr__(self) -> str:
        return f"WeightChoice({self.weight:.4g}, by {self.rule}, from {len(self.weights)} weights)"


def choose_weight(
    data: Functional,
    penalty: Functional,
    *,
    rule: str = "held-out",
    noise: float | None = None,
    solver: Solver | None = None,
    seed: Seed = 0,
    **options: Any,
) -> WeightChoice:
    """Choose the weight in ``data + weight * penalty``, and reconstruct with it.

    It reconstructs with about eight weights, each from the image of the nearest weight so far. It
    needs no range of weights, and no true image.

    Parameters
    ----------
    data : Functional
        A `LeastSquares`, `PoissonLikelihood` or `TransmissionLikelihood`, or a sum of these. Any
        other terms in it keep their weights.
    penalty : Functional
        Any penalty that some solver takes, smooth or not.
    rule : {"held-out", "discrepancy", "l-curve", "gcv"}, default "held-out"
        "held-out" leaves out every fifth view, and takes the largest weight that predicts those
        views about as well as any.
        Of data that are not a scan, it leaves out a fifth of the entries. "discrepancy" makes the
        misfit as large as the noise, so the model must be that exact. "l-curve" takes the corner of
        the penalty against the misfit, which few views may not have. "gcv" is generalized
        cross-validation, which costs twice as much.
    noise : float, optional
        For `LeastSquares`: the standard deviation of the data, times the root of their weights. Only
        "discrepancy" depends on it. For a scan or an image, the default is `noise_level`. Counts
        have Poisson noise.
    solver : callable, optional
        Called as ``solver(objective, x0, **options)``. The default is `pdhg` if a term has corners,
        even rounded ones as TV has, and `lbfgs` otherwise. A nonlinear model gets `lbfgs` if it can.
    seed : int, Generator or None, default 0
        The seed for "gcv", and for the entries that "held-out" draws.
    **options
        Passed to the solver, such as ``bounds`` and ``n_iter``. A ``callback`` and ``metrics``
        apply only to the last reconstruction.

    Returns
    -------
    WeightChoice
        It has the ``.weight`` and the ``.result``, and ``.show()`` plots the scores.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(30) / 9.6, 48, 1))
    >>> truth = orc.phantoms.disc(9, value=0.05).image(A.domain)
    >>> y = orc.simulate.transmission(A @ truth, photons=1000, seed=0)
    >>> choice = orc.choose_weight(orc.LeastSquares(A, y), orc.TotalVariation(A.domain))
    >>> orc.metrics.rmse(choice.result, truth) < 0.5 * orc.metrics.rmse(orc.fbp(A, y), truth)
    True
    """
    require_functional(data, "data")
    require_functional(penalty, "penalty")
    if penalty.domain != data.domain:
        raise InputError("data and penalty must be on the same space. Build both on A.domain.")
    name = _RULES.get(re.sub("[^a-z]", "", str(rule).lower()))
    rule = name or one_of(rule, "rule", dict.fromkeys(_RULES.values()))
    terms = DataTerms(*split(data, _as_measurement))
    if not terms.terms:
        raise InputError(
            "data must hold a LeastSquares, a PoissonLikelihood or a TransmissionLikelihood. "
            "The data term comes first, and the penalty second."
        )
    leaves = [peeled(part).leaf for part in summands(data + penalty)]
    is_linear = all(term.operator.is_linear for _, term in terms.terms)
    needs_proximal = has_corner if is_linear else has_bare_corner
    chosen_solver = solver or (pdhg if any(map(needs_proximal, leaves)) else quick_lbfgs)
    if not callable(chosen_solver):
        raise InputError(f"solver must be a function, such as odlrecon.pdhg, not {solver!r}.")
    x0 = options.pop("x0", None)
    of_trials = {key: value for key, value in options.items() if key not in ("callback", "metrics")}
    if solver is None:
        exactness = _FOR_A_CURVATURE if rule == "l-curve" else 1
        if chosen_solver is quick_lbfgs and "tol" not in options and rule == "held-out":
            of_trials.setdefault("stop_at_noise", True)
        of_trials.setdefault("tol", exactness * _TRIAL_TOL[chosen_solver])

    def solve(objective: Functional, start: ArrayLike) -> Result:
        with quietly():
            return chosen_solver(objective, start, **of_trials)

    noise = None if noise is None else positive(noise, "noise")
    sigmas = [_noise_of(term, noise) for _, term in terms.terms]
    bounds = options.get("bounds", NONNEGATIVE)
    first, start = _first_weight(terms, penalty, sigmas, bounds, None if is_linear else x0)
    trials = Trials(terms, penalty, solve, start if x0 is None else x0)
    rng = np.random.default_rng(seed)
    curve = {
        "held-out": lambda: held_out(trials, first, rng),
        "discrepancy": lambda: weight_rules.discrepancy(trials, first, sigmas),
        "l-curve": lambda: weight_rules.l_curve(trials, first),
        "gcv": lambda: weight_rules.gcv(trials, first, rng),
    }[rule]()
    # This start may be the answer already, so move it a little, or the solver would say it is stuck.
    nearby = 0.99 * array_in(data.domain, curve.start, "The image")
    result = chosen_solver(data + curve.weight * penalty, natural(data.domain, nearby), **options)
    return WeightChoice(
        weight=curve.weight,
        result=reporting(result, weight=curve.weight, rule=rule),
        rule=rule,
        weights=np.array(list(curve.scores)),
        scores=np.array(list(curve.scores.values())),
        _label=curve.label,
    )


def _as_measurement(part: Functional) -> tuple[float, ScanTerm] | None:
    """The summand as a data term. A squared norm with no data in it is a penalty."""
    found = as_any_data_term(part)
    return found if found is not None and found[1]._measured()[0].any() else None


def _noise_of(term: ScanTerm, given: float | None) -> float:
    """The noise of a term, in the unit of its standard residual."""
    if not isinstance(term, LeastSquares):
        return 1.0
    if given is not None:
        return given
    scan = term._plain_scan() or term
    is_image = isinstance(term.operator.range, odl.DiscretizedSpace) and is_plain(
        term.operator.range
    )
    if scan is term and not is_image:
        return 0.0  # neighbours in such data say nothing about the noise
    try:
        return noise_level(scan.data, weights=scan.weights)
    except InputError:  # there are too few columns
        return 0.0


def _first_weight(
    data: DataTerms,
    penalty: Functional,
    noise: list[float],
    bounds: Bounds,
    guess: ArrayLike | None,
) -> tuple[float, Result]:
    """A rough image, and the weight at which its penalty is as large as its misfit."""
    plain = DataTerms(data.terms, None).objective()
    with quietly():
        if guess is None:
            guess = pdhg(plain, n_iter=1, bounds=bounds, progress=False)
        rough = quick_lbfgs(plain, guess, n_iter=_ROUGH_ITERATIONS, bounds=bounds, progress=False)
    size = abs(value_of(penalty, array_in(penalty.domain, rough, "The image")))
    if not math.isfinite(size) or any(
        getattr(peeled(part).leaf, "_bounded", None) for part in summands(penalty)
    ):
        raise InputError("A constraint has no weight. Add it to data, and give a penalty.")
    misfit = max(data.misfit(rough), weight_rules.expected_misfit(data, noise))
    return (misfit / size if misfit > 0 and size > 0 else 1.0), rough
