"""What all solvers share: the history, the stopping rules, callbacks, progress and Ctrl-C.

A solver writes only its algorithm, which calls ``record(x, value)`` after each iteration. When it
is time to stop, ``record`` raises an exception that `iterate` catches. So an algorithm may loop
with ``while True``.
"""

from __future__ import annotations

import importlib.util
import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import numpy as np

from odlrecon.operators.algebra.elements import for_numpy
from odlrecon.operators.algebra.terms import summands
from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.compiled import reducing_kernel
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.layouts import element, layout, natural
from odlrecon.operators.support.places import place_of
from odlrecon.operators.support.types import Array, ArrayLike, Callback, Metrics, Progress, Space
from odlrecon.operators.support.validation import positive, require_memory, whole
from odlrecon.solvers.parts.history import History
from odlrecon.solvers.parts.review import Review
from odlrecon.solvers.result import Interrupted, Result

if TYPE_CHECKING:
    from tqdm import tqdm


class Record(Protocol):
    """Takes each new iterate, which must not change afterwards, and its objective value.

    A solver that knows its relative gap to the minimum gives that too, and is stopped by it.
    """

    def __call__(self, x: Array, value: float, gap: float | None = None) -> None: ...


Algorithm = Callable[[Array, Record], str]
"""Iterates from a start until ``record`` stops it, or returns its own reason for stopping."""

SETTLED = "settled"
"""The reason of an algorithm that has converged by a test of its own, which needs no review."""

_PATIENCE = 5  # iterations in a row below tol, because one short step can happen by chance
_WORKING_IMAGES = 8  # about how many images a solver holds at once


class Stop(Exception):
    """Ends an algorithm, even from inside SciPy. Its argument is the reason."""


def start_image(space: Space, x0: ArrayLike | None) -> Array:
    """A copy of ``x0``, or zeros."""
    require_memory(
        _WORKING_IMAGES * layout(space).size * layout(space).dtype.itemsize,
        f"Iterating on an image of shape {space.shape}",
        "Use a coarser grid or fewer slices.",
    )
    return layout(space).full(0) if x0 is None else array_in(space, x0, "x0").copy()


def iterate(
    algorithm: Algorithm,
    space: Space,
    start: Array,
    *,
    review: Review,
    parameters: dict[str, str | float],
    n_iter: int,
    tol: float,
    callback: Callback | None,
    metrics: Metrics | None,
    progress: Progress,
) -> Result:
    """Run an algorithm until it stops, and return its last iterate with the history.

    ``parameters`` holds the solver's settings for the result, and its name under "solver".
    """
    n_iter = whole(n_iter, "n_iter")
    tol = positive(tol, "tol", or_zero=True)
    if callback is not None and not callable(callback):
        raise InputError("callback must be a function of the iterate, or an ODL callback.")
    solver = str(parameters["solver"])
    if review.objective is not None:  # equal spaces may differ in whether they have a place
        spaces = [space, *(part.domain for part in summands(review.objective))]
        space = next((each for each in spaces if place_of(each) is not None), space)
    history = History(space, review.objective, metrics)
    bar = _progress_bar(progress, solver, n_iter)
    dtype = layout(space).dtype
    latest = start

    def record(x: Array, value: float, gap: float | None = None) -> None:
        nonlocal latest
        change = _relative_change(x.ravel(), latest.ravel())
        require_finite(change + value, f"Iteration {len(history) + 1} of {solver}")
        history.add(x, value, change, gap)
        latest = x
        measure = "change" if gap is None else "gap"
        if bar is not None:
            bar.set_postfix_str(f"{measure} {history[measure][-1]:.1e}", refresh=False)
            bar.update()
        if callback is not None:
            try:
                callback(for_numpy(element(space, x.astype(dtype))))
            except StopIteration:
                raise Stop("callback") from None
        if len(history) >= _PATIENCE and max(history[measure][-_PATIENCE:]) < tol:
            raise Stop("converged")
        if len(history) >= n_iter:
            raise Stop("iteration limit")

    def result(reason: str) -> Result:
        return Result(
            image=natural(space, latest.astype(dtype)),
            space=space,
            history=history.arrays(),
            n_iter=len(history),
            stop_reason=reason,
            parameters={**parameters, "n_iter": n_iter, "tol": tol},
        )

    reason = "interrupted"
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # record() gives a clearer error
            reason = algorithm(start, record)
    except Stop as stop:
        reason = stop.args[0]
    except KeyboardInterrupt:
        raise Interrupted(result(reason)) from None
    finally:
        if bar is not None:
            if reason != "interrupted":  # in a notebook, a bar that ends short turns red
                bar.total = bar.n
            bar.close()
    if (
        reason == "converged"
        and "gap" not in history.arrays()
        and not review.has_converged(latest, tol)
    ):
        reason = "stalled"
    if reason == SETTLED:
        reason = "converged"
    outcome = result(reason)
    messages = review.warnings(start, latest, reason, outcome.history)
    if np.array_equal(latest, start) and not review.may_stay:
        advice = " ".join(messages) or (
            "Unless that is the solution, check the sign and scale of the data, the bounds and the "
            "gradient."
        )
        messages = [f"{solver} returns its start unchanged ({reason}). {advice}"]
    for message in messages:
        warn(message)
    return outcome


def require_finite(value: float, where: str) -> None:
    """Raise if ``value`` is NaN or infinite. Pass a sum to check several numbers at once."""
    if not math.isfinite(value):
        raise FloatingPointError(
            f"{where} is not finite (NaN or infinite). Check the objective and its gradient, "
            "and give a start and bounds where it is defined."
        )


@reducing_kernel
def _relative_change(new: Array, old: Array) -> float:
    """``‖new − old‖ / max(‖new‖, ‖old‖)``, in one pass over memory."""
    moved = new_size = old_size = 0.0  # sums of squares
    for i in range(len(new)):
        a = np.float64(new[i])
        b = np.float64(old[i])
        moved += (a - b) ** 2
        new_size += a * a
        old_size += b * b
    return 0.0 if moved == 0 else np.sqrt(moved / max(new_size, old_size))


def _progress_bar(progress: Progress, name: str, total: int) -> tqdm | None:
    """A progress bar, or None if none is wanted. With "auto" it appears after one second."""
    if progress not in ("auto", True, False, None):
        raise InputError(f'progress must be "auto", True or False, not {progress!r}.')
    in_notebook = "ipykernel" in sys.modules
    interactive = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    wanted = interactive if progress == "auto" else progress
    if not wanted:
        return None
    if in_notebook and importlib.util.find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    return tqdm(desc=name, total=total, leave=False, delay=1 if progress == "auto" else 0)
