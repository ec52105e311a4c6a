"""Projection onto convex sets (POCS): data steps alternate with descent on a regularizer."""

from __future__ import annotations

import odl

from odlrecon.operators.algebra.expressions import (
    apply,
    evaluate,
    require_functional,
    require_operator,
)
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.steps.art_sweep import ARTSweep
from odlrecon.operators.steps.em_step import EMStep
from odlrecon.operators.support.arrays import norm
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import (
    Array,
    ArrayLike,
    Bounds,
    Callback,
    Functional,
    Metrics,
    Operator,
    Progress,
)
from odlrecon.operators.support.validation import positive, whole
from odlrecon.solvers.loop import Record, iterate, start_image
from odlrecon.solvers.parts.review import Review
from odlrecon.solvers.result import Result

# Sidky and Pan's values for ASD-POCS.
_LARGEST_RATIO = 0.95  # of the distance that the descent moves to the distance of the data step
_DESCENT_DECAY = 0.95  # the factor on the descent's step length when that ratio is exceeded
_RELAXATION_DECAY = 0.995  # the factor on the data step's relaxation in every iteration


def pocs(
    data_step: Operator,
    regularizer: Functional,
    x0: ArrayLike | None = None,
    *,
    alpha: float = 0.2,
    n_descent: int = 20,
    adaptive: bool = False,
    n_iter: int = 50,
    tol: float = 1e-6,
    bounds: Bounds = (0, None),
    callback: Callback | None = None,
    metrics: Metrics | None = None,
    progress: Progress = "auto",
) -> Result:
    """Alternate a data step with descent on a regularizer (Sidky, Kao and Pan 2006).

    Each iteration has three steps:

    1. Apply ``data_step`` and clip to the bounds. Let d be the distance that the image moved.
    2. Take ``n_descent`` steps ``x ← x − alpha · d · g / ‖g‖``, with the regularizer's gradient g.
    3. Clip to the bounds again.

    Parameters
    ----------
    data_step : Operator
        Maps an image to one that fits the data better, such as `ARTSweep` or a power of it.
    regularizer : Functional
        The function to lower, such as `TotalVariation`. It needs a gradient.
    x0 : array-like, optional
        The first image. The default is ``data_step.start`` if that exists, and otherwise zero. It
        is clipped to the bounds.
    alpha : float, default 0.2
        The length of one descent step, as a fraction of d.
    n_descent : int, default 20
        The number of descent steps in each iteration.
    adaptive : bool, default False
        Use ASD-POCS (Sidky and Pan 2008, Phys. Med. Biol. 53, 4777). The length of a descent step
        is then set in the first iteration only. It shrinks by 5 % whenever the descent moves the
        image further than 0.95 d. The data step is relaxed by 0.5 % more in each iteration.
    n_iter : int, default 50
        The most iterations.
    tol : float, default 1e-6
        Stop when ``‖Δx‖ / ‖x‖`` is below this for five iterations in a row.
    bounds : (lower, upper) or None, default (0, None)
        Limits on each pixel. Each limit is a number, an image or None.
    callback : callable, optional
        Called with each iterate, as an ODL element. It may raise StopIteration to stop.
    metrics : dict of callables, optional
        Functions of the image that each give a number. The history records them by their names.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one in a terminal or a notebook.

    Returns
    -------
    Result
        The last iterate. The ``"objective"`` in its history is the regularizer's value.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(8) / 2.5, 48, 1))
    >>> y = A(orc.phantoms.disc(9).image(A.domain))
    >>> result = orc.pocs(orc.ARTSweep(A, y), orc.TotalVariation(A.domain))
    >>> round(float(result.image[16, 16]), 1)
    1.0
    """
    require_operator(data_step, "data_step", any_space=True)
    require_functional(regularizer, "regularizer")
    space = regularizer.domain
    if not data_step.domain.shape == data_step.range.shape == space.shape:
        raise InputError(
            f"data_step must map images of shape {space.shape} to the same, as ARTSweep(A, y) "
            f"does. It maps {data_step.domain.shape} to {data_step.range.shape}."
        )
    alpha = positive(alpha, "alpha", or_zero=True)
    n_descent = whole(n_descent, "n_descent", minimum=0)
    box = Box(space, bounds)

    def algorithm(x: Array, record: Record) -> str:
        evaluate(regularizer, x)  # fails early if the regularizer has no gradient
        step_length = None
        relaxation = 1.0
        while True:
            # 1. Move towards the data, and clip.
            stepped = apply(data_step, x)
            if relaxation != 1:
                stepped = x + relaxation * (stepped - x)
            consistent = box.clip(stepped)
            distance = norm(consistent - x)

            # 2. Lower the regularizer, with steps in proportion to that distance.
            if step_length is None or not adaptive:
                step_length = alpha * distance
            x = _descend(regularizer, consistent, step_length, n_descent)
            if adaptive:
                relaxation *= _RELAXATION_DECAY
                if norm(x - consistent) > _LARGEST_RATIO * distance:
                    step_length *= _DESCENT_DECAY

            # 3. Clip again.
            x = box.clip(x)
            value = evaluate(regularizer, x)[0]
            record(x, value)

    return iterate(
        algorithm,
        space,
        box.clip(start_image(space, _own_start(data_step) if x0 is None else x0)),
        review=Review(box, None, terms=_data_terms(data_step)),
        parameters={"solver": "pocs", "alpha": alpha, "n_descent": n_descent, "adaptive": adaptive},
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        metrics=metrics,
        progress=progress,
    )


def _descend(regularizer: Functional, start: Array, step_length: float, n_steps: int) -> Array:
    """Steepest descent, with steps of a fixed length."""
    x = start.copy()
    for _ in range(n_steps):
        gradient = evaluate(regularizer, x)[1]
        size = norm(gradient)
        if size != 0:
            gradient *= step_length / size
            x -= gradient
    return x


def _factors(step: Operator) -> list[Operator]:
    """The distinct operators that a step is composed of, in the order in which they act."""
    if not isinstance(step, odl.OperatorComp):
        return [step]
    first = _factors(step.right)
    later = [] if step.left is step.right else _factors(step.left)
    return first + [op for op in later if all(op is not other for other in first)]


def _own_start(step: Operator) -> ArrayLike | None:
    """The start that a step asks for. `EMStep` has one, because it cannot move away from zero."""
    return next((op.start for op in _factors(step) if hasattr(op, "start")), None)


def _data_terms(step: Operator) -> list[DataTerm]:
    return [op.data_term for op in _factors(step) if isinstance(op, ARTSweep | EMStep)]
