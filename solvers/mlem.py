"""Maximum-likelihood expectation maximisation, with subsets and penalties."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import odl

from odlrecon.operators.algebra.base import ArrayFunctional, Diagonal
from odlrecon.operators.algebra.expressions import evaluate, require_functional
from odlrecon.operators.algebra.terms import split
from odlrecon.operators.functionals.data_terms import as_likelihood
from odlrecon.operators.steps.em_step import EMSubset, maximise, uniform_start
from odlrecon.operators.support.arrays import dot
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import whole
from odlrecon.operators.tomography.view_subsets import interleaved
from odlrecon.solvers.bounds import Box
from odlrecon.solvers.loop import Record, iterate, start_image
from odlrecon.solvers.projected_lbfgs import projected_lbfgs
from odlrecon.solvers.result import Result


def mlem(
    objective: Any,
    x0: Any = None,
    *,
    n_iter: int = 30,
    tol: float = 1e-6,
    n_subsets: int = 1,
    n_inner: int = 8,
    callback: Callable[[Any], object] | None = None,
    progress: bool | str = "auto",
) -> Result:
    """Minimise a `PoissonLikelihood`, plus any differentiable penalty, over positive images.

    Without a penalty this repeats `EMStep`, and stopping early is what limits the noise. With one,
    the M step minimises EM's surrogate plus the penalty, which needs no projection. So the image
    stays positive, and with one subset the objective never rises, however strong the penalty.

    Parameters
    ----------
    objective : ODL functional
    x0 : array, optional
        Not negative, and its zeros stay zero. The default is flat, and zero where no ray looks.
    n_subsets : int
        Ordered subsets, about that many times as fast at first. The history's objective is then
        summed over the subsets as they are visited.
    n_inner : int
        The L-BFGS steps in a penalized M step.
    n_iter, tol, callback, progress
        As in `gp_bb`.

    Examples
    --------
    >>> identity = odl.IdentityOperator(odl.rn(2))
    >>> orc.mlem(orc.PoissonLikelihood(identity, [3, 7], background=1)).image.round(3).tolist()
    [2.0, 6.0]
    """
    require_functional(objective, "objective")
    space, n_inner = objective.domain, whole(n_inner, "n_inner")
    terms, penalty = split(objective, as_likelihood)
    if not terms:
        raise InputError(
            "mlem needs a PoissonLikelihood(A, counts) in the objective. Use lbfgs for others."
        )
    start = start_image(space, x0)
    if x0 is not None and (start.min() < 0 or start.max() == 0):
        raise InputError(
            "x0 must be positive, because EM multiplies it. Leave it out for a flat start."
        )
    factors = [factor for factor, _ in terms]
    by_term = [
        [EMSubset(f, views) for views in interleaved(len(f.counts), n_subsets)] for _, f in terms
    ]
    groups = list(zip(*by_term, strict=True))
    flat = uniform_start([subset for group in groups for subset in group])
    level = float(flat.max())

    def total(values: Any) -> Any:
        first, *others = (v if c == 1 else c * v for c, v in zip(factors, values, strict=True))
        return sum(others, first)

    def algorithm(x: Array, record: Record) -> str:
        if penalty is not None and np.ptp(x[x > 0] if x.any() else x) == 0:
            first = groups[0][0]  # a flat image sits in TV's corner, where no gradient leads out
            x = maximise(x, first.emissions(x, first.mean(x)), first.sensitivity, level)
        means = [subset.mean(x) for subset in groups[0]]
        while True:
            value = 0.0
            for index, group in enumerate(groups):
                emissions = total(
                    subset.emissions(x, mean) for subset, mean in zip(group, means, strict=True)
                )
                sensitivity = total(subset.sensitivity for subset in group)
                new = maximise(x, emissions, sensitivity, level)
                if penalty is not None and level > 0:
                    surrogate = (
                        _Surrogate(space, emissions, sensitivity) + (1 / n_subsets) * penalty
                    )
                    new = _descend(surrogate, x, new, sensitivity, level, n_inner)
                x, following = new, groups[(index + 1) % n_subsets]
                means = [subset.mean(x) for subset in following]
                value += total(
                    s.likelihood._of_mean(mean, s.views)
                    for s, mean in zip(following, means, strict=True)
                )
            record(x, value + (0 if penalty is None else evaluate(penalty, x)[0]))

    return iterate(
        algorithm,
        space,
        flat if x0 is None else start,
        parameters={"solver": "mlem", "n_subsets": n_subsets},
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        progress=progress,
    )


class _Surrogate(ArrayFunctional):
    """``Σ sⱼ xⱼ − eⱼ log xⱼ``, which lies above the likelihood and touches it at the last iterate."""

    def __init__(self, space: odl.Set, emissions: Array, sensitivity: Array) -> None:
        super().__init__(space)
        self.emissions, self.sensitivity = emissions, sensitivity

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        safe = np.where(x > 0, x, 1)
        value = dot(self.sensitivity, x) - dot(self.emissions, np.log(safe))
        return value, self.sensitivity - self.emissions / safe


def _descend(
    surrogate: Any, x: Array, em: Array, sensitivity: Array, level: float, steps: int
) -> Array:
    """Lower the surrogate, from the better of the last iterate and the plain EM update."""
    box = Box(
        surrogate.domain,
        (
            np.minimum(x, np.maximum(0.1 * np.minimum(x, em), 1e-9 * level)),
            np.where(x > 0, np.inf, 0),
        ),
    )
    iterates = [min((box.clip(em), x), key=lambda z: evaluate(surrogate, z)[0])]
    scale = np.maximum(x, em) / np.maximum(sensitivity, 0.01 * sensitivity.max())

    def record(z: Array, value: float) -> None:
        iterates.append(z)
        if len(iterates) > steps:
            raise StopIteration

    with contextlib.suppress(StopIteration):
        projected_lbfgs(surrogate, box, 4, Diagonal(surrogate.domain, scale), iterates[0], record)
    return iterates[-1]
