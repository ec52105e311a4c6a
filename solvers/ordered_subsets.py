"""Ordered subsets with separable quadratic surrogates."""

from __future__ import annotations

from functools import partial

import numpy as np

from odlrecon.operators.algebra.expressions import Total
from odlrecon.operators.algebra.terms import require_gradients, summands
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.support.arrays import dot, norm
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import (
    Array,
    ArrayLike,
    Bounds,
    Callback,
    Functional,
    Metrics,
    Progress,
)
from odlrecon.operators.support.validation import whole
from odlrecon.operators.tomography.view_subsets import balanced_subsets, view_strengths
from odlrecon.solvers.loop import Algorithm, Record, iterate, start_image
from odlrecon.solvers.parts.review import Review
from odlrecon.solvers.parts.subsets import (
    DataCurvature,
    Part,
    Subset,
    chosen_terms,
    merged_in_pairs,
    telling_views,
)
from odlrecon.solvers.parts.surrogate import Surrogate
from odlrecon.solvers.parts.svrg import SVRG
from odlrecon.solvers.result import Result

_VIEWS_PER_SUBSET = 10
_MOST_SUBSETS = 16
_RETRIES = 6  # of an epoch of SVRG, with ever shorter steps

# The subsets merge in pairs when one of these signs shows that they have stopped helping.
_LEAST_PROGRESS = 0.3  # the distance from the start to the end of a pass, over its path length
_MOST_IDLE_PASSES = 3  # in a row, in which the objective rises or stays above the best so far
_MOST_GROWTH = 1.5  # of the objective above the best so far. The solver then goes back to that one.
_UNCERTAINTY = 1.05  # an objective within this factor of the best is as good


def ordered_subsets(
    objective: Functional,
    x0: ArrayLike | None = None,
    *,
    n_iter: int = 20,
    tol: float = 1e-6,
    n_subsets: int | None = None,
    momentum: bool = True,
    refresh: int = 1,
    bounds: Bounds = (0, None),
    callback: Callback | None = None,
    metrics: Metrics | None = None,
    progress: Progress = "auto",
) -> Result:
    """Minimise any data term plus any smooth penalty, a few views at a time.

    The views are split into M subsets. Each step uses the data term Lₘ of one subset only::

        x ← clip(x − (M ∇Lₘ + ∇R) / D)

    R is the penalty, and D is the diagonal of a separable quadratic surrogate (Erdoğan and Fessler
    1999, Phys. Med. Biol. 44, 2835). With a fixed M > 1 the iterates end in a cycle near the
    minimiser. There are two cures, and the data term decides which is used:

    - For least squares, the subsets merge in pairs whenever a pass makes little progress or the
      objective stops falling, until one subset is left. An iteration is one pass over the data.
    - For any other term, such as a `PoissonLikelihood`, the variance is reduced (SVRG). Each step
      corrects the exact gradient at an earlier image, and D follows the image. An iteration is one
      such epoch. It costs two to four passes, and never raises the objective.

    Any weights will do. Views of zero weight are left out, the others are shared so that the
    subsets weigh about the same, and D allows for what imbalance is left in each pixel.

    Parameters
    ----------
    objective : Functional
        One or more data terms, plus any penalties that have a gradient. A data term is any `DataTerm`,
        or ``f @ (A - y)`` for a sum f over the rays. It may be scaled.
    x0 : array-like, optional
        The first image. The default is zero. It is clipped to the bounds. SVRG replaces a flat
        image by a rough fit to the data.
    n_iter : int, default 20
        The most iterations. For least squares, the history's objective is summed during each pass.
    tol : float, default 1e-6
        Stop when ``‖Δx‖ / ‖x‖`` is below this for five iterations in a row.
    n_subsets : int, optional
        M at the start. The default gives about ten views to each subset, with at most 16 subsets.
        For SVRG it gives three views or more, with at most 45 subsets. It is 1
        if the operator cannot project some of its views alone.
    momentum : bool, default True
        Use Nesterov's momentum (Kim, Ramani and Fessler 2015, IEEE TMI 34, 167). It restarts when
        the subsets merge for lack of progress, and otherwise when it leads uphill.
    refresh : int, default 1
        Evaluate the penalty once in this many steps, and at least once in each pass. Its surrogate
        is used in between. These are the double surrogates of Cho and Fessler (2015).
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
    >>> A = orc.Projector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(60) / 19, 48, 1))
    >>> y = A(orc.phantoms.disc(9).image(A.domain))
    >>> result = orc.ordered_subsets(orc.LeastSquares(A, y) + orc.Roughness(A.domain))
    >>> round(float(result.image[16, 16]), 1)
    1.0
    """
    require_gradients(objective, "ordered_subsets")
    space = objective.domain
    refresh = whole(refresh, "refresh")
    box = Box(space, bounds)
    start = start_image(space, x0)
    chosen = chosen_terms(summands(objective))
    terms = [term for _, term in chosen.values()]
    is_linear = all(term.operator.is_linear for term in terms)
    if not is_linear and any(isinstance(term, PoissonLikelihood) for term in terms):
        raise InputError("ordered_subsets needs a linear A in a PoissonLikelihood. Use lbfgs.")
    if is_linear and not all(isinstance(term, LeastSquares) for term in terms):
        svrg = SVRG(objective, chosen, n_subsets=n_subsets, momentum=momentum, refresh=refresh)
        algorithm: Algorithm = partial(_epochs, svrg, box)
        n_subsets = len(svrg.subsets)
    else:
        algorithm, n_subsets = _merging(objective, chosen, box, n_subsets, momentum, refresh)
    return iterate(
        algorithm,
        space,
        box.clip(start),
        review=Review(box, objective, may_rise=True),
        parameters={
            "solver": "ordered_subsets",
            "n_subsets": n_subsets,
            "momentum": momentum,
            "refresh": refresh,
        },
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        metrics=metrics,
        progress=progress,
    )


