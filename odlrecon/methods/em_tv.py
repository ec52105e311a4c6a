"""Expectation maximisation with TV descent (EM-TV), on filtered counts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import odl

from odlrecon.methods.defaults.prefilter import automatic_prefilter
from odlrecon.methods.options import NONNEGATIVE, reporting, require_known_options
from odlrecon.methods.reconstruct import prepare
from odlrecon.operators.algebra.expressions import require_operator
from odlrecon.operators.filters.diffusion import CombinedDiffusion, GeometricDiffusion, PeronaMalik
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood, checked_counts
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.steps.em_step import EMStep
from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.types import Array, ArrayLike, Bounds, Operator
from odlrecon.operators.support.validation import one_of, whole
from odlrecon.operators.tomography.forward_model import scan_model
from odlrecon.operators.tomography.view_subsets import used_views
from odlrecon.preprocessing.bad_cells import fill_missing
from odlrecon.solvers.pocs import pocs
from odlrecon.solvers.result import Result

Prefilter: TypeAlias = str | Callable[[Array], ArrayLike] | None
"""The name of a diffusion filter, or any function of the counts."""

_DIFFUSIONS = {
    "perona-malik": PeronaMalik,
    "geometric": GeometricDiffusion,
    "combined": CombinedDiffusion,
}
PREFILTERS = ("auto", "none", *_DIFFUSIONS)


def em_tv(
    A: Operator,
    counts: ArrayLike,
    *,
    prefilter: Prefilter = "auto",
    background: ArrayLike = 0,
    n_em: int = 2,
    n_subsets: int = 1,
    x0: ArrayLike | None = None,
    alpha: float = 0.1,
    n_descent: int = 10,
    n_iter: int = 20,
    enclose: bool = True,
    bounds: Bounds = NONNEGATIVE,
    **options: Any,
) -> Result:
    """Reconstruct emission counts by EM steps and TV descent (Son, Kim and Lee 2014).

    A diffusion filter first removes noise from the counts y. Each iteration then takes the EM
    steps ``x ← x · Aᵀ(y / (Ax + background)) / Aᵀ1``, and measures the distance d that the image
    moved. It ends with the steps ``x ← x − alpha · d · ∇TV / ‖∇TV‖``.

    Parameters
    ----------
    A : Operator
        The linear forward model, such as a `SPECTProjector`.
    counts : array-like
        The measured counts, in the shape of ``A.range``.
    prefilter : {"auto", "combined", "perona-malik", "geometric", None} or operator, default "auto"
        The filter for the counts. See `CombinedDiffusion`, `PeronaMalik` and `GeometricDiffusion`.
        "auto" is the combined filter where the counts are few, and none where it would only blur.
    background : float or array-like, default 0
        The mean counts from scatter in each bin.
    n_em : int, default 2
        The EM steps in each iteration.
    n_subsets : int, default 1
        Each EM step is one pass over this many ordered subsets.
    x0 : array-like, optional
        The first image, flat by default. EM cannot raise a pixel that is zero.
    alpha : float, default 0.1
        The length of a descent step, as a share of how far the data step moved the image.
    n_descent : int, default 10
        The descent steps in each iteration.
    n_iter : int, default 20
        The most iterations.
    enclose : bool, default True
        Whether to allow for matter outside the grid, where the data show some. It is reconstructed
        roughly on a larger grid, and its part of the data is set aside.
    bounds : (lower, upper) or None, default (0, None)
        Limits on each pixel. Each limit is a number, an image or None.
    **options
        Those of `pocs`, such as ``adaptive``, ``tol``, ``callback``, ``metrics`` and ``progress``.

    Returns
    -------
    Result
        The image. Its ``parameters`` hold the settings, and its history's objective is the TV.
        ``filter_iterations`` says how far a diffusion filter ran, and is 0 if there was none.
        If the object exceeds the grid, ``enclosing_shape`` is the size of a grid that holds it.

    Examples
    --------
    >>> A = orc.SPECTProjector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(31) / 5, 32, 1))
    >>> counts = orc.simulate.emission(A(orc.phantoms.disc(12, value=9).image(A.domain)), seed=0)
    >>> round(float(orc.em_tv(A, counts).image[12:20, 12:20].mean()))
    9
    """
    require_known_options(em_tv, options, pocs)
    require_operator(A, "A", linear=True)
    prepared = prepare(PoissonLikelihood(A, counts, background), enclose=enclose)
    filtered, filter_iterations = prefiltered(A, counts, prefilter)
    step = EMStep(A, filtered, prepared.data.background, n_subsets=n_subsets)
    step.data_term = prepared.data  # which the warnings at the end are judged by
    steps = step ** whole(n_em, "n_em")
    TV = TotalVariation(A.domain)
    result = pocs(
        steps, TV, x0, alpha=alpha, n_descent=n_descent, n_iter=n_iter, bounds=bounds, **options
    )
    return reporting(
        result,
        prefilter=str(prefilter),
        filter_iterations=filter_iterations,
        n_em=n_em,
        n_subsets=n_subsets,
        enclosing_shape=prepared.enclosing_shape,
    )


def prefiltered(A: Operator, counts: ArrayLike, prefilter: Prefilter) -> tuple[Array, int]:
    """The filtered counts, and the iterations of diffusion. They are clipped at zero."""
    require_operator(A, "A", linear=True)
    counts = checked_counts(array_in(A.range, counts, "counts"), "counts")
    model = scan_model(A)
    measured = np.broadcast_to(
        True if model is None else np.not_equal(model.gains, 0), counts.shape
    )
    # Counts must not flow into the rays that the operator masks.
    views = slice(None) if callable(prefilter) else used_views(measured, len(counts))
    complete = fill_missing(counts[views], measured[views])
    space = (
        A.range
        if complete.shape == counts.shape
        else odl.rn(complete.shape, dtype=counts.dtype.name)
    )
    if not callable(prefilter):
        name = one_of(prefilter or "none", "prefilter", PREFILTERS)
        prefilter = (
            automatic_prefilter(A, complete, space)
            if name == "auto"
            else _DIFFUSIONS.get(name, odl.IdentityOperator)(space)
        )
    smooth = prefilter(complete)
    filtered = np.zeros_like(counts)
    filtered[views] = np.maximum(array_in(space, smooth, "The filtered counts"), 0)
    return filtered * measured, getattr(prefilter, "n_iter", 0)
