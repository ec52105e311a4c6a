"""Iterations that alternate between a data term f and a denoiser D, and minimise no known objective."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.algebra.expressions import evaluate
from odlrecon.operators.algebra.terms import split
from odlrecon.operators.functionals.fits.data_terms import as_data_term
from odlrecon.operators.support.arrays import dot, norm
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array, Callback, Functional, Metrics, Progress
from odlrecon.solvers.loop import Record, iterate
from odlrecon.solvers.parts.projected_lbfgs import few_iterations
from odlrecon.solvers.parts.review import Review
from odlrecon.solvers.result import Result

Map: TypeAlias = Callable[[Array], Array]
Steps: TypeAlias = Callable[[Map, Map, Array], Iterator[tuple[Array, float]]]
"""From the data step, the denoiser and a start: each image, and its distance from a fixed point."""

_MOST_GROWTH = 1e3  # of the image's norm, over that of the first images
_NOTABLE_GAP = 0.02  # of the image. Medians and thresholds leave a smaller, harmless flicker.
_FEWEST_TO_JUDGE = 16  # iterations


def admm_steps(fit: Map, denoise: Map, x: Array) -> Iterator[tuple[Array, float]]:
    """ADMM, with the denoiser in the place of a proximal (Venkatakrishnan, Bouman and Wohlberg 2013)."""
    z = x
    u = np.zeros_like(x)
    while True:
        x = fit(z - u)
        before, z = z, denoise(x + u)
        u = u + x - z
        yield z, max(norm(x - z), norm(z - before))


def red_steps(fit: Map, denoise: Map, x: Array) -> Iterator[tuple[Array, float]]:
    """The fixed-point form of RED, with momentum (Reehorst and Schniter 2019)."""
    ahead = x
    age = 0
    while True:
        new = fit(denoise(ahead))
        yield new, norm(new - ahead)
        age = 0 if dot(ahead - new, new - x) > 0 else age + 1
        ahead = new + age / (age + 3) * (new - x)
        x = new


METHODS = {"admm": admm_steps, "red": red_steps}


def fixed_point(
    data: Functional,
    denoise: Map,
    start: Array,
    *,
    method: str,
    weight: float,
    n_inner: int,
    box: Box,
    n_iter: int,
    tol: float,
    callback: Callback | None,
    metrics: Metrics | None,
    progress: Progress,
) -> Result:
    """Iterate until the denoiser and the data term are in balance, and warn if they never are."""

    def algorithm(x: Array, record: Record) -> str:
        fit = _DataStep(data, weight, box, n_inner, x)
        largest = 0.0
        for count, (image, distance) in enumerate(METHODS[method](fit, denoise, x)):
            image = box.clip(image)
            if count < 2:
                largest = max(largest, _MOST_GROWTH * norm(image), _MOST_GROWTH * distance)
            if max(norm(image), distance) > largest:
                return "diverged"
            record(image, fit.value, distance / (norm(image) or distance or 1))
        raise AssertionError("the steps never end")

    terms = [term for _, term in split(data, as_data_term)[0]]
    result = iterate(
        algorithm,
        data.domain,
        start,
        review=Review(box, None, terms=terms, may_stay=True),
        parameters={
            "solver": "plug_and_play",
            "method": method,
            "weight": weight,
            "n_inner": n_inner,
        },
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        metrics=metrics,
        progress=progress,
    )
    _warn_if_unsettled(result)
    return result


def _warn_if_unsettled(result: Result) -> None:
    cure = "Use a gentler denoiser or a lower sigma, and check its value_range."
    if result.stop_reason == "diverged":
        warn(f"The iteration does not settle: the image grows without limit. {cure}")
    elif result.stop_reason == "iteration limit" and result.n_iter >= _FEWEST_TO_JUDGE:
        *_, earlier, _, last = map(np.median, np.array_split(result.history["gap"], 5))
        if last > max(_NOTABLE_GAP, 0.7 * earlier):
            warn(
                f"The iteration does not settle: after {result.n_iter} iterations the image still "
                f"moves by {last:.1%} in each, so the result depends on when it stops. {cure}"
            )


class _DataStep:
    """The x that minimises ``f(x) + weight ‖x − centre‖² / 2``, from a few steps after the last one."""

    def __init__(self, data: Functional, weight: float, box: Box, n_inner: int, x: Array) -> None:
        self._objective = _Tethered(data, weight)
        self._box = box
        self._n_inner = n_inner
        self._x = x

    @property
    def value(self) -> float:
        """The data term at the last x."""
        return self._objective.of_data(self._x)[0]

    def __call__(self, centre: Array) -> Array:
        self._objective.centre = centre
        self._x = few_iterations(self._objective, self._box, self._x, self._n_inner)
        return self._x


class _Tethered(ArrayFunctional):
    """``f(x) + weight ‖x − centre‖² / 2``. It keeps the last value of f, where the next step begins."""

    centre: Array

    def __init__(self, data: Functional, weight: float) -> None:
        super().__init__(data.domain)
        self._data = data
        self._weight = weight
        self._last: tuple[Array, tuple[float, Array]] | None = None

    def of_data(self, x: Array) -> tuple[float, Array]:
        if self._last is None or self._last[0] is not x:
            self._last = x, evaluate(self._data, x)
        return self._last[1]

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        value, partials = self.of_data(x)
        offset = x - self.centre
        return value + self._weight / 2 * dot(offset, offset), partials + self._weight * offset
