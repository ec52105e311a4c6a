"""Iterations that alternate between a data term f and a denoiser D, and minimise no known objective."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.algebra.expressions import evaluate
from odlrecon.operators.algebra.terms import split
from odlrecon.operators.functionals.fits.recognition import as_data_term
from odlrecon.operators.support.arrays import dot, norm
from odlrecon.operators.support.bounds import Box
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
_FEWEST_TO_JUDGE = 8  # iterations
_RISE = 3  # of the gap over its least, at which an automatic weight is raised
_LASTING = 6  # iterations of that rise. A denoiser that stops its own loop early makes short ones.
_RAISE = 4
_MOST_RAISES = 3
_SPECK = 0.1  # of the first image's range: how far a speck stands out from all its neighbours
_FEW_SPECKS = 20
_SPECK_INTERVAL = 10  # iterations
_BALANCED = 0.3  # a step that is this share of the data's pull shows that nothing resists it yet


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
    may_raise_weight: bool,
    n_inner: int,
    box: Box,
    n_iter: int,
    tol: float,
    callback: Callback | None,
    metrics: Metrics | None,
    progress: Progress,
) -> Result:
    """Iterate until the denoiser and the data term are in balance, and warn if they never are.

    With ``may_raise_weight``, an iteration that runs away or grows specks begins again with a larger
    weight.
    """

    raises_left = _MOST_RAISES if may_raise_weight else 0

    def algorithm(first: Array, record: Record) -> str:
        nonlocal weight, raises_left
        while True:
            fit = _DataStep(data, weight, box, n_inner, first)
            largest = 0.0
            least_gap = np.inf
            n_high = 0
            for count, (image, distance) in enumerate(METHODS[method](fit, denoise, first)):
                image = box.clip(image)
                if count < 2:
                    largest = max(largest, _MOST_GROWTH * norm(image), _MOST_GROWTH * distance)
                has_diverged = max(norm(image), distance) > largest
                if has_diverged and not raises_left:
                    return "diverged"
                gap = distance / (norm(image) or distance or 1)
                n_high = n_high + 1 if gap > max(_RISE * least_gap, _NOTABLE_GAP) else 0
                if raises_left and (
                    has_diverged
                    or n_high == _LASTING
                    or ((count + 1) % _SPECK_INTERVAL == 0 and _grew_specks(first, image))
                ):
                    break
                least_gap = min(least_gap, gap)
                # A huge weight makes every step short, however far off the fixed point is.
                if distance > _BALANCED * fit.pull:
                    gap = max(gap, min(tol, _NOTABLE_GAP))
                record(image, fit.value, gap)
            weight *= _RAISE
            raises_left -= 1

    terms = [term for _, term in split(data, as_data_term)[0]]
    result = iterate(
        algorithm,
        data.domain,
        start,
        review=_Settling(box, None, terms=terms, may_stay=True),
        parameters={"solver": "plug_and_play", "method": method, "n_inner": n_inner},
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        metrics=metrics,
        progress=progress,
    )
    result.parameters["weight"] = weight
    return result


class _Settling(Review):
    """An image that has not settled gets that warning alone."""

    def warnings(self, start: Array, x: Array, reason: str, history: dict[str, Array]) -> list[str]:
        cure = (
            "Raise weight, and check that window and value_range suit the image and the denoiser."
        )
        gaps = history.get("gap", np.empty(0))
        if reason == "diverged":
            return [f"The iteration does not settle: the image grows without limit. {cure}"]
        if reason == "iteration limit" and len(gaps) >= _FEWEST_TO_JUDGE:
            gap = np.median(gaps[-(len(gaps) // 4) :])
            if gap > _NOTABLE_GAP:
                return [
                    f"The iteration does not settle: after {len(gaps)} iterations the image still "
                    f"moves by {gap:.1%} in each, so the result depends on when it stops. {cure}"
                ]
        if _grew_specks(start, x):
            return [f"The denoiser leaves specks, which the data then make stronger. {cure}"]
        return super().warnings(start, x, reason, history)


def _grew_specks(first: Array, image: Array) -> bool:
    """Whether single pixels have run away. A patch-based denoiser leaves those alone."""
    from scipy.ndimage import maximum_filter

    height = _SPECK * np.ptp(first)
    around = np.ones((3,) * image.ndim, bool)
    around[(1,) * image.ndim] = False

    def count(x: Array) -> int:
        return sum(np.sum(v - maximum_filter(v, footprint=around) > height) for v in (x, -x))

    return height > 0 and count(image) > _FEW_SPECKS + 3 * count(first)


class _DataStep:
    """The x that minimises ``f(x) + weight ‖x − centre‖² / 2``, from a few steps after the last one."""

    def __init__(self, data: Functional, weight: float, box: Box, n_inner: int, x: Array) -> None:
        self._objective = _Tethered(data, weight, x)
        self._box = box
        self._n_inner = n_inner
        self._x = x

    @property
    def value(self) -> float:
        """The data term at the last x."""
        return self._objective.of_data(self._x)[0]

    @property
    def pull(self) -> float:
        """How far the data drew the last x from its centre."""
        return norm(self._x - self._objective.centre)

    def __call__(self, centre: Array) -> Array:
        self._objective.centre = centre
        self._x = few_iterations(self._objective, self._box, self._x, self._n_inner)
        return self._x


class _Tethered(ArrayFunctional):
    """``f(x) + weight ‖x − centre‖² / 2``. It keeps the last value of f, where the next step begins."""

    def __init__(self, data: Functional, weight: float, centre: Array) -> None:
        super().__init__(data.domain)
        self.centre = centre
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
