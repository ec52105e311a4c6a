"""Choose the weight of any penalty from the data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from odlrecon.display.figures import display
from odlrecon.display.show import draw_one, pictures_of
from odlrecon.methods.options import NONNEGATIVE, Solver, require_known_options
from odlrecon.methods.reconstruct import prepare
from odlrecon.methods.weights.rules import rule_named
from odlrecon.operators.support.types import Array, Bounds, Functional, Seed
from odlrecon.operators.support.validation import positive
from odlrecon.solvers.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    enclose: bool = True,
    bounds: Bounds = NONNEGATIVE,
    **options: Any,
) -> WeightChoice:
    """Choose the weight in ``data + weight * penalty``, and reconstruct with it.

    It reconstructs with about eight weights, each from the image of the nearest weight so far. It
    needs no range of weights, and no true image. All else is as in `reconstruct`.

    Parameters
    ----------
    data : Functional
        One or more data terms, such as `LeastSquares`. Any other terms in it keep their weights.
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
        Called as ``solver(objective, x0, **options)``. The default is that of `reconstruct`.
    seed : int, Generator or None, default 0
        The seed for "gcv", and for the entries that "held-out" draws.
    enclose : bool, default True
        Whether to allow for matter outside the grid, where the data show some.
    bounds : (lower, upper) or None, default (0, None)
        Limits on each pixel. Each limit is a number, an image or None.
    **options
        Passed to the solver, such as ``tol`` and ``n_iter``. A ``callback`` and ``metrics``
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
    options["solver"] = solver
    require_known_options(choose_weight, options)
    prepared = prepare(data, enclose=enclose, bounds=bounds)
    noise = None if noise is None else positive(noise, "noise")
    result, curve = prepared._solve(
        penalty, rule_named(rule, "rule"), options, noise=noise, seed=seed
    )
    assert curve is not None
    return WeightChoice(
        weight=curve.weight,
        result=result,
        rule=result.parameters["rule"],
        weights=np.array(list(curve.scores)),
        scores=np.array(list(curve.scores.values())),
        _label=curve.label,
    )
