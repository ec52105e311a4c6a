"""Projection onto convex sets with TV descent (POCS-TV)."""

from __future__ import annotations

from typing import Any

import numpy as np

from odlrecon.methods.defaults.easing_sweep import EasingSweep
from odlrecon.methods.options import (
    NONNEGATIVE,
    Weight,
    is_auto,
    one_image_fit,
    reporting,
    require_known_options,
)
from odlrecon.methods.reconstruct import prepare
from odlrecon.operators.algebra.expressions import apply
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.steps.art_sweep import ARTSweep
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.types import ArrayLike, Bounds, Operator
from odlrecon.solvers.parts.svrg import rough_solve
from odlrecon.solvers.pocs import pocs
from odlrecon.solvers.result import Result

_FIT_ITERATIONS = 20


def pocs_tv(
    A: Operator,
    y: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    relaxation: Weight = "auto",
    order: str | ArrayLike = "sequential",
    weights: ArrayLike | None = None,
    eps: float | None = None,
    alpha: float | None = None,
    adaptive: bool = False,
    n_iter: int = 50,
    enclose: bool = True,
    bounds: Bounds = NONNEGATIVE,
    **options: Any,
) -> Result:
    """Reconstruct by ART sweeps and TV descent (Sidky, Kao and Pan 2006; Guo et al. 2016).

    Each iteration applies an `ARTSweep`, clips to the bounds, and measures the distance d that
    the image moved. It then takes the steps ``x ← x − alpha · d · ∇TV / ‖∇TV‖``.

    Parameters
    ----------
    A : Operator
        The linear forward model, such as a `Projector`.
    y : array-like
        The data, in the shape of ``A.range``. For CT they are line integrals.
    x0 : array-like, optional
        The first image, zero by default. On a short arc, try `symmetric_start`.
    relaxation : float or "auto", default "auto"
        The factor on each ray's update, between 0 and 2. The papers use 1. "auto" starts there, and
        falls to 0.05 as the image comes to fit the data as well as noise and the grid allow.
        With ``adaptive``, which has its own schedule, it is 1.
    order : {"sequential", "spread", "random"} or a permutation, default "sequential"
        The order in which the sweep visits the views. "spread" converges fastest.
    weights : array-like, optional
        One for each ray. Zero ignores the ray, and other values have no effect.
    eps : float, optional
        Rounds off the corner of the TV, in the image's unit squared. The default is 1e-6 times
        the image's variance.
    alpha : float, optional
        The length of a descent step, as a share of how far the data step moved the image. The
        default is the papers' 0.2, or 0.1 on data for which the relaxation "auto" falls.
    adaptive : bool, default False
        Whether to shorten the steps as ASD-POCS does. See `pocs`.
    n_iter : int, default 50
        The most iterations.
    enclose : bool, default True
        Whether to allow for matter outside the grid, where the data show some. It is reconstructed
        roughly on a larger grid, and its part of the data is set aside.
    bounds : (lower, upper) or None, default (0, None)
        Limits on each pixel. Each limit is a number, an image or None.
    **options
        Those of `pocs`, such as ``n_descent``, ``tol``, ``callback``, ``metrics`` and ``progress``.

    Returns
    -------
    Result
        The image. Its ``parameters`` hold the settings, with the last ``relaxation``. Its history's
        objective is the TV.
        If the object exceeds the grid, ``enclosing_shape`` is the size of a grid that holds it.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(8) / 2.5, 48, 1))
    >>> round(float(orc.pocs_tv(A, A(orc.phantoms.disc(9).image(A.domain))).image[16, 16]), 1)
    1.0
    """
    require_known_options(pocs_tv, options, pocs)
    prepared = prepare(one_image_fit(A, y, weights), enclose=enclose, bounds=bounds)
    y = prepared.data.data
    if prepared.enclosing_shape is not None:
        # Subtracting the outside leaves traces of its fine detail in the data. A least-squares fit
        # averages them away, but ART would draw each one across the image.
        start = np.asarray(prepared.start)
        y = apply(A, rough_solve(prepared.data, Box(A.domain, bounds), start, _FIT_ITERATIONS))
    if is_auto(relaxation, "relaxation") and not adaptive:
        sweep: ARTSweep = EasingSweep(A, y, order, weights, bounds)
    else:
        relaxation = 1.0 if relaxation == "auto" else relaxation
        sweep = ARTSweep(A, y, relaxation=float(relaxation), order=order, weights=weights)
    sweep.data_term = prepared.data  # which the warnings at the end are judged by
    if alpha is None:
        alpha = 0.1 if isinstance(sweep, EasingSweep) and sweep.eases else 0.2
    TV = TotalVariation(A.domain, eps=eps)
    result = pocs(
        sweep, TV, x0, alpha=alpha, adaptive=adaptive, n_iter=n_iter, bounds=bounds, **options
    )
    relaxation = sweep._relaxation_at(result.image)
    return reporting(result, relaxation=relaxation, enclosing_shape=prepared.enclosing_shape)
