"""The one place where a solver is chosen for an objective."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from odlrecon.operators.algebra.splitting.blocks import has_proximal
from odlrecon.operators.algebra.splitting.problem import has_corner
from odlrecon.operators.algebra.terms import has_bare_corner, peeled, split, summands
from odlrecon.operators.functionals.fits.recognition import as_any_data_term, as_likelihood
from odlrecon.operators.support.types import Functional
from odlrecon.operators.tomography.view_subsets import splits_cheaply
from odlrecon.solvers.lbfgs import lbfgs
from odlrecon.solvers.mlem import mlem
from odlrecon.solvers.ordered_subsets import ordered_subsets
from odlrecon.solvers.parts.svrg import suits_svrg
from odlrecon.solvers.pdhg import pdhg
from odlrecon.solvers.result import Result

_EM_ITERATIONS = 500
_EM_TOL = 1e-4
_OF_LBFGS = {"subsets", "stop_at_noise", "memory", "variant"}
_OF_SUBSETS = {"n_subsets", "momentum", "refresh"}


def choose_solver(
    objective: Functional, options: Mapping[str, Any], *, in_passes: bool = False
) -> partial[Result]:
    """The fastest solver that suits the terms. Call it with the objective, a start and the options.

    An option that only one solver has asks for that solver. The options for stopping never do.
    ``in_passes`` prefers 20 passes of ordered subsets on a scan that is too small for SVRG.
    """
    has_own_bounds = "bounds" in options  # None is a choice here, and elsewhere the default
    options = {name: value for name, value in options.items() if value is not None}
    parts = summands(objective)
    terms = split(objective, as_any_data_term)[0]
    is_linear = all(term.operator.is_linear for _, term in terms)
    corners = list(filter(needs_proximal if is_linear else has_bare_corner, parts))
    likelihoods, rest = split(objective, as_likelihood)
    if likelihoods and not has_own_bounds:
        if rest is None:
            return partial(mlem)  # which stops early, in the place of a penalty
        # Both of these keep the image positive, and so stay off a corner at zero.
        if all(map(_is_smooth_if_positive, corners)):
            has_views = all(splits_cheaply(term.operator) for _, term in likelihoods)
            is_relative = has_views and any(map(_is_smooth_if_positive, parts))
            prefers_subsets = is_relative and not _OF_LBFGS & options.keys()
            if "n_inner" not in options and (prefers_subsets or _OF_SUBSETS & options.keys()):
                return partial(ordered_subsets, n_iter=_EM_ITERATIONS, tol=_EM_TOL)
            if corners or "n_inner" in options:
                return partial(mlem, n_iter=_EM_ITERATIONS, tol=_EM_TOL)
    if corners:
        return partial(pdhg)
    has_svrg = options.get("subsets") is not False and suits_svrg(
        objective, if_faster=not options.get("subsets")
    )
    if _OF_SUBSETS & options.keys() or (in_passes and not (has_svrg or _OF_LBFGS & options.keys())):
        return partial(ordered_subsets)
    return partial(quick_lbfgs, stop_at_noise=has_svrg and "tol" not in options)


quick_lbfgs = partial(lbfgs, variant="projected", tol=5e-5)
"""L-BFGS with the settings that suit an image."""


def _is_smooth_if_positive(part: Functional) -> bool:
    return getattr(peeled(part).leaf, "is_smooth_if_positive", False)


def needs_proximal(part: Functional) -> bool:
    """Whether a summand has a corner that no ``eps`` rounds off, and a solver can use it exactly."""
    leaf = peeled(part).leaf
    is_sharp = has_corner(leaf) and getattr(leaf, "eps", 0) == 0
    return has_bare_corner(part) or (is_sharp and has_proximal(leaf))
