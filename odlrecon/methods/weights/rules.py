"""Search for a weight by one of the named rules."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import odl

from odlrecon.methods.defaults.solver import choose_solver
from odlrecon.methods.options import Solver, for_a_trial, require_options_of
from odlrecon.methods.weights.classical import Curve, discrepancy, expected_misfit, gcv, l_curve
from odlrecon.methods.weights.held_out import held_out
from odlrecon.methods.weights.trials import DataTerms, Trials
from odlrecon.operators.algebra.expressions import value_of
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.functionals.fits.transmission_likelihood import TransmissionLikelihood
from odlrecon.operators.support.errors import InputError, collecting
from odlrecon.operators.support.layouts import is_plain, natural
from odlrecon.operators.support.types import Array, ArrayLike, Functional, Seed
from odlrecon.operators.support.validation import one_of
from odlrecon.solvers.lbfgs import lbfgs
from odlrecon.solvers.pdhg import pdhg
from odlrecon.solvers.result import Result

_RULES = {
    "heldout": "held-out",
    "heldoutviews": "held-out",
    "discrepancy": "discrepancy",
    "lcurve": "l-curve",
    "gcv": "gcv",
}
_FOR_A_CURVATURE = 0.03  # times the trials' tol. The solver's error would make false corners.
_TRIAL_TOL = {pdhg: 1e-3, lbfgs: 1e-4}


def rule_named(name: object, argument: str, *others: str) -> str:
    """The rule's usual spelling. ``others`` are the other values that the argument may have."""
    rule = _RULES.get(re.sub("[^a-z]", "", str(name).lower()))
    return rule or one_of(name, argument, dict.fromkeys([*others, *_RULES.values()]))


def search(
    rule: str,
    data: DataTerms,
    penalty: Functional,
    start: Array,
    solver: Solver | None,
    options: dict[str, Any],
    staged: Callable[[Solver], Solver],
    noise: float | None = None,
    seed: Seed = 0,
) -> Curve:
    """Solve with about eight weights, each from the image of the nearest weight so far.

    ``staged`` wraps the solver, for a penalty that is not convex.
    """
    if not data.terms:
        raise InputError(
            "To choose a weight, data must hold a DataTerm, such as LeastSquares, that overrides "
            "none of ODL's methods. The data term comes first, and the penalty second."
        )
    options = for_a_trial(options)
    if solver is None:
        solver = choose_solver(data.objective() + penalty, options)
        if rule != "held-out" and solver.func is lbfgs:  # those rules need an exact misfit
            options.setdefault("stop_at_noise", False)
        if solver.func in _TRIAL_TOL:
            options.setdefault(
                "tol", (_FOR_A_CURVATURE if rule == "l-curve" else 1) * _TRIAL_TOL[solver.func]
            )

    require_options_of(solver, options)

    def solve(objective: Functional, start: ArrayLike) -> Result:
        with collecting():  # the solve with the chosen weight repeats any warning that matters
            return staged(solver)(objective, start, **options)

    sigmas = [_noise_of(term, noise) for _, term in data.terms]
    # Begin at the weight at which a rough image's penalty is as large as its misfit.
    size = abs(value_of(penalty, start))
    misfit = max(data.misfit(natural(penalty.domain, start)), expected_misfit(data, sigmas))
    first = misfit / size if misfit > 0 and 0 < size < math.inf else 1.0
    trials = Trials(data, penalty, solve, natural(penalty.domain, start))
    rng = np.random.default_rng(seed)
    return {
        "held-out": lambda: held_out(trials, first, rng),
        "discrepancy": lambda: discrepancy(trials, first, sigmas),
        "l-curve": lambda: l_curve(trials, first),
        "gcv": lambda: gcv(trials, first, rng),
    }[rule]()


def _noise_of(term: DataTerm, given: float | None) -> float:
    """The noise of a term, in the unit of its standard residual."""
    if isinstance(term, PoissonLikelihood | TransmissionLikelihood):
        return 1.0
    if given is not None:
        return given
    space = term.operator.range
    if term.scan is None and not (isinstance(space, odl.DiscretizedSpace) and is_plain(space)):
        return 0.0  # neighbours in such data say nothing about the noise
    return term.noise.overall
