"""The primal-dual hybrid gradient method."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from odlrecon.operators.algebra.splitting.gap import Iterate
from odlrecon.operators.algebra.splitting.primal_dual import PrimalDual
from odlrecon.operators.algebra.splitting.problem import SplitProblem
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.types import (
    Array,
    ArrayLike,
    Bounds,
    Callback,
    Functional,
    Metrics,
    Progress,
    Seed,
)
from odlrecon.operators.support.validation import whole
from odlrecon.solvers.parts.split_solve import solve_split
from odlrecon.solvers.parts.stochastic import SubsetProblem, stochastic_iterates
from odlrecon.solvers.result import Result


def pdhg(
    objective: Functional,
    x0: ArrayLike | None = None,
    *,
    n_iter: int = 5000,
    tol: float = 1e-4,
    n_subsets: int = 1,
    seed: Seed = 0,
    bounds: Bounds = (0, None),
    callback: Callback | None = None,
    metrics: Metrics | None = None,
    progress: Progress = "auto",
) -> Result:
    """Minimise a convex objective that need not be smooth (Chambolle and Pock 2011).

    The objective is split into terms ``fᵢ(Kᵢ x)``, in which each Kᵢ is linear and each fᵢ has a
    cheap proximal. Every term gets a dual variable yᵢ, and an iteration is::

        x′ ← clip(x − τ Σ Kᵢᵀ yᵢ)
        yᵢ ← prox of σᵢ fᵢ* at yᵢ + σᵢ Kᵢ (2x′ − x)

    So it costs one projection and one back-projection. The steps τ and σᵢ are chosen and adapted
    for each term and each unknown, whatever their units. A term that has only a gradient joins
    the first line (Condat 2013, J. Optim. Theory Appl. 158, 460).

    With ``n_subsets`` it is stochastic PDHG (Chambolle, Ehrhardt, Richtárik and Schönlieb 2018, SIAM
    J. Optim. 28, 2783). Each step projects one random subset of the views, and an iteration is
    ``n_subsets`` such steps. It reaches the same minimiser with far fewer projections. But each step
    applies the whole penalty, so it saves time only where the projections are the main cost.

    Parameters
    ----------
    objective : Functional
        Any sum of data terms, penalties and constraints, ours or ODL's. They may be scaled, shifted
        or composed with linear operators. Each needs a proximal or a gradient.
    x0 : array-like, optional
        The first image. The default is a rough fit to the data. It is clipped to the bounds.
    n_iter : int, default 5000
        The most iterations.
    tol : float, default 1e-4
        Stop when the gap is below this for five iterations in a row. The gap estimates how far the
        objective is above its minimum, as a share of how far it is above a perfect fit with no
        penalty. It is also at least the share by which a constraint is violated.
    n_subsets : int, default 1
        The number of subsets of the views. About 20 suit most scans. The history's objective and gap
        then use each subset's last projection. A gap below ``tol`` is always that of the image itself.
    seed : int, Generator or None, default 0
        The seed of the subsets' order. None gives a new order on each call.
    bounds : (lower, upper) or None, default (0, None)
        Limits on each pixel. Each limit is a number, an image or None.
    callback : callable, optional
        Called with each iterate, as an ODL element. It may raise StopIteration to stop.
    metrics : dict of callables, optional
        Functions of the image that each give a number. The history records them by their names.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one in a terminal or a notebook.

    Returns
    -------
    Result
        The last iterate, with the history and the reason for stopping.

    Examples
    --------
    >>> space = orc.image_space((4,))
    >>> data = orc.LeastSquares(odl.IdentityOperator(space), [1, 1, 5, 5])
    >>> orc.pdhg(data + orc.TotalVariation(space, eps=0), tol=1e-6).image.round(2).tolist()
    [1.5, 1.5, 4.5, 4.5]
    """
    solve = partial(
        solve_split,
        objective=objective,
        x0=x0,
        bounds=bounds,
        parameters={"solver": "pdhg", "n_subsets": whole(n_subsets, "n_subsets")},
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        metrics=metrics,
        progress=progress,
    )
    if n_subsets == 1:
        return solve(_iterates, split=SplitProblem)
    iterates = partial(stochastic_iterates, np.random.default_rng(seed))
    return solve(iterates, split=partial(SubsetProblem, n_subsets=n_subsets))


def _iterates(problem: SplitProblem, start: Array, guess: Array) -> Iterator[Iterate]:
    solver = PrimalDual(problem, start, guess)  # the proximal of a sum uses this iteration too
    solver.step()  # the dual variables begin at zero, so the first step moves only them
    while True:
        yield solver.step()


def few_pdhg_steps(objective: Functional, box: Box, x: Array, count: int) -> Array:
    """The image after so many iterations from ``x``. There is no history and no warning."""
    problem = SplitProblem(objective, box)
    start = problem.box.clip(problem.with_image(x))
    iterates = _iterates(problem, start, problem.rough_fit(start))
    return problem.image(next(itertools.islice(iterates, count - 1, None)).x)
