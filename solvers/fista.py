"""The fast iterative shrinkage-thresholding algorithm."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from odlrecon.operators.algebra.splitting.blocks import Constraint
from odlrecon.operators.algebra.splitting.gap import Iterate, least_value
from odlrecon.operators.algebra.splitting.primal_dual import PrimalDual
from odlrecon.operators.algebra.splitting.problem import SplitProblem, has_corner
from odlrecon.operators.support.arrays import dot, norm
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import (
    Array,
    ArrayLike,
    Bounds,
    Callback,
    Functional,
    Metrics,
    Progress,
)
from odlrecon.operators.support.validation import whole
from odlrecon.solvers.loop import require_finite
from odlrecon.solvers.parts.split_solve import solve_split
from odlrecon.solvers.result import Result

_RETRIES = 100
_CURVATURE_DECAY = 0.9
_INNER_STIFFNESS = 4  # the inner 1 / τ, in units of L
_INNER_TOL = 0.03  # the proximal's error, as a share of the step
_MOST_REPEATS = 5  # of n_inner iterations


def fista(
    objective: Functional,
    x0: ArrayLike | None = None,
    *,
    n_iter: int = 2000,
    tol: float = 1e-4,
    bounds: Bounds = (0, None),
    callback: Callback | None = None,
    metrics: Metrics | None = None,
    progress: Progress = "auto",
    n_inner: int = 10,
) -> Result:
    """Minimise a smooth term plus non-smooth ones, by FISTA (Beck and Teboulle 2009).

    Let f be the data terms and the smooth penalties. Let g be the bounds and the terms with
    corners, such as TV and the 1-norm. An iteration is::

        x′ ← prox of g / L at v − ∇f(v) / L
        v  ← x′ + k / (k + 3) · (x′ − x)

    L follows the curvature of f, by backtracking. The count k restarts when the momentum leads
    uphill (O'Donoghue and Candès 2015, Found. Comput. Math. 15, 715). Where the proximal of g has
    no closed form, a few inner iterations of `pdhg` compute it, and they need no projection.

    Parameters
    ----------
    objective : Functional
        A sum as for `pdhg`, in which at least one term is smooth.
    x0 : array-like, optional
        The first image. The default is a rough fit to the data. It is clipped to the bounds.
    n_iter : int, default 2000
        The most iterations.
    tol : float, default 1e-4
        Stop when the gap is below this for five iterations in a row. The gap estimates how far the
        objective is above its minimum, as a share of how far it is above a perfect fit with no
        penalty. It is also at least the share by which a constraint is violated.
    bounds : (lower, upper) or None, default (0, None)
        Limits on each pixel. Each limit is a number, an image or None.
    callback : callable, optional
        Called with each iterate, as an ODL element. It may raise StopIteration to stop.
    metrics : dict of callables, optional
        Functions of the image that each give a number. The history records them by their names.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one in a terminal or a notebook.
    n_inner : int, default 10
        The inner iterations for a proximal that has no closed form. They are repeated up to five
        times, until its error is far below the step.

    Returns
    -------
    Result
        The last iterate, with the history and the reason for stopping.

    Examples
    --------
    >>> space = orc.image_space((4,))
    >>> data = orc.LeastSquares(odl.IdentityOperator(space), [1, 1, 5, 5])
    >>> orc.fista(data + orc.TotalVariation(space, eps=0), tol=1e-6).image.round(2).tolist()
    [1.5, 1.5, 4.5, 4.5]
    """
    n_inner = whole(n_inner, "n_inner")
    return solve_split(
        partial(_iterates, n_inner),
        objective,
        x0,
        bounds,
        split=partial(SplitProblem, by_gradient=lambda leaf: not has_corner(leaf)),
        parameters={"solver": "fista", "n_inner": n_inner},
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        metrics=metrics,
        progress=progress,
    )


def _iterates(n_inner: int, problem: SplitProblem, x: Array, guess: Array) -> Iterator[Iterate]:
    if not problem.has_smooth:
        raise InputError(
            "fista needs a smooth term, such as LeastSquares(A, y), and this objective has none. "
            "Use pdhg or admm."
        )
    proximal = _Proximal(problem, x, guess, n_inner)
    least = sum(map(least_value, problem.terms))
    rounding = 20 * float(np.finfo(x.dtype).eps)
    curvature = 0.0  # L
    ahead = x
    age = 0  # the number of steps since the momentum restarted
    while True:
        values, gradient = problem.smooth(ahead)
        require_finite(values.sum() + norm(gradient), "The smooth part, for fista,")
        if not curvature:
            curvature = norm(gradient) / (norm(guess) or 1) or 1.0
        noise = rounding * abs(values.sum() - least)

        # 1. Take a proximal gradient step. Shorten it until the parabola of L lies above f.
        for _ in range(_RETRIES):
            new = proximal(ahead, gradient, curvature)
            new_values = problem.smooth_values(new.x)
            step = new.x - ahead
            bend = np.sum(new_values - values) - dot(gradient, step)
            allowed = curvature / 2 * dot(step, step)
            if bend <= allowed + noise:
                break
            curvature *= 2
        else:
            warn("fista finds no step down. Check the bounds and the gradient, or use pdhg.")
            return
        yield new._replace(gradient=new.gradient + gradient, smooth_values=new_values)
        if bend + noise < _CURVATURE_DECAY * allowed:
            curvature *= _CURVATURE_DECAY

        # 2. Look ahead along the move, unless it went uphill.
        move = new.x - x
        age = 0 if dot(step, move) < 0 else age + 1
        x = new.x
        ahead = problem.box.clip(x + age / (age + 3) * move)


class _Proximal:
    """Minimises the non-smooth terms plus ``pull · ‖x − centre‖² / 2``, within the bounds."""

    def __init__(self, problem: SplitProblem, start: Array, guess: Array, n_inner: int) -> None:
        self._problem = problem
        self._n_inner = n_inner if problem.blocks else 1
        self._inner = None
        if not _has_closed_form(problem):
            self._inner = PrimalDual(problem, start, guess, ignore_smooth=True)

    def __call__(self, ahead: Array, gradient: Array, pull: float) -> Iterate:
        problem = self._problem
        centre = ahead - gradient / pull
        if self._inner is None:
            (block,) = problem.blocks
            v = block.input_for(centre)
            z = problem.proximal([v], [1 / pull])[0]
            dual = pull * (v - z)
            x = problem.box.clip(z if block.term.shift is None else z - block.term.shift)
            return Iterate(x, [block.input_for(x)], [z], [dual], dual, np.zeros(0))
        for _ in range(_MOST_REPEATS):
            inverse_taus, sigmas = self._inner.distances.steps()
            factor = _INNER_STIFFNESS * pull / (inverse_taus[0] or pull)
            self._inner.set_steps(factor * inverse_taus, factor * sigmas)
            before = self._inner.step(pull, centre)
            result = before
            for _ in range(self._n_inner - 1):
                result = self._inner.step(pull, centre)
            residual = problem.box.free(result.x, result.gradient + pull * (result.x - centre))
            if norm(residual) <= _INNER_TOL * pull * norm(result.x - ahead):
                break
        return result


def _has_closed_form(problem: SplitProblem) -> bool:
    if len(problem.blocks) != 1 or problem.blocks[0].term.op is not None:
        return False
    (block,) = problem.blocks
    is_free = not any(isinstance(term, Constraint) for term in problem.terms)
    is_separable = is_free and getattr(block.term.leaf, "is_separable", False)
    return np.ndim(block.stiffness) == 0 and (problem.box.is_open or is_separable)
