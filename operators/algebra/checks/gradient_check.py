"""Test a functional's gradient against differences of its value."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from odlrecon.operators.algebra.checks.mismatch import is_float32, require_match
from odlrecon.operators.algebra.expressions import evaluate, require_functional, value_of
from odlrecon.operators.algebra.formulas import formula
from odlrecon.operators.algebra.terms import summands
from odlrecon.operators.support.arrays import array_in, dot, norm
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.types import Array, ArrayLike, Functional, Seed
from odlrecon.operators.support.validation import positive

_TRIALS = 4
_STEPS = 8
_FAULT = 0.05  # the least mismatch that can stop a solver


def check_gradient(
    f: Functional, x: ArrayLike | None = None, *, tol: float | None = None, seed: Seed = 0
) -> bool:
    """Test ``f.gradient`` against central differences of the value.

    It compares ``⟨f.gradient(x), d⟩`` with ``(f(x + t d) − f(x − t d)) / (2 t)`` for several random
    directions d and several step lengths t. They must agree at one of the lengths.

    A mistake in a few pixels would be lost in a sum over the whole image. So the test is repeated
    with directions that move only one border, or only the corners.

    Parameters
    ----------
    f : Functional
        The functional to test.
    x : array-like, optional
        The image at which to test, in the shape of ``f.domain``. The default is a random image with
        values between 0.5 and 1.5.
    tol : float, optional
        The largest relative mismatch allowed. The default is 5e-3 in float32 and 1e-5 in float64.
    seed : int, Generator or None, default 0
        The seed of the random image and directions. None gives new ones on each call.

    Returns
    -------
    bool
        Always True, because a failed check raises an error.

    Raises
    ------
    AssertionError
        If the check fails. The message gives the mismatch, and any sign or constant factor that
        explains it.

    Examples
    --------
    >>> orc.check_gradient(orc.TotalVariation(orc.image_space((8, 6), 0.5)))
    True
    """
    require_functional(f, "f")
    space = f.domain
    rng = np.random.default_rng(seed)
    shape = layout(space).shape
    point = rng.uniform(0.5, 1.5, shape) if x is None else array_in(space, x, "x")
    if tol is None:
        tol = 5e-3 if is_float32(space) else 1e-5
    tol = positive(tol, "tol")
    slopes = _Slopes(f, point)
    slopes.require_match_overall(rng, tol)
    for where, region in _regions(shape):
        mismatch = slopes.mismatch_in(region, rng, tol)
        if mismatch is not None:
            raise AssertionError(
                f"The gradient is wrong {where}, with a relative mismatch of {mismatch:.2g} "
                f"(allowed: {tol:g}). Check the indices and the borders."
            )
    return True


def wrong_derivative(objective: Functional, x: Array) -> str | None:
    """Name a term whose gradient is far from the slope of its value near ``x``, if there is one."""
    rng = np.random.default_rng(0)
    size = norm(x) / x.size**0.5 or 1.0
    point = x + size * rng.uniform(0.1, 0.3, x.shape)  # off any bound, and off any corner
    for term in summands(objective):
        try:
            with np.errstate(all="ignore"):
                _Slopes(term, point).require_match_overall(rng, _FAULT)
        except AssertionError as error:
            if "not finite" not in str(error):
                return (
                    f"The gradient of {formula(term)} does not match its value. Test your own "
                    "operator's transpose with check_adjoint, and your own gradient with "
                    "check_gradient."
                )
    return None


class _Slopes:
    """The slopes of a functional at one point: from its values, and from its gradient."""

    def __init__(self, f: Functional, point: Array) -> None:
        self.f = f
        self.point = point.astype(layout(f.domain).dtype)
        self.partials = evaluate(f, self.point)[1].astype(np.float64)
        size = norm(self.point) / self.point.size**0.5 or 1.0
        self.steps = size * np.logspace(-1.5, -4 if is_float32(f.domain) else -7, _STEPS)

    def require_match_overall(self, rng: np.random.Generator, tol: float) -> None:
        """Test along directions that lean towards the gradient, which reveals a wrong factor."""
        steepest = self.partials / (np.abs(self.partials).max() or 1)
        directions = [
            rng.uniform(-1, 1, steepest.shape) + rng.uniform(0.2, 1) * steepest
            for _ in range(_TRIALS)
        ]
        disagreement = self._disagreement(directions, tol)
        if disagreement is not None:
            expected, found, _ = disagreement
            require_match(expected, found, tol, "gradient", self.f.domain)

    def mismatch_in(self, region: Array, rng: np.random.Generator, tol: float) -> float | None:
        """The relative mismatch within a mask, if the differences are precise enough to show it."""
        directions = [region * rng.uniform(-1, 1, region.shape) for _ in range(_TRIALS)]
        disagreement = self._disagreement(directions, tol)
        if disagreement is None:
            return None
        expected, found, uncertainty = disagreement
        mismatch = norm(found - expected)
        scale = max(norm(found), norm(expected))
        return mismatch / scale if mismatch > tol * scale + 5 * uncertainty else None

    def _disagreement(
        self, directions: list[Array], tol: float
    ) -> tuple[Array, Array, float] | None:
        """None if the slopes agree at some step. Otherwise both, and the first's uncertainty.

        Long steps have truncation errors and short steps have rounding errors, so one good step
        is enough. If there is none, the step is reported that agrees best with its neighbours.
        """
        tried = []
        for step in self.steps:
            expected, found = np.array([self._along(d, step) for d in directions]).T
            if norm(found - expected) <= tol * norm(found):
                return None
            tried.append((expected, found))
        # Close to a corner, only a very short step is right. Our own pieces can take it in float64.
        for step in self.steps[-1] * np.array([1e-2, 1e-3]) if is_float32(self.f.domain) else ():
            expected, found = np.array([self._along(d, step, np.float64) for d in directions]).T
            if norm(found - expected) <= tol * norm(found):
                return None
        from_values = np.array([expected for expected, _ in tried])
        changes = np.linalg.norm(np.diff(from_values, axis=0), axis=1)
        uncertainty = np.nan_to_num(np.maximum(changes[:-1], changes[1:]), nan=np.inf)
        # A difference of exactly zero was lost in rounding, unless the slope is too large for that.
        size = abs(value_of(self.f, self.point))
        resolution = np.finfo(self.point.dtype).eps * size / self.steps[1:-1]
        uncertainty += np.where(from_values[1:-1].all(axis=1), 0, resolution)
        steadiest = int(np.argmin(uncertainty))
        return *tried[steadiest + 1], float(uncertainty[steadiest])

    def _along(
        self, direction: Array, step: float, dtype: DTypeLike | None = None
    ) -> tuple[float, float]:
        after, before = (
            (self.point + sign * step * direction).astype(dtype or self.point.dtype)
            for sign in (1, -1)
        )
        rise = value_of(self.f, after) - value_of(self.f, before)
        return rise / step, dot(self.partials, after.astype(np.float64) - before) / step


def _regions(shape: tuple[int, ...]) -> Iterator[tuple[str, Array]]:
    """The whole image, each border and the corners: in words, and as a mask."""
    yield "in some pixels", np.ones(shape, bool)
    for axis, end in itertools.product(range(len(shape)), (0, -1)):
        border = np.zeros(shape, bool)
        np.moveaxis(border, axis, 0)[end] = True
        yield f"at index {end} of axis {axis}", border
    corners = np.zeros(shape, bool)
    corners[np.ix_(*[(0, -1)] * len(shape))] = True
    yield "in the corners", corners