def _epochs(svrg: SVRG, box: Box, x: Array, record: Record) -> str:
    for reached in svrg.epochs(box, x, _RETRIES):
        record(reached.x, reached.value)
    return "converged"  # not even short steps lower the objective. The review tests this claim.


def _merging(
    objective: Functional,
    chosen: dict[int, tuple[float, DataTerm]],
    box: Box,
    n_subsets: int | None,
    momentum: bool,
    refresh: int,
) -> tuple[Algorithm, int]:
    """Passes over subsets that merge when they stop helping, and their number at the start."""
    all_terms = summands(objective)
    is_data = np.isin(range(len(all_terms)), list(chosen))
    penalties = [term for index, term in enumerate(all_terms) if index not in chosen]
    terms = [term for _, term in chosen.values()]
    strengths = [view_strengths(term.operator, term.measured[1]) for term in terms]
    if n_subsets is None:
        n_views = min(map(telling_views, terms, strengths))
        n_subsets = min(max(n_views // _VIEWS_PER_SUBSET, 1), _MOST_SUBSETS)
    parts_by_term = [
        [Part(index, *chosen[index], views) for views in subsets]
        for index, subsets in zip(chosen, balanced_subsets(strengths, n_subsets), strict=True)
    ]
    n_subsets = len(parts_by_term[0])
    is_linear = all(term.operator.is_linear for term in terms)
    least = sum(factor * term.least_value for factor, term in chosen.values())

    def algorithm(x: Array, record: Record) -> str:
        subsets = [Subset(parts) for parts in zip(*parts_by_term, strict=True)]
        n_rays = sum(subset.n_rays for subset in subsets)
        data_curvature = DataCurvature(parts_by_term, x)
        surrogate = Surrogate(penalties, data_curvature.for_subsets(n_subsets), x, refresh)
        ahead = x  # x plus the momentum: the point where the gradient is taken
        age = 0  # the number of steps since the momentum restarted
        passes = _Progress(x)
        count = 0
        while True:
            count += 1
            pass_start = x
            path_length = 0.0
            values = np.zeros(len(all_terms))
            for subset in subsets:
                # 1. Estimate the gradient of all the data from this subset: M ∇Lₘ.
                gradient = subset.evaluate(ahead, values)
                gradient *= n_rays / subset.n_rays

                # 2. Add ∇R, divide by D, step and clip.
                gradient += surrogate.penalty_gradient(ahead, len(subsets))
                new_x = box.step(ahead, 1.0, gradient * surrogate.inverse_diagonal)
                move = new_x - x
                path_length += norm(move)
                x = new_x

                # 3. Look ahead along this move, by Nesterov's factor.
                if len(subsets) == 1 and dot(gradient, move) > 0:  # the momentum leads uphill
                    age = 0
                ahead = x + age / (age + 3) * move if age > 0 else x
                if momentum:
                    age += 1
            values[~is_data] = surrogate.penalty_values
            record(x, Total(values.sum(), values))
            if not is_linear and count.bit_count() == 1:  # its curvature follows the image
                data_curvature = DataCurvature(parts_by_term, x)
                surrogate.set_data_curvature(data_curvature.for_subsets(len(subsets)))

            # 4. After each pass, merge the subsets if they have stopped helping.
            passes.update(pass_start, values.sum() - least)
            cycling = norm(x - pass_start) < _LEAST_PROGRESS * path_length
            diverging = passes.is_diverging
            if len(subsets) > 1 and (
                cycling or diverging or passes.idle_passes >= _MOST_IDLE_PASSES
            ):
                subsets = merged_in_pairs(subsets)
                surrogate.set_data_curvature(data_curvature.for_subsets(len(subsets)))
                passes.idle_passes = 0
                if diverging:
                    x = passes.best_image
                # Idle passes alone keep the momentum: they may be the subsets' error on real progress.
                if cycling or diverging:
                    ahead = x
                    age = 0

    return algorithm, n_subsets


class _Progress:
    """The objective from pass to pass. It is summed during a pass, and so is a little uncertain."""

    def __init__(self, start: Array) -> None:
        self.best_image = start  # at which the best pass began
        self.idle_passes = 0
        self._best = np.inf
        self._last = np.inf

    def update(self, image: Array, value: float) -> None:
        is_idle = value > self._last or value > _UNCERTAINTY * self._best > 0
        self.idle_passes = self.idle_passes + 1 if is_idle else 0
        self._last = value
        if value < self._best:
            self._best = value
            self.best_image = image

    @property
    def is_diverging(self) -> bool:
        return self._last > _MOST_GROWTH * self._best > 0
