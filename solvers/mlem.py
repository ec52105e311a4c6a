"""Maximum-likelihood expectation maximisation, with subsets and penalties."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from odlrecon.operators.algebra.base import ArrayFunctional, Diagonal
from odlrecon.operators.algebra.expressions import Total, apply, evaluate, terms_of, value_of
from odlrecon.operators.algebra.terms import require_gradients, split, summands
from odlrecon.operators.functionals.fits.recognition import as_likelihood
from odlrecon.operators.steps.em_step import EMSubset, MStep, em_subsets
from odlrecon.operators.support.arrays import dot, norm
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.layouts import natural
from odlrecon.operators.support.types import (
    Array,
    ArrayLike,
    Callback,
    Functional,
    Metrics,
    Progress,
    Space,
)
from odlrecon.operators.support.validation import whole
from odlrecon.solvers.loop import Record, iterate, start_image
from odlrecon.solvers.parts.projected_lbfgs import few_iterations
from odlrecon.solvers.parts.review import Review
from odlrecon.solvers.result import Result

# The subsets go round in a cycle if the last one moves the image by more than both of these.
_NOTABLE_STEP = 1e-3  # of the image
_CYCLE = 5  # times the change over the whole pass

# For the M step with a penalty.
_LEAST_SHARE = 0.1  # a pixel keeps this share of the smaller of its old value and its EM value
_LEAST_VALUE = 1e-9  # of the flat start's value: a positive pixel does not fall below this
_LEAST_SENSITIVITY = 0.01  # of the largest one, in the preconditioner


def mlem(
    objective: Functional,
    x0: ArrayLike | None = None,
    *,
    n_iter: int = 30,
    tol: float = 1e-6,
    n_subsets: int = 1,
    n_inner: int = 8,
    callback: Callback | None = None,
    metrics: Metrics | None = None,
    progress: Progress = "auto",
) -> Result:
    """Minimise a `PoissonLikelihood`, plus any differentiable penalty, over positive images.

    For counts y with the mean ``Ax + background``, each iteration has two steps::

        E step:  e = x · Aᵀ(y / (Ax + background))
        M step:  x ← e / s,  with the sensitivity s = Aᵀ1

    Without a penalty this repeats `EMStep`, and only stopping early limits the noise. With a
    penalty R, the M step lowers ``Σ (sⱼ xⱼ − eⱼ log xⱼ) + R(x)`` instead, which needs no projection.
    The image stays positive. With one subset the objective never rises, however strong R is.

    With subsets this is OSEM (Hudson and Larkin 1994, IEEE TMI 13, 601), which does not converge.
    Its first passes are fast, and then it repeats a cycle that can be 10 % from the minimiser. With
    a penalty, a warning says when it has reached that cycle. `ordered_subsets` takes the same
    objective, and converges.

    Parameters
    ----------
    objective : Functional
        One or more `PoissonLikelihood` terms, plus any penalties that have a gradient.
    x0 : array-like, optional
        The first image. It must not be negative, and its zeros stay zero. The default is flat, and
        zero in the pixels that no ray reaches.
    n_iter : int, default 30
        The most passes over the data.
    tol : float, default 1e-6
        Stop when ``‖Δx‖ / ‖x‖`` is below this for five iterations in a row.
    n_subsets : int, default 1
        The number of ordered subsets of the views. The first passes are about that many times as
        effective. The history's objective is then summed over the subsets during each pass.
    n_inner : int, default 8
        The most L-BFGS steps in an M step with a penalty.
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
    >>> identity = odl.IdentityOperator(odl.rn(2))
    >>> orc.mlem(orc.PoissonLikelihood(identity, [3, 7], background=1)).image.round(3).tolist()
    [2.0, 6.0]
    """
    require_gradients(objective, "mlem")
    space = objective.domain
    n_inner = whole(n_inner, "n_inner")
    terms, penalty = split(objective, as_likelihood)
    if space.is_complex:
        raise InputError("mlem needs a real image. Use lbfgs or pdhg for a complex one.")
    if not terms:
        raise InputError(
            "mlem needs a PoissonLikelihood(A, counts) in the objective, with a linear A. Use lbfgs "
            "for others."
        )
    start = start_image(space, x0)
    if x0 is not None and (start.min() < 0 or start.max() == 0):
        raise InputError(
            "x0 must be positive, because EM multiplies it. Leave it out for a flat start."
        )
    is_data = np.array([as_likelihood(part) is not None for part in summands(objective)])
    factors = [factor for factor, _ in terms]
    parts_by_term = em_subsets([likelihood for _, likelihood in terms], n_subsets)
    subsets = [_Subset(parts, factors) for parts in zip(*parts_by_term, strict=True)]
    n_subsets = len(subsets)
    maximise = MStep([part for subset in subsets for part in subset.parts])
    if x0 is None:
        start = maximise.start

    last_step = 0.0  # of one subset, relative to the image

    def algorithm(x: Array, record: Record) -> str:
        nonlocal last_step
        if penalty is not None and _is_flat(x):
            first = subsets[0]
            em_update = maximise(x, first.emissions(x, first.projections(x)), first.sensitivity())
            better = _off_the_corner(objective, x, em_update)
            if better is None:
                record(x, value_of(objective, x))
                return "converged"
            x = better
        projections = subsets[0].projections(x)
        while True:
            values = np.zeros(len(is_data))
            for index, subset in enumerate(subsets):
                # 1. E step: how many of the counts each pixel is expected to have emitted.
                emissions = subset.emissions(x, projections)
                before = x

                # 2. M step: the image that explains these emissions best.
                sensitivity = subset.sensitivity()
                em_update = maximise(x, emissions, sensitivity)
                if penalty is not None and maximise.level > 0:
                    surrogate = _Surrogate(space, emissions, sensitivity)
                    penalized = surrogate + (1 / n_subsets) * penalty
                    x = _descend(penalized, x, em_update, sensitivity, maximise, n_inner)
                else:
                    x = em_update

                # 3. Project the new image, for the next E step and for the objective's value.
                following = subsets[(index + 1) % n_subsets]
                projections = following.projections(x)
                values[is_data] += following.values(projections)
            if penalty is not None:
                last_step = norm(x - before) / (norm(x) or 1)
                values[~is_data] = terms_of(value_of(penalty, x))
            record(x, Total(values.sum(), values))

    result = iterate(
        algorithm,
        space,
        start,
        review=Review(
            Box(space, (0, natural(space, np.where(start > 0, np.inf, 0)))),
            objective,
            may_rise=n_subsets > 1,
            may_stay=x0 is None and penalty is not None and maximise.level > 0,
        ),
        parameters={"solver": "mlem", "n_subsets": n_subsets},
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        metrics=metrics,
        progress=progress,
    )
    if last_step > max(_NOTABLE_STEP, _CYCLE * result.history["change"][-1]):
        warn(
            f"With {n_subsets} subsets, mlem has reached a cycle and not the minimiser. Each subset "
            f"moves the image by {last_step:.1%}, and a whole pass brings it back. Use ordered_subsets, "
            "which converges, or n_subsets=1."
        )
        if result.stop_reason == "converged":
            result = replace(result, stop_reason="stalled")
    return result


def _is_flat(x: Array) -> bool:
    """Whether all positive pixels have the same value."""
    return not x.any() or bool(np.ptp(x[x > 0]) == 0)


def _off_the_corner(objective: Functional, flat: Array, em_update: Array) -> Array | None:
    """A first image with a lower objective than the flat one, or None if there seems to be none.

    TV has a corner at a flat image, where the gradient shows no way down. The plain EM update
    usually leads out. Against a strong penalty, only a smoother or shorter move does.
    """
    from scipy.ndimage import gaussian_filter

    value = value_of(objective, flat)
    if value_of(objective, em_update) <= value:
        return em_update
    smoothed = [gaussian_filter(em_update - flat, max(flat.shape) / n) for n in (32, 8)]
    in_two_levels = [np.abs(move).mean() * np.sign(move) for move in smoothed]
    candidates = [
        np.maximum(flat + share * move, 0.1 * flat) * (flat > 0)
        for move in (*smoothed, *in_two_levels)
        for share in (1, 0.1)
    ]
    candidates.append(flat * float(em_update.sum() / flat.sum()))
    best = min(candidates, key=lambda image: value_of(objective, image))
    rounding = float(np.finfo(flat.dtype).eps) * abs(value)
    return best if value_of(objective, best) < value - rounding else None


class _Subset:
    """One subset of the views. It has one part, and one factor, for each likelihood term."""

    def __init__(self, parts: Sequence[EMSubset], factors: Sequence[float]) -> None:
        self.parts = parts
        self.factors = factors

    def projections(self, x: Array) -> list[Array]:
        """The projection ``Ax`` of each part."""
        return [apply(part.operator, x) for part in self.parts]

    def emissions(self, x: Array, projections: list[Array]) -> Array:
        pairs = zip(self.parts, projections, strict=True)
        return self._weighted_sum(part.emissions(x, p) for part, p in pairs)

    def sensitivity(self) -> Array:
        return self._weighted_sum(part.sensitivity for part in self.parts)

    def values(self, projections: list[Array]) -> list[float]:
        """This subset's share of each likelihood term's value."""
        return [
            factor * part.likelihood.fit(p, part.views)[0]
            for factor, part, p in zip(self.factors, self.parts, projections, strict=True)
        ]

    def _weighted_sum(self, values: Iterable[Array]) -> Array:
        """``Σ factor · value`` over the parts. One part with a factor of 1 needs no copy."""
        terms = [
            value if factor == 1 else factor * value
            for factor, value in zip(self.factors, values, strict=True)
        ]
        return sum(terms[1:], terms[0])


class _Surrogate(ArrayFunctional):
    """EM's surrogate ``Σ (sⱼ xⱼ − eⱼ log xⱼ)``, for the sensitivity s and the emissions e.

    Up to a constant, it lies above the likelihood term and touches it at the last iterate.
    """

    def __init__(self, space: Space, emissions: Array, sensitivity: Array) -> None:
        super().__init__(space)
        self.emissions = emissions
        self.sensitivity = sensitivity

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        nonzero_x = np.where(x > 0, x, 1)
        value = dot(self.sensitivity, x) - dot(self.emissions, np.log(nonzero_x))
        gradient = self.sensitivity - self.emissions / nonzero_x
        return value, gradient


def _descend(
    surrogate: Functional,
    x: Array,
    em_update: Array,
    sensitivity: Array,
    maximise: MStep,
    n_steps: int,
) -> Array:
    """The M step with a penalty: lower the penalized surrogate by a few steps of L-BFGS."""
    space = surrogate.domain

    # Positive pixels stay positive, and zeros stay zero.
    floor = np.maximum(_LEAST_SHARE * np.minimum(x, em_update), _LEAST_VALUE * maximise.level)
    ceiling = np.where(x > 0, maximise.ceiling(x, em_update), 0)
    box = Box(space, (natural(space, np.minimum(x, floor)), natural(space, ceiling)))

    # Start from the plain EM update or from x, whichever has the lower value.
    start = min((box.clip(em_update), x), key=lambda image: evaluate(surrogate, image)[0])

    # EM itself is a gradient step that is scaled by x / s, so that is a good preconditioner.
    least_sensitivity = _LEAST_SENSITIVITY * sensitivity.max()
    scale = np.maximum(x, em_update) / np.maximum(sensitivity, least_sensitivity)

    return few_iterations(surrogate, box, start, n_steps, Diagonal(space, scale))
