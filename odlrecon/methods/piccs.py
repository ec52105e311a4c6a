"""Prior image constrained compressed sensing (PICCS)."""

from __future__ import annotations

from typing import Any

import numpy as np

from odlrecon.methods.options import (
    NONNEGATIVE,
    Weight,
    one_image_fit,
    reporting,
    require_known_options,
)
from odlrecon.methods.reconstruct import prepare
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, ArrayLike, Bounds, Operator
from odlrecon.operators.support.typical import typical_value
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
    enclose: bool = True,
    bounds: Bounds = NONNEGATIVE,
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
    weight : float or str, default "auto"
        The factor on the penalty. "auto" sets it by the rule of `tv`.
    weights : array-like, optional
        Statistical weight of each ray, usually its inverse variance. Zero ignores the ray. The
        default is 1.
    eps : float, optional
        Rounds off the corner of the TV, in the image's unit squared. The default is the square of
        0.3 % of the object's typical value.
    alpha : float, default 0.91
        The share of the penalty that measures the difference from the prior, from 0 to 1.
    enclose : bool, default True
        Whether to allow for matter outside the grid, where the data show some.
    bounds : (lower, upper) or None, default (0, None)
        Limits on each pixel. Each limit is a number, an image or None.
    **options
        Those of `reconstruct`: ``x0``, ``fidelity``, ``solver``, ``n_iter``, ``tol``, ``callback``,
        ``metrics``, ``progress``, and the solver's own. The default ``x0`` is the prior, with its
        grey values fitted to the data.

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
    require_known_options(piccs, options)
    prepared = prepare(one_image_fit(A, y, weights), enclose=enclose, bounds=bounds)
    prior = array_in(A.domain, prior, "prior")
    alpha = positive(alpha, "alpha", or_zero=True)
    if alpha > 1:
        raise InputError(f"alpha must be between 0 and 1, not {alpha:g}.")
    prepared = prepared.starting_from(prior, fit_values=True)
    _require_same_unit(prior, np.asarray(prepared.start))
    TV = TotalVariation(A.domain, eps=eps)
    penalty = alpha * TV.translated(prior) + (1 - alpha) * TV
    if weight == "auto":
        weight = prepared.weight_for(TotalVariation(A.domain))
    return reporting(prepared.solve(penalty, weight, **options), alpha=alpha)


def _require_same_unit(prior: Array, fitted: Array) -> None:
    has = typical_value(prior)
    needs = typical_value(fitted)
    if has > 0 and needs > 0 and not 0.2 < has / needs < 5:
        raise InputError(
            f"PICCS subtracts the prior, whose values are near {has:.3g}, from an image whose "
            f"values are near {needs:.3g}. Convert the prior to that unit (see from_hu), or use "
            "spir."
        )
