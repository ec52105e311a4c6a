"""Prior image constrained compressed sensing (PICCS)."""

from __future__ import annotations

from typing import Any

from odlrecon.methods.defaults import scales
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
from odlrecon.operators.functionals.fits.least_squares import LeastSquares
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import (
    Array,
    ArrayLike,
    Bounds,
    Callback,
    Metrics,
    Operator,
    Progress,
)
from odlrecon.operators.support.validation import positive
from odlrecon.solvers.result import Result


def piccs(
    A: Operator,
    y: ArrayLike,
    prior: ArrayLike,
    weight: Weight = "auto",
    *,
    weights: ArrayLike | None = None,
    eps: float | None = None,
    alpha: float = 0.91,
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
    """Reconstruct from few views, close to a prior image (Chen, Tang and Leng 2008).

    It minimises ``½ Σ wᵢ (Ax − y)ᵢ² + weight · (alpha TV(x − prior) + (1 − alpha) TV(x))``
    within the bounds (Med. Phys. 35, 660).

    Parameters
    ----------
    A : Operator
        The linear forward model, such as a `Projector`.
    y : array-like
        The data, in the shape of ``A.range``. For CT they are line integrals.
    prior : array-like
        The same object on the same grid, in the image's unit.
    weight : float or "auto", default "auto"
        The factor on the penalty. "auto" sets it by the rule of `tv`.
    weights : array-like, optional
        Statistical weight of each ray, usually its inverse variance. Zero ignores the ray. The
        default is 1.
    eps : float, optional
        Rounds off the corner of the TV, in the image's unit squared. The default is the square of
        0.3 % of the object's typical value.
    alpha : float, default 0.91
        The share of the penalty that measures the difference from the prior, from 0 to 1.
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
        The image. Its ``parameters`` hold the ``weight``, ``eps``, ``fidelity`` and ``alpha``.
        If the object exceeds the grid, ``enclosing_shape`` is the size of a grid that holds it.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((64, 64)), orc.parallel_beam([0, 1, 2], 64, 1))
    >>> prior = orc.phantoms.disc(20, value=0.019).image(A.domain)
    >>> round(float(orc.piccs(A, A(prior * 20 / 19), prior).image[32, 32]), 3)
    0.02
    """
    solver = solver or quick_lbfgs
    options = solver_options(n_iter, tol, bounds, callback, metrics, progress, **options)
    require_known_options(piccs, solver, options)
    data, outside = inside_grid(LeastSquares(A, y, weights), bounds, enclose)
    prior = array_in(A.domain, prior, "prior")
    alpha = positive(alpha, "alpha", or_zero=True)
    if alpha > 1:
        raise InputError(f"alpha must be between 0 and 1, not {alpha:g}.")
    start = mapped_prior(data, prior)
    _require_same_unit(prior, start)
    TV = TotalVariation(A.domain, eps=default_eps(start) if eps is None else eps)
    penalty = alpha * TV.translated(prior) + (1 - alpha) * TV
    if is_auto(weight):
        weight = automatic_weight(data, start)[0]

    def solve(weight: float, start: ArrayLike) -> Result:
        return solver(data + weight * penalty, start, **options)

    result = solve_to_fidelity(solve, float(weight), start if x0 is None else x0, data, fidelity)
    return reporting(result, eps=TV.eps, alpha=alpha, enclosing_shape=outside.shape)


def _require_same_unit(prior: Array, fitted: Array) -> None:
    has = scales.typical_value(prior)
    needs = scales.typical_value(fitted)
    if has > 0 and needs > 0 and not 0.2 < has / needs < 5:
        raise InputError(
            f"PICCS subtracts the prior, whose values are near {has:.3g}, from an image whose "
            f"values are near {needs:.3g}. Convert the prior to that unit (see from_hu), or use "
            "spir."
        )
