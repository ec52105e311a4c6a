"""Structure-preserving iterative reconstruction (SPIR)."""

from __future__ import annotations

from typing import Any

import odl

from odlrecon.methods.defaults.outside import inside_grid
from odlrecon.methods.defaults.starts import mapped_prior
from odlrecon.methods.defaults.tv_weight import automatic_weight, default_eps
from odlrecon.methods.fidelity import solve_to_fidelity
from odlrecon.methods.options import (
    NONNEGATIVE,
    Solver,
    Weight,
    is_auto,
    quick_lbfgs,
    reporting,
    require_known_options,
    solver_options,
)
from odlrecon.operators.algebra.expressions import apply
from odlrecon.operators.filters.similarity_filter import SimilarityFilter
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import (
    ArrayLike,
    Bounds,
    Callback,
    Metrics,
    Operator,
    Progress,
    Space,
)
from odlrecon.operators.support.validation import positive
from odlrecon.solvers.result import Result

# The structures that the prior lacks are faint. With the eps of `tv`, their edges would fall where
# the TV is rounded, and be blurred.
_EPS_OVER_TV = 0.04


def spir(
    A: Operator,
    y: ArrayLike,
    prior: ArrayLike | SimilarityFilter,
    weight: Weight = "auto",
    *,
    weights: ArrayLike | None = None,
    eps: float | None = None,
    tv_share: float = 0.0,
    x0: ArrayLike | None = None,
    fidelity: float | None = None,
    solver: Solver | None = None,
    n_iter: int | None = None,
    tol: float | None = None,
    enclose: bool = True,
    bounds: Bounds = NONNEGATIVE,
    callback: Callback | None = None,
    metrics: Metrics | None = None,
    progress: Progress = "auto",
    **options: Any,
) -> Result:
    """Reconstruct from few views, with the structure of a prior image (Wang 2017, equation 2.7).

    It minimises ``½ Σ wᵢ (Ax − y)ᵢ² + weight · TV((I − W) x)`` within the bounds. W is the
    `SimilarityFilter` of the prior, so the prior's own edges cost nothing.

    Parameters
    ----------
    A : Operator
        The linear forward model, such as a `Projector`.
    y : array-like
        The data, in the shape of ``A.range``. For CT they are line integrals.
    prior : array-like or SimilarityFilter
        The same object on the same grid, in any unit. Pass a filter to set its options, or to use
        it again.
    weight : float or "auto", default "auto"
        The factor on the penalty: λ in the paper's gradient (2.9). "auto" follows the rule of
        `tv`.
    weights : array-like, optional
        Statistical weight of each ray, usually its inverse variance. Zero ignores the ray. The
        default is 1.
    eps : float, optional
        Rounds off the corner of the TV, in the image's unit squared. The default is the square of
        0.06 % of the object's typical value.
    tv_share : float, default 0.0
        Adds ``tv_share · TV(x)`` to the penalty. It flattens uniform regions and lowers the
        contrast of small ones. It does not bring back what the prior lacks.
    x0 : array-like, optional
        The first image. The default is the prior, with its grey values fitted to the data.
    fidelity : float, optional
        A value of the weighted ``‖Ax − y‖`` to reach. ``weight`` is then a first guess, and is tuned.
    solver : callable, optional
        Another solver, such as `gp_bb`. The default is `lbfgs` in its projected variant.
    n_iter : int, optional
        The most iterations. The default is the solver's, here 1000. Giving it turns off the rounds
        on subsets of `lbfgs`, unless you add ``subsets=True``.
    tol : float, optional
        Stop when ``‖Δx‖ / ‖x‖`` stays below this. The default is 5e-5. A large scan stops
        earlier, once the change that is left is far below the noise.
    enclose : bool, default True
        Whether to allow for matter outside the grid, where the data show some. It is reconstructed
        roughly on a larger grid, and its part of the data is set aside.
    bounds : (lower, upper) or None, default (0, None)
        Limits on each pixel. Each limit is a number, an image or None.
    callback : callable, optional
        Called with each iterate. It may raise StopIteration to stop.
    metrics : dict of callables, optional
        Functions of the image that each give a number. The history records them by their names.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one in a terminal or a notebook.
    **options
        Any other option of the solver, such as ``memory`` for `lbfgs`.

    Returns
    -------
    Result
        The image. Its ``parameters`` hold the ``weight``, ``eps``, ``fidelity`` and the filter's ``h``.
        If the object exceeds the grid, ``enclosing_shape`` is the size of a grid that holds it.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((64, 64)), orc.parallel_beam([0, 1, 2], 64, 1))
    >>> prior = orc.phantoms.disc(20).image(A.domain)
    >>> round(float(orc.spir(A, A(0.02 * prior), prior).image[32, 32]), 3)
    0.02
    """
    solver = solver or quick_lbfgs
    options = solver_options(n_iter, tol, bounds, callback, metrics, progress, **options)
    require_known_options(spir, solver, options)
    data, outside = inside_grid(LeastSquares(A, y, weights), bounds, enclose)
    W = _filter_of(prior, A.domain)
    start = mapped_prior(data, apply(W, W.prior))
    TV = TotalVariation(A.domain, eps=_EPS_OVER_TV * default_eps(start) if eps is None else eps)
    penalty = TV @ W.high_pass
    if positive(tv_share, "tv_share", or_zero=True):
        penalty += float(tv_share) * TV
    if is_auto(weight):
        weight = automatic_weight(data, start)[0]

    def solve(weight: float, start: ArrayLike) -> Result:
        return solver(data + weight * penalty, start, **options)

    result = solve_to_fidelity(solve, float(weight), start if x0 is None else x0, data, fidelity)
    return reporting(result, eps=TV.eps, h=W.h, enclosing_shape=outside.shape)


def _filter_of(prior: ArrayLike | SimilarityFilter, space: Space) -> SimilarityFilter:
    if not isinstance(prior, odl.Operator):
        return SimilarityFilter(prior, space=space)
    if not isinstance(prior, SimilarityFilter) or prior.domain != space:
        raise InputError("prior must be an image, or a SimilarityFilter with space=A.domain.")
    return prior
